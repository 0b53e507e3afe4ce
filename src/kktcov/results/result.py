"""What every command's result has: warnings, the verdict on them, and one way to show both."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from kktcov.errors import Caveat
from kktcov.results.report import Section, Table, printable
from kktcov.results.report.page import Verdict, notebook_html, write_page
from kktcov.results.report.tables import summary
from kktcov.verdict import Colour, colour_of, verdict_of

# Longer tables are cut short on a screen; the files hold everything.
SHOWN_ROWS = 40


class Headlines(NamedTuple):
    """What each verdict says of one kind of result."""

    green: str
    amber: str
    red: str


class Result(ABC):
    """A subclass supplies `warnings`, `_summary` and a headline for each colour."""

    warnings: list[Caveat]
    _HEADLINES: ClassVar[Headlines]
    _covariance_kind = "hessian"

    @property
    def verdict(self) -> Colour:
        """`green` with no warning, `red` if one says that the figures may be wrong, or `amber`."""
        return verdict_of(self.warnings, self._covariance_kind)

    def text(self, written: Path | None = None) -> str:
        """What the command prints. The verdict is the last line."""
        body = summary(*self._shown(), notes=self._notes(), warnings=self.warnings)
        place = "" if written is None else f"Wrote {written}\n"
        return f"{body}\n\n{place}{printable(self._verdict_line())}"

    def __repr__(self) -> str:
        return self.text()

    def _repr_html_(self) -> str:
        parts = [*self._shown(), *self._notes(), self._verdict_line()]
        return notebook_html(*parts, warnings=self.warnings)

    @abstractmethod
    def _summary(self) -> list[str | Table]:
        """The paragraphs and tables for a terminal or a notebook."""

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

    def _write_page(
        self, path: Path, title: str, subtitle: str, sections: Sequence[Section]
    ) -> None:
        red_first = sorted(
            self.warnings, key=lambda warning: colour_of(warning, self._covariance_kind) != "red"
        )
        verdict = Verdict(self.verdict, self._headline(), self._detail(), red_first)
        write_page(path, title, subtitle, verdict, sections)

    def _verdict_line(self) -> str:
        return f"Verdict: {self.verdict}. {self._headline()}."

    def _shown(self) -> list[str | Table]:
        parts: list[str | Table] = []
        for part in self._summary():
            if isinstance(part, Table) and len(part.rows) > SHOWN_ROWS:
                parts.append(Table(part.header, part.rows[:SHOWN_ROWS], part.words))
                parts.append(f"... and {len(part.rows) - SHOWN_ROWS:,} more.")
            else:
                parts.append(part)
        return parts
