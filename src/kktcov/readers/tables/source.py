"""Where a table comes from, and how an error names a place in it."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kktcov.errors import InputError
from kktcov.readers.spelling import quoted
from kktcov.study import limits

FRAME = "the DataFrame"


@dataclass(frozen=True)
class Source:
    """`data` is a path, or a DataFrame."""

    data: Any
    sheet: str | None = None
    encoding: str | None = None

    @property
    def is_file(self) -> bool:
        return isinstance(self.data, Path)

    @property
    def label(self) -> str:
        if not self.is_file:
            return FRAME
        return f"{self.data.name}, sheet {quoted(self.sheet)}" if self.sheet else self.data.name

    def error(self, cause: str, line: int | None = None) -> InputError:
        if self.is_file:
            sheet = f" (sheet {quoted(self.sheet)})" if self.sheet else ""
            return InputError(cause + sheet, self.data, line)
        return InputError(cause, FRAME if line is None or line < 0 else f"{FRAME}, row {line}")


def is_frame(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)


def too_many_rows(file: Path | str | None) -> InputError:
    return InputError(f"the data are over the limit of {limits.ROWS:,} rows", file)
