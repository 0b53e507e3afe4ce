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
_ALIKE, _SHORTEST_ENDING = 0.72, 5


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
    """Those that end in it, as parameterScale does in `scale`, or else the nearest."""
    letters = re.sub(r"[\W_]", "", folded(column))
    endings = [x for x in read if len(letters) >= _SHORTEST_ENDING and folded(x).endswith(letters)]
    return endings or list(filter(None, [nearest(letters, [*read, *_UNREAD], _ALIKE)]))
