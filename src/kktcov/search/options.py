"""What a user may say about the search."""

from dataclasses import dataclass
from numbers import Integral, Real

from kktcov.errors import InputError


@dataclass(frozen=True)
class SearchOptions:
    """`None` leaves the number of starts, or of processes, to the search."""

    starts: int | None = None
    seed: int = 0
    processes: int | None = None
    time_limit: float | None = None
    allow_flat: bool = False
    progress: bool = False

    def __post_init__(self) -> None:
        check_count("seed", self.seed, 0)
        for name in ("starts", "processes"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), 1)
        limit = self.time_limit
        if limit is not None and not (isinstance(limit, Real) and limit > 0):
            raise InputError(f"the time limit must be a positive number of seconds, not {limit!r}")


def check_count(name: str, value: int, least: int, most: int | None = None) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if most is not None and value > most:
        raise InputError(f"{name} is {value:,}, over the limit of {most:,}")


DEFAULT_SEARCH = SearchOptions()
