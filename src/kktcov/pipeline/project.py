"""A user's project, as its Snakefile reads it: the config and the text."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any

from snakemake.common.configfile import load_configfile
from snakemake.utils import update_config

from kktcov.errors import InputError
from kktcov.pipeline.config import conforming, read_yaml
from kktcov.pipeline.latex import MAIN
from kktcov.pipeline.places import WORKFLOW
from kktcov.readers.document import read_entries
from kktcov.readers.entry import Entry

_SCHEMA = WORKFLOW / "module" / "config.schema.yaml"
# What an editor leaves beside the text. latexmk would take these for its own work.
_BY_PRODUCTS = (
    *(".aux", ".bcf", ".blg", ".fdb_latexmk", ".fls", ".log", ".out", ".run.xml", ".synctex.gz"),
    *(".toc", "~"),
)


def read_config(file: str, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """For a Snakefile. Snakemake's own reader drops a repeated key, and takes 010 for 8."""
    try:
        config = _as_written(file)
    except InputError as error:
        sys.exit(str(error))
    update_config(config, overrides)
    return config


def reread(config: Mapping[str, Any], files: Sequence[str]) -> dict[str, Any]:
    """Take again, as it is written, whatever Snakemake has read from these files."""
    ours: dict[str, Any] = {}
    theirs: dict[str, Any] = {}
    for file in files:
        update_config(ours, _as_written(file))
        update_config(theirs, load_configfile(file))
    is_unchanged = {key for key in ours if key in theirs and theirs[key] == config.get(key)}
    return {key: ours[key] if key in is_unchanged else value for key, value in config.items()}


def _as_written(file: str) -> dict[str, Any]:
    def plain(entry: Entry) -> Any:
        if entry.is_mapping:
            return {key: plain(part) for key, part in entry.value.items()}
        if entry.is_list:
            return list(map(plain, entry.value))
        return None if entry.is_empty else entry.value

    found = read_entries(Path(file))
    return {key: plain(part) for key, part in found.mapping().items()} if found else {}


def checked_config(config: Mapping[str, Any]) -> dict[str, Any]:
    """The config with its defaults. A key whose entries are all commented out counts as absent."""
    defaults = {key: entry["default"] for key, entry in read_yaml(_SCHEMA)["properties"].items()}
    given = {key: value for key, value in config.items() if value is not None}
    return conforming(defaults | given, _SCHEMA, _conflicts)


def paper_files(folder: Path) -> dict[str, str]:
    """The text, its images and its bibliography, by the names under which LaTeX finds them."""
    if not (folder / MAIN).is_file():
        raise InputError("the article's main file is missing", folder / MAIN)
    names = sorted(_files_below(folder))
    stale = {PurePath(MAIN).with_suffix(".pdf").name}
    if any(name.endswith(".bib") for name in names):
        stale.add(PurePath(MAIN).with_suffix(".bbl").name)
    return {
        name: (folder / name).as_posix()
        for name in names
        if name not in stale and not name.endswith(_BY_PRODUCTS)
    }


def _files_below(folder: Path) -> Iterator[str]:
    for entry in folder.iterdir():
        # Snakemake reads braces as wildcards, and LaTeX could not name such a file.
        if entry.name.startswith((".", "#")) or "{" in entry.name:
            continue
        if entry.is_dir():
            yield from (f"{entry.name}/{name}" for name in _files_below(entry))
        elif entry.is_file():
            yield entry.name


def _conflicts(settings: Mapping[str, Any]) -> Iterator[str]:
    if not Path(settings["studies"]).expanduser().exists():
        yield f"studies: there is no file or folder {settings['studies']!r}"
    for file in map(PurePath, settings["files"]):
        if file.anchor or ".." in file.parts:
            yield f"files: {file} is outside the project's folder"
