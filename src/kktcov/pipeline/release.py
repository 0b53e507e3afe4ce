"""The manifest, the article's source archive, and Snakemake's report."""

import gzip
import hashlib
import io
import json
import platform
import subprocess
import sys
import tarfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from kktcov.pipeline import latex
from kktcov.pipeline.files import save_json
from kktcov.pipeline.jobs import atomic
from kktcov.pipeline.versions import conda_packages, python_packages


def write_manifest(
    files: Iterable[str], config: Mapping[str, Any], commit: str | None, output: str
) -> None:
    from llvmlite.binding import get_host_cpu_name

    folder = Path(output).parent
    manifest = {
        "commit": commit,
        "config": config,
        "sha256": {
            file.relative_to(folder).as_posix(): hashlib.sha256(file.read_bytes()).hexdigest()
            for file in sorted(map(Path, files))
        },
        "machine": {"platform": platform.platform(), "processor": get_host_cpu_name()},
        "versions": {
            "python": platform.python_version(),
            "latex": latex.version(latex.engine_of(folder / "paper.pdf")),
            "packages": python_packages(),
            "conda": conda_packages(),
        },
    }
    save_json(output, manifest)


def write_archive(files: Mapping[str, str], output: str) -> None:
    """A .tar.gz of `files` by their names, with no owner or date."""
    tar = io.BytesIO()
    with tarfile.open(fileobj=tar, mode="w") as archive:
        for name in sorted(files):
            content = Path(files[name]).read_bytes()
            entry = tarfile.TarInfo(name)
            entry.size, entry.mtime = len(content), latex.EPOCH
            archive.addfile(entry, io.BytesIO(content))
    with atomic(output) as partial:
        partial.write_bytes(gzip.compress(tar.getvalue(), mtime=0))


def write_report(snakefile: str, config: Mapping[str, Any], output: str) -> None:
    """`snakemake --report` on the default target, under the config of the build that asks."""
    with atomic(output) as partial:
        settings = partial.with_name("config.json")
        settings.write_text(json.dumps(config), encoding="ascii")
        command = [sys.executable, "-m", "snakemake", "--snakefile", snakefile, "--profile", "none"]
        subprocess.run([*command, "--configfile", settings, "--report", partial], check=True)
