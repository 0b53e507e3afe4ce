"""What every command's result has: warnings, the verdict on them, and one way to show and save."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeAlias

from kktcov.errors import Caveat
from kktcov.results.report import (
    Report,
    TextTable,
    printable,
    refuse_bad_folder,
    staged,
    write_json,
)
from kktcov.results.report.page import Verdict, notebook_html, write_page
from kktcov.results.report.tables import summary
from kktcov.study import Study
from kktcov.verdict import Colour, colour_of, verdict_of

if TYPE_CHECKING:
    from pandas import DataFrame

# pandas is slow to import, so a result waits until one of its tables is asked for.
Frame: TypeAlias = "DataFrame"
# Longer tables are cut short on a screen; the files hold everything.
SHOWN_ROWS = 40


class Headlines(NamedTuple):
    """What each verdict says of one kind of result."""

    green: str
    amber: str
    red: str


class Result(ABC):
    """`FILES` are glob patterns for all that `save` writes, with the JSON file first."""

    FILES: ClassVar[tuple[str, ...]]
    # These are written for a PEtab problem only. Beside any other study they are the user's own.
    PETAB_FILES: ClassVar[tuple[str, ...]] = ()
    study: Study | None = None
    warnings: list[Caveat]
    _HEADLINES: ClassVar[Headlines]

    @property
    def verdict(self) -> Colour:
        """`green` with no warning, `red` if one says that the figures may be wrong, or `amber`."""
        return verdict_of(self.warnings)

    def text(self, written: Path | None = None) -> str:
        """What the command prints. The verdict is the last line."""
        body = summary(*self._shown(), notes=self._notes(), warnings=self.warnings)
        place = "" if written is None else f"Wrote {written}\n"
        return f"{body}\n\n{place}{printable(self._verdict_line())}"

    def save(self, folder: str | PathLike[str], *, report: bool = True) -> None:
        """Write what the command writes. If that fails, the folder stays as it was."""
        files = self.FILES + (self.PETAB_FILES if self.study and self.study.exchange else ())
        refuse_bad_folder(Path(folder), files, self.study.files if self.study else ())
        self.check_folder(Path(folder))
        with staged(Path(folder), files) as staging:
            write_json(staging / self.FILES[0], {"format": 1} | self._document())
            self._write_tables(staging)
            if report:
                self._write_report(staging)

    @classmethod  # noqa: B027
    def check_folder(cls, folder: Path) -> None:
        """Refuse a folder in which saving would overwrite the files of another kind of result."""

    def __repr__(self) -> str:
        return self.text()

    def _repr_html_(self) -> str:
        parts = [*self._shown(), *self._notes(), self._verdict_line()]
        return notebook_html(*parts, warnings=self.warnings)

    @abstractmethod
    def _summary(self) -> list[str | TextTable]:
        """The paragraphs and tables for a terminal or a notebook."""

    @abstractmethod
    def _document(self) -> dict[str, Any]:
        """The content of the JSON file."""

    @abstractmethod
    def _report(self, folder: Path) -> Report:
        """The content of the HTML page, whose figures are drawn into the folder."""

    def _write_tables(self, folder: Path) -> None:  # noqa: B027
        """Write the files that are neither the JSON nor a part of the report."""

    def _notes(self) -> Sequence[str]:
        return ()

    def _headline(self) -> str:
        return getattr(self._HEADLINES, self.verdict)

    def _detail(self) -> str:
        """What the report says under the headline."""
        return ""

    def _judgement(self) -> dict[str, Any]:
        """The keys that every result's JSON has."""
        return {"verdict": self.verdict, "warnings": self.warnings}

    def _write_report(self, folder: Path) -> None:
        from kktcov.results.report.style import style

        with style():
            report = self._report(folder / "figures")
        red_first = sorted(self.warnings, key=lambda warning: colour_of(warning) != "red")
        verdict = Verdict(self.verdict, self._headline(), self._detail(), red_first)
        (name,) = (name for name in self.FILES if name.endswith(".html"))
        write_page(folder / name, report, verdict)

    def _verdict_line(self) -> str:
        return f"Verdict: {self.verdict}. {self._headline()}."

    def _shown(self) -> list[str | TextTable]:
        parts: list[str | TextTable] = []
        for part in self._summary():
            if isinstance(part, TextTable) and len(part.rows) > SHOWN_ROWS:
                parts.append(TextTable(part.header, part.rows[:SHOWN_ROWS], part.words))
                parts.append(f"... and {len(part.rows) - SHOWN_ROWS:,} more.")
            else:
                parts.append(part)
        return parts


def frame(content: Any, **labels: Any) -> Frame:
    from pandas import DataFrame

    return DataFrame(content, **labels)
