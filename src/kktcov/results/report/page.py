"""One self-contained HTML page: a verdict, then sections of text, tables and pictures.

All text is escaped. The page fetches nothing, and has no script but that of a `Zoom`.
"""

import base64
import functools
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from kktcov.errors import Caveat
from kktcov.results.report.tables import TextTable
from kktcov.verdict import Colour

if TYPE_CHECKING:
    from jinja2 import Environment

_TEMPLATES = Path(__file__).with_name("templates")


@dataclass(frozen=True)
class Verdict:
    """Whether to trust a result, and the warnings that bear on it."""

    colour: Colour
    headline: str
    detail: str = ""
    warnings: Sequence[Caveat] = ()


@dataclass(frozen=True)
class Picture:
    """A PNG file to embed. The description is for readers who cannot see it."""

    path: Path
    description: str

    @property
    def source(self) -> str:
        return "data:image/png;base64," + base64.b64encode(self.path.read_bytes()).decode()

    @property
    def width(self) -> int:
        """At this width in CSS pixels, the figure's lettering is about as large as the page's."""
        with self.path.open("rb") as file:
            return round(int.from_bytes(file.read(20)[16:]) * 0.65)


@dataclass(frozen=True)
class Listing:
    """Text whose lines and indents are kept."""

    text: str


@dataclass(frozen=True)
class Zoom:
    """Plots that templates/zoom.js draws, each from its own JSON."""

    panels: Sequence[Mapping[str, object]]


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[str | TextTable | Picture | Listing | Zoom]


@dataclass(frozen=True)
class Report:
    title: str
    subtitle: str
    sections: Sequence[Section]


def write_page(path: Path, report: Report, verdict: Verdict) -> None:
    """Write the page. Sections with no blocks are left out."""
    page = _templates().get_template("page.html")
    zooms = any(isinstance(block, Zoom) for section in report.sections for block in section.blocks)
    script = (_TEMPLATES / "zoom.js").read_text(encoding="utf-8") if zooms else ""
    # The page's policy lets a browser run this script, and no other.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    text = page.render(vars(report), verdict=verdict, script=script, digest=digest)
    path.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")


def notebook_html(*parts: str | TextTable, warnings: Sequence[Caveat] = ()) -> str:
    """A fragment for `_repr_html_`, which takes its look from the notebook."""
    return _templates().get_template("fragment.html").render(parts=parts, warnings=warnings)


@functools.cache
def _templates() -> "Environment":
    import jinja2

    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
