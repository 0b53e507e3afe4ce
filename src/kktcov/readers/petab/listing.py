"""A problem's YAML file: its version, and the files that it lists."""

import re
from dataclasses import dataclass
from pathlib import Path

from kktcov.readers.entry import Entry
from kktcov.readers.petab.model_files import read_model_files
from kktcov.readers.spelling import quoted


@dataclass(frozen=True)
class ProblemFiles:
    """`tables` has the files of each kind of table, such as `measurement`."""

    version: int
    model: Path
    tables: dict[str, list[Path]]

    @property
    def files(self) -> list[Path]:
        tables = (file for files in self.tables.values() for file in files)
        return [*read_model_files(self.model), *tables]


def is_petab(document: Entry) -> bool:
    return document.file is not None and "format_version" in document.mapping()


def read_listing(document: Entry) -> ProblemFiles:
    entry = document.mapping()["format_version"]
    version = entry.text("a version").partition(".")[0]
    if version not in ("1", "2"):
        raise entry.error(f"PEtab {quoted(entry.text())} is not supported; versions 1 and 2 are")
    _refuse_extensions(document)
    model, fields = (_version_1 if version == "1" else _version_2)(document)
    kinds = ("parameter", "observable", "measurement", "condition", "experiment", "mapping")
    files = {kind: fields.get(f"{kind}_files", Entry([])).one_or_more() for kind in kinds}
    tables = {kind: list(map(_path, entries)) for kind, entries in files.items()}
    return ProblemFiles(int(version), _path(model), tables)


def _version_1(document: Entry) -> tuple[Entry, dict[str, Entry]]:
    top = document.fields(("extensions",), ("format_version", "parameter_file", "problems"))
    fields = _only(top["problems"], top["problems"].items()).fields(
        ("visualization_files", "mapping_files"),
        ("sbml_files", "condition_files", "measurement_files", "observable_files"),
    )
    model = _only(fields["sbml_files"], fields["sbml_files"].one_or_more())
    return model, fields | {"parameter_files": top["parameter_file"]}


def _version_2(document: Entry) -> tuple[Entry, dict[str, Entry]]:
    optional = ("id", "condition_files", "experiment_files", "mapping_files", "extensions")
    files = ("parameter_files", "model_files", "observable_files", "measurement_files")
    fields = document.fields(optional, required=("format_version", *files))
    models = list(fields["model_files"].mapping().values())
    model = _only(fields["model_files"], models).fields((), ("location", "language"))
    if (language := model["language"].text()).lower() != "sbml":
        raise model["language"].error(f"the language {quoted(language)} is not supported; SBML is")
    return model["location"], fields


def _refuse_extensions(document: Entry) -> None:
    """An extension that is not required leaves the problem's meaning as it is."""
    for name, extension in document.mapping().get("extensions", Entry("")).mapping().items():
        if extension.mapping().get("required", Entry("true")).flag():
            raise extension.error(f"the PEtab extension {quoted(name)} is not supported")


def _only(entry: Entry, items: list[Entry]) -> Entry:
    if len(items) != 1:
        raise entry.error(f"a problem with {len(items)} models is not supported; it needs one")
    return items[0]


def _path(entry: Entry) -> Path:
    name = entry.text("a file's name")
    if re.match(r"[a-zA-Z][\w+.-]+://", name):
        raise entry.error(f"{quoted(name)} is a URL, which is not fetched; name a local file")
    return (entry.file or Path()).parent / name
