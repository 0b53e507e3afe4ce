"""When the experiments of a stored fit started."""

import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

from kktcov.study.records import Dates


class StoredStart(NamedTuple):
    time: float
    dates: Dates | None


class FittedStarts(NamedTuple):
    """A command that `takes_initial` states from the fit does so even where it has measurements."""

    starts: Mapping[str, StoredStart]
    takes_initial: bool = False

    def start_of(self, name: str) -> StoredStart | None:
        """That of the experiment of this name, or else the one that all had."""
        starts = {unicodedata.normalize("NFC", own): start for own, start in self.starts.items()}
        found = {starts[name]} if name in starts else set(starts.values())
        return found.pop() if len(found) == 1 else None
