"""JSON and CSV that any program can read back, with every digit kept."""

import codecs
import csv
import dataclasses
import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kktcov.errors import InputError

# What a spreadsheet would run. A signed label, such as "-5 °C", can call nothing.
_FORMULA = re.compile(r"\s*(?:[=@]|[+-](?![\w .,%°/+-]*\Z))")
_ROWS_AT_ONCE = 10_000


def json_text(content: object) -> str:
    """Strict JSON in ASCII. NaN and infinities become null; arrays and dataclasses are unpacked."""
    return json.dumps(_plain(content), indent=2, allow_nan=False) + "\n"


def write_json(path: Path, content: object) -> None:
    path.write_text(json_text(content), encoding="ascii", newline="\n")


def write_csv(path: Path, columns: Mapping[str, ArrayLike], encoding: str = "utf-8") -> None:
    """NaN is an empty cell, and text that looks like a formula gets an apostrophe before it."""
    arrays = [np.asarray(column) for column in columns.values()]
    if not codecs.lookup(encoding).name.startswith("utf"):
        texts = (str(cell) for array in arrays if array.dtype.kind in "UO" for cell in set(array))
        _refuse_unwritable([*columns, *texts], encoding, path.name)
    with path.open("w", encoding=encoding, errors="backslashreplace", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_inert, columns))
        for first in range(0, max(map(len, arrays), default=0), _ROWS_AT_ONCE):
            cells = [_cells(array[first : first + _ROWS_AT_ONCE]) for array in arrays]
            writer.writerows(zip(*cells, strict=True))


def _refuse_unwritable(texts: list[str], encoding: str, file: str) -> None:
    for text in texts:
        try:
            text.encode(encoding)
        except UnicodeEncodeError:
            raise InputError(
                f"{file} cannot be written: the study's `encoding`, {encoding}, cannot hold "
                f"{text!r}. Use another name, or save the data as UTF-8 and leave `encoding` out"
            ) from None


def _plain(item: Any) -> Any:
    if isinstance(item, np.ndarray | np.generic):
        item = item.tolist()
    if isinstance(item, float):
        return item if math.isfinite(item) else None
    if isinstance(item, list | tuple):
        return [_plain(part) for part in item]
    if dataclasses.is_dataclass(item) and not isinstance(item, type):
        item = dataclasses.asdict(item)
    if isinstance(item, Mapping):
        return {key: _plain(part) for key, part in item.items()}
    return item


def _cells(column: np.ndarray) -> list[Any]:
    cells = column.tolist()
    if column.dtype.kind == "f":
        return ["" if cell != cell else cell + 0.0 for cell in cells]  # No -0.0.
    if column.dtype.kind in "iub":
        return cells
    inert = {cell: _inert(str(cell)) for cell in set(cells)}
    return [inert[cell] for cell in cells]


def _inert(text: str) -> str:
    text = text.replace("\r", "\\r")  # The csv module quotes only the line ending that it writes.
    return f"'{text}" if _FORMULA.match(text) else text
