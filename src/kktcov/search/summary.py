"""What a search found, as fit.json and the report tell it."""

from collections.abc import Sequence
from dataclasses import dataclass

from kktcov.arrays import Floats


@dataclass(frozen=True)
class Plateau:
    """An optimum and how many starts ended there, which make a plateau in a waterfall plot."""

    log_likelihood: float
    hits: int


@dataclass(frozen=True)
class Summary:
    """The reported optimum comes first. A start that is no optimum's hit did not converge."""

    starts: int = 0
    optima: tuple[Plateau, ...] = ()


def describe(names: Sequence[str], estimates: Floats, log_likelihood: float) -> str:
    """For a search that is interrupted. The values can serve as the next one's guesses."""
    lines = [f"  {name}: {value:.8g}" for name, value in zip(names, estimates, strict=True)]
    title = f"The best optimum so far has log-likelihood {log_likelihood:.2f}, at"
    return "\n".join([title, *lines])
