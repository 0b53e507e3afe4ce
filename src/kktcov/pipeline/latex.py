"""Typesetting: the choice of engine, a fixed date, and the faults that TeX only warns about.

`python -m kktcov.pipeline.latex ENGINE` exits with 0 where that engine works.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

from kktcov.errors import KktcovError
from kktcov.pipeline.jobs import atomic
from kktcov.readers.spelling import nearest

MAIN = "paper.tex"
ENGINES = ("latexmk", "tectonic")
INSTALL_COMMAND = (
    "sudo apt-get install latexmk lmodern texlive-latex-base texlive-latex-recommended "
    "texlive-pictures texlive-science"
)
_NO_ENGINE = f"neither latexmk nor tectonic works; mend it with: {INSTALL_COMMAND}"
# An engine works if it can load what the article does.
PACKAGES = (
    "amsmath,amssymb,amsthm,booktabs,caption,geometry,graphicx,iftex,lmodern,microtype,natbib,"
    "xcolor,hyperref"
)
# The date in every PDF and archive: 2000-01-01, plainly not the day of the build.
EPOCH = 946684800

_MISFIT = re.compile(r"^(?:Overfull \\[hv]box|.*Warning: Float too large).*", re.MULTILINE)
_FAULT = re.compile(
    r"^(?:Missing character.*"
    r"|.*Warning: (?:Reference|Citation|Hyper reference) .* undefined.*"
    r"|.*Warning: (?:There were undefined|Label .* multiply defined).*)$",
    re.MULTILINE,
)
_ERROR = re.compile(r"^(?:! |error: |\S+:\d+: ).*", re.MULTILINE)
_UNKNOWN_KEY = re.compile(r"The pipeline computed no (\w+) named (.*)\.$", re.MULTILINE)
# TeX breaks the line of its error just after the macro that it does not know.
_UNKNOWN_MACRO = re.compile(r"Undefined control sequence.*\n.*(\\[A-Za-z]+) *$", re.MULTILINE)
_MISSING_FILE = re.compile(
    r"(?:File [`']|load picture or PDF file ')(.+?)'(?: not found|\.$)", re.M
)
_DEFINITION = re.compile(r"\\(?:newcommand|providecommand|def)\*?\{?(\\[A-Za-z]+)(?![A-Za-z@])")


class LatexError(KktcovError):
    """The document did not compile, or not cleanly."""


def installed_engines() -> list[str]:
    if not (found := list(filter(shutil.which, ENGINES))):
        raise LatexError(_NO_ENGINE)
    return found


def choose_engine() -> str:
    for engine in filter(works, installed_engines()):
        return engine
    raise LatexError(_NO_ENGINE)


def works(engine: str) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        probe = Path(folder, "probe.tex")
        probe.write_text(
            rf"\documentclass{{article}}\usepackage{{{PACKAGES}}}\begin{{document}}$x$\end{{document}}",
            encoding="utf-8",
        )
        return bool(shutil.which(engine)) and _run(engine, probe).returncode == 0


def typeset(main: Path, engine: str, *, strict: bool = True) -> Path:
    """Compile `main` in its folder. Undefined references and missing characters are errors.

    With `strict`, so is what overflows its box or the page, and `\\today` is a fixed date.
    """
    result = _run(engine, main, fixed_date=strict)
    print(result.stdout)
    if result.returncode:
        error = _ERROR.search(result.stdout)
        cause = error[0] + _misspelling(result.stdout, main.parent) if error else "see the log"
        raise LatexError(f"{engine} failed on {main.name}: {cause}")
    log = main.with_suffix(".log").read_text(encoding="utf-8", errors="replace")
    if faults := _FAULT.findall(log) + (_MISFIT.findall(log) if strict else []):
        raise LatexError("\n  ".join([f"{main.name} is not clean:", *faults]))
    return main.with_suffix(".pdf")


def write_article(files: Mapping[str, str], output: str, *, strict: bool = True) -> None:
    """Typeset copies of `files` under their names, so that no path of the build reaches the PDF."""
    with atomic(output) as partial:
        folder = partial.parent / "sources"
        for name, file in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            if Path(file).is_dir():
                shutil.copytree(file, folder / name, dirs_exist_ok=True)
            else:
                shutil.copyfile(file, folder / name)
        failures = []
        for engine in installed_engines():
            try:
                typeset(folder / MAIN, engine, strict=strict).replace(partial)
                return
            except LatexError as failure:
                # Only now is it worth a probe to tell a fault of the text from one of the engine.
                if works(engine):
                    raise
                failures.append(failure)
        raise LatexError(f"{failures[0]}\n{_NO_ENGINE}")


def engine_of(pdf: Path) -> str:
    """The engine that made this file. pdfTeX signs its work in plain text."""
    return "latexmk" if b"/Producer (pdfTeX" in pdf.read_bytes() else "tectonic"


def version(engine: str) -> str:
    program = "pdflatex" if engine == "latexmk" else engine
    return subprocess.check_output([program, "--version"], encoding="utf-8").splitlines()[0]


def _run(engine: str, main: Path, *, fixed_date: bool = True) -> subprocess.CompletedProcess[str]:
    if engine == "latexmk":
        options = [
            "-norc",
            "-pdf",
            "-interaction=nonstopmode",
            "-halt-on-error",
            "-file-line-error",
        ]
    else:
        bundle = os.environ.get("KKTCOV_TECTONIC_BUNDLE")
        options = ["--keep-logs", *(["--bundle", bundle] if bundle else [])]
    fixed = {
        "SOURCE_DATE_EPOCH": str(EPOCH),
        "FORCE_SOURCE_DATE": str(int(fixed_date)),
        "TZ": "UTC",
        "max_print_line": "10000",  # Or TeX breaks its warnings across lines.
    }
    return subprocess.run(
        [engine, *options, main.name],
        cwd=main.parent,
        env=os.environ | fixed,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
    )


def _misspelling(output: str, folder: Path) -> str:
    """Suggest the macro, the key or the place that was meant, where TeX missed one."""
    files = sorted(file for pattern in ("*.tex", "*.sty") for file in folder.rglob(pattern))
    sources = "\n".join(file.read_text(encoding="utf-8", errors="replace") for file in files)
    if unknown := _UNKNOWN_KEY.search(output):
        kind, key = unknown.groups()
        keys = re.findall(rf"^\\define{kind}\{{(.*?)\}}", sources, re.MULTILINE)
        match = nearest(key, keys, cutoff=0)
        return f" Did you mean {match}?" if match else ""
    if unknown := _UNKNOWN_MACRO.search(output):
        match = nearest(unknown[1], _DEFINITION.findall(sources))
        return f" It is {unknown[1]}" + (f"; did you mean {match}?" if match else ".")
    missing = _MISSING_FILE.search(output)
    if missing and not missing[1].endswith((".sty", ".cls")):
        return (
            " LaTeX sees only paper/, and what config.yaml lists under `files`. Put the file in "
            "paper/, or list it there and name it by its path from the project's folder."
        )
    return ""


if __name__ == "__main__":
    sys.exit(not works(sys.argv[1]))
