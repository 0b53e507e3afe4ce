"""PEtab lets a table have columns of its user's own, so a misspelt one would pass unread."""

import re
from collections.abc import Collection, Sequence

from kktcov.errors import InputError
from kktcov.readers.petab.tables import TsvRow
from kktcov.readers.spelling import folded, nearest, quoted

# These are each table's columns in both versions, in version 1 alone, and in version 2 alone.
# The other tables have no optional column that could be missed.
_COLUMNS = {
    "measurement": (
        "observableId time measurement observableParameters noiseParameters",
        "simulationConditionId preequilibrationConditionId",
        "experimentId",
    ),
    "observable": (
        "observableId observableFormula noiseFormula noiseDistribution",
        "observableTransformation",
        "observablePlaceholders noisePlaceholders",
    ),
    "parameter": (
        "parameterId lowerBound upperBound nominalValue estimate",
        "parameterScale objectivePriorType objectivePriorParameters",
        "priorDistribution priorParameters",
    ),
}
# These change no number.
_UNREAD = (
    *("observableName", "parameterName", "datasetId", "replicateId", "modelId", "simulation"),
    *("initializationPriorType", "initializationPriorParameters"),
)
_ALIKE, _SHORTEST_PART, _STEM = 0.72, 5, 5
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+")
# The parameter table has these words for the same things.
_SYNONYMS = {
    **dict.fromkeys(("observablescale", "obsscale", "noisescale"), "transformation"),
    **dict.fromkeys(("noisetype", "noisemodel"), "noisedistribution"),
}


def refuse_misspelt_columns(rows: Sequence[TsvRow], kind: str, version: int) -> None:
    """Refuse a column that has entries, and is nearly one that its file lacks."""
    read = f"{_COLUMNS[kind][0]} {_COLUMNS[kind][version]}".split()
    known = {*" ".join(_COLUMNS[kind]).split(), *_UNREAD}
    for first in {row.file: row for row in reversed(rows)}.values():
        for column in (column for column in first.cells if column not in known):
            meant = _meant(column, read)
            is_missing = all(name in read and name not in first.cells for name in meant)
            if meant and is_missing and any(row.text(column) for row in rows):
                raise InputError(
                    f"the column {quoted(column)} is not PEtab's; did you mean {quoted(meant[0])}? "
                    "If it is a column of your own, give it another name",
                    first.file,
                )


def _meant(column: str, read: Collection[str]) -> list[str]:
    """Those that it cuts short, as `scale` and `noiseDist` do, or else the nearest."""
    letters = re.sub(r"[\W_]", "", folded(column))
    letters = _SYNONYMS.get(letters, letters)
    longer = [
        name
        for name in read
        if len(letters) >= _SHORTEST_PART
        and (
            folded(name).startswith(letters)
            or folded(name).endswith(letters)
            or _abbreviates(column, name)
        )
    ]
    return longer or list(filter(None, [nearest(letters, [*read, *_UNREAD], _ALIKE)]))


def _abbreviates(column: str, name: str) -> bool:
    """Whether each of its words begins as one of the name's does, in their order."""
    words, left = _WORD.findall(column), iter(_WORD.findall(name))
    return bool(words) and all(
        any(other.lower().startswith(word.lower()[:_STEM]) for other in left) for word in words
    )
