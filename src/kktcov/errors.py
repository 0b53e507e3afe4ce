"""What kktcov raises, and what it warns about."""

from collections.abc import Iterable
from dataclasses import dataclass


class KktcovError(Exception):
    """An error whose message is meant for the user."""


class InputError(KktcovError, ValueError):
    """Bad input. The command exits with status 2."""

    def __init__(self, cause: str, file: object = None, line: int | None = None) -> None:
        super().__init__(cause, file, line)
        self.cause, self.file, self.line = cause, file, line

    def __str__(self) -> str:
        place = [] if self.file is None else [str(self.file)]
        if self.line is not None:
            place.append(f"line {self.line}")
        return f"{', '.join(place)}: {self.cause}" if place else self.cause


class ConvergenceError(KktcovError, RuntimeError):
    """No solver reached an optimum. The command exits with status 3."""


class CovarianceError(KktcovError, ArithmeticError):
    """No covariance exists; `names` are the variables at fault. The command exits with status 3."""

    def __init__(self, message: str, names: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.names = list(names)


@dataclass(frozen=True)
class Caveat:
    """A warning that comes with a result: its kind, the names it is about, and what to do.

    One that is `mild` is amber, though its kind is red where the figures are moved further.
    """

    kind: str
    names: list[str]
    message: str
    mild: bool = False

    def __str__(self) -> str:
        return f"{self.kind}: {self.message}"


def names_in(warnings: Iterable[Caveat], kind: str) -> set[str]:
    """The names that the warnings of one kind are about."""
    return {name for warning in warnings if warning.kind == kind for name in warning.names}
