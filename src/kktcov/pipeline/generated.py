"""The folder of macros, tables and figures that kktcov.sty reads."""

import re
import shutil
import unicodedata
from collections.abc import Collection, Iterable
from pathlib import Path

from kktcov.errors import KktcovError
from kktcov.pipeline.files import load_json
from kktcov.pipeline.macros import macros, table
from kktcov.pipeline.places import VERDICTS
from kktcov.results.report.latex import latex_text

# TeX would act on these, so a key has underscores in their place.
_UNFIT = re.compile(r"[\\{}%#~^\x00-\x1f\x7f]")


def write_generated(folder: Path, outcomes: Iterable[str], accepted: Collection[str]) -> str:
    """Write the folder from the analyses' outcomes, and return a line for each one's verdict."""
    folder.mkdir(parents=True, exist_ok=True)
    lines, verdicts, alarms, notes = [], [], list[str](), list[str]()
    for outcome in map(load_json, outcomes):
        study, analysis = outcome["study"], outcome["analysis"]
        source = study if analysis == "fit" else f"{study}/{analysis}"
        document = load_json(outcome["file"])
        kinds = ", ".join(dict.fromkeys(warning["kind"] for warning in document["warnings"]))
        verdicts.append(f"{source}: {document['verdict']}" + (f" ({kinds})" if kinds else ""))
        red = document["verdict"] == "red"
        if red:
            (notes if study in accepted else alarms).append(f"{source} ({kinds})")
        coloured = red and study not in accepted
        for key, text in _keyed(source, macros(document)).items():
            # A package such as siunitx must be able to read a plain number.
            plain = key.endswith(("/plain", "/plain_std"))
            lines.append(_define("result", key, _colour(text, coloured and not plain)))
        if tabular := table(analysis, document):
            name = f"tables/{source}.tex"
            _made(folder / name).write_text(_colour(tabular, coloured), "utf-8", newline="\n")
            lines.append(_define("table", source, name))
        for figure in map(Path, outcome["figures"]):
            key = f"{source}/{figure.stem.partition('-')[2]}"
            shutil.copyfile(figure, _made(folder / f"figures/{key}.pdf"))
            lines.append(_define("figure", key, f"figures/{key}.pdf"))
    if alarms or notes:
        lines.append(rf"\verdictnotice{{{_notice(alarms, notes)}}}")
    (folder / "macros.tex").write_text("\n".join([*lines, ""]), "utf-8", newline="\n")
    summary = "".join(f"verdict of {line}\n" for line in verdicts)
    (folder / VERDICTS).write_text(summary, "utf-8", newline="\n")
    return summary


def _keyed(source: str, results: Iterable[tuple[tuple[str, ...], str]]) -> dict[str, str]:
    texts, origins = {}, dict[str, tuple[str, ...]]()
    for parts, text in results:
        key = _UNFIT.sub("_", unicodedata.normalize("NFC", "/".join([source, *parts])))
        key = re.sub(" +", " ", key)
        if origins.setdefault(key, parts) != parts:
            names = " and ".join(repr("/".join(path)) for path in (origins[key], parts))
            raise KktcovError(f"{names} would share the LaTeX key {key}; rename one")
        texts[key] = text
    return texts


def _define(kind: str, key: str, text: str) -> str:
    return rf"\define{kind}{{{key}}}{{{text}}}"


def _colour(text: str, red: bool) -> str:
    return rf"\redresult{{{text.strip()}}}" if red else text


def _notice(alarms: list[str], notes: list[str]) -> str:
    parts = []
    if alarms:
        warning = latex_text(f"Do not trust the results in red. Red verdict: {'; '.join(alarms)}.")
        parts.append(rf"\redresult{{\textbf{{{warning}}}}}")
    if notes:
        parts.append(latex_text(f"Red verdict, accepted by the authors: {'; '.join(notes)}."))
    return " ".join(parts)


def _made(file: Path) -> Path:
    file.parent.mkdir(parents=True, exist_ok=True)
    return file
