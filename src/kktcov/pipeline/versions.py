"""What is installed, for the lock file, the manifest and the rules' inputs.

`python -m kktcov.pipeline.versions`, in the project's root, writes environment.lock.yml.
"""

import json
import platform
import subprocess
import sys
from importlib import metadata
from pathlib import Path

from kktcov.pipeline.stamps import write_stamp

# The packages whose version can change a result.
_NUMERICAL = (
    "arviz-stats cyipopt llvmlite matplot2tikz matplotlib numba numpy pandas scipy symengine"
)


def record_versions(file: Path) -> None:
    """Keep `file` as new as the last change to a numerical package, for the rules to depend on."""
    installed = (next(iter(metadata.distributions(name=name)), None) for name in _NUMERICAL.split())
    text = "".join(f"{package.name} {package.version}\n" for package in installed if package)
    write_stamp(file, text, 10**9)  # At first no change is known, so nothing is out of date.


def python_packages() -> dict[str, str]:
    found: dict[str, str] = {}
    for package in metadata.distributions():
        fields = package.metadata
        # The first on the path is the one that gets imported.
        found.setdefault(fields["Name"].lower().replace("_", "-"), fields["Version"])
    return dict(sorted(found.items()))


def conda_packages() -> dict[str, str]:
    """Name to `version=build`; empty outside a conda environment."""
    files = sorted(Path(sys.prefix, "conda-meta").glob("*.json"))
    parts = (file.stem.rsplit("-", 2) for file in files)
    return {name: f"{version}={build}" for name, version, build in parts}


def commit(root: Path) -> str | None:
    """The commit of a checkout, marked if it has been edited, or of an install from a git URL."""
    try:
        if not (root / ".git").exists():
            origin = metadata.distribution("kktcov").read_text("direct_url.json")
            return json.loads(origin or "{}").get("vcs_info", {}).get("commit_id")
        git = ["git", "--no-optional-locks", "-C", str(root)]
        head = _output(*git, "rev-parse", "HEAD")
        edited = _output(*git, "status", "--porcelain", "--untracked-files=no")
    except (OSError, subprocess.CalledProcessError, metadata.PackageNotFoundError):
        return None
    return f"{head}-dirty" if edited else head


def lock_header(bounds: Path) -> str:
    """The line by which the set-up knows that the lock suits this machine and environment.yml."""
    checksum, size, _ = _output("cksum", str(bounds)).split(maxsplit=2)
    return f"# for: {platform.system()} {platform.machine()}, environment.yml {checksum} {size}"


def _lock(bounds: Path) -> str:
    from_pip = sorted(
        f"{package.name.lower()}=={package.version}"
        for package in metadata.distributions()
        if (package.read_text("INSTALLER") or "").strip() == "pip" and package.name != "kktcov"
    )
    lines = [
        "# Written by `python -m kktcov.pipeline.versions`; see docs/reference/pipeline.md.",
        lock_header(bounds),
        "name: kktcov",
        "channels:",
        "  - conda-forge",
        "  - nodefaults",
        "dependencies:",
        *(f"  - {name}={version}" for name, version in conda_packages().items()),
        "  - pip:",
        *(f"      - {requirement}" for requirement in from_pip),
    ]
    return "\n".join(lines) + "\n"


def _output(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


if __name__ == "__main__":
    if not conda_packages():
        sys.exit("kktcov: the lock records a conda environment, and this is not one")
    Path("environment.lock.yml").write_text(_lock(Path("environment.yml")), encoding="utf-8")
