"""The study's `data`: which files it names, and what each experiment states for itself."""

import os
import unicodedata
from dataclasses import dataclass, replace
from pathlib import Path

from kktcov.errors import InputError
from kktcov.readers.entry import Entry, Sections
from kktcov.readers.spelling import quoted
from kktcov.readers.tables.source import Source, is_frame
from kktcov.readers.tables.table import open_table
from kktcov.study.starts import FittedStarts

# In one table that stands in for a whole list, this column has the experiments' names.
EXPERIMENT_COLUMN = "experiment"


@dataclass(frozen=True)
class ListedExperiment:
    """An experiment as the study lists it. `own` holds the keys that override the study's.

    One that `shares` its table has the rows with its name in the EXPERIMENT_COLUMN. It may go on
    from a stored fit, whose starts are `fitted`.
    """

    name: str
    source: Source
    entry: Entry
    own: Sections
    shares: bool = False
    fitted: FittedStarts | None = None


def list_experiments(
    document: Entry, study: Sections, replacement: object = None
) -> list[ListedExperiment]:
    """`replacement` is a path or DataFrame that stands in for the data."""
    data = study.get("data")
    sheet = study["sheet"].text() if "sheet" in study else None
    if replacement is not None:
        if isinstance(replacement, str | os.PathLike):
            replacement = Path(replacement)
        elif not is_frame(replacement):
            raise InputError(
                f"data must be a path or a DataFrame, not {type(replacement).__name__}"
            )
        source = Source(replacement, sheet, stated_encoding(study))
        if data is None or not data.is_list:
            return [ListedExperiment("", source, Entry(""), {})]
        if "group" in study or not has_column(source, EXPERIMENT_COLUMN):
            raise data.error(
                "--data (data= in Python) replaces a single data file, but this study has a list "
                f"of experiments. Without a `group`, a column `{EXPERIMENT_COLUMN}` may name them"
            )
        listed = list_experiments(document, study)
        return [replace(listing, source=source, entry=Entry(""), shares=True) for listing in listed]
    if data is None:
        cause = "the key 'data' is missing or empty; it names a data file, or lists experiments"
        raise document.mapping().get("data", document).error(cause)
    if not data.is_list:
        return [ListedExperiment("", source_of(data, sheet, study), data, {})]
    listings: dict[str, ListedExperiment] = {}
    for entry in data.items():
        own = {"file": entry}
        if entry.is_mapping:
            keys = ("name", "start", "initial", "constants", "sheet", "events")
            own = entry.fields(keys, required=("file",))
        source = source_of(own["file"], own["sheet"].text() if "sheet" in own else sheet, study)
        if "name" in own:
            name = own["name"].text("a name")
        elif source.is_file:
            name = source.sheet if "sheet" in own and source.sheet else source.data.stem
        else:
            raise entry.error("the key 'name' is missing")
        name = unicodedata.normalize("NFC", name)
        if name in listings:
            raise own.get("name", entry).error(f"two experiments have the name {quoted(name)}")
        listings[name] = ListedExperiment(name, source, own["file"], own)
    if not listings:
        raise data.error("the list of experiments is empty")
    return list(listings.values())


def has_column(source: Source, name: str) -> bool:
    try:
        return bool(open_table(source, [name], []).matches)
    except InputError:
        return False


def source_of(entry: Entry, sheet: str | None, study: Sections) -> Source:
    if is_frame(entry.value):
        return Source(entry.value)
    folder = entry.file.parent if entry.file else Path()
    text = entry.text("a file, or a list of experiments")
    # os.path's functions answer, where Path's raise, for an unknown user or an impossible name.
    spellings = [folder / os.path.expanduser(t) for t in (text, text.replace("\\", "/"))]  # noqa: PTH111
    path = next(filter(os.path.exists, spellings), spellings[0])
    return Source(path, sheet, stated_encoding(study))


def stated_encoding(study: Sections) -> str | None:
    if (entry := study.get("encoding", Entry(""))).is_empty:
        return None
    name = entry.text("an encoding's name")
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        raise entry.error(
            f"unknown encoding {quoted(name)}; give Python's name, such as utf-8 or cp1251"
        ) from None
    return name
