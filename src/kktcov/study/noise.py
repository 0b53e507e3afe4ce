"""The likelihood of each output."""

from collections.abc import Iterator, Sequence

import numpy as np

from kktcov.arrays import Ints
from kktcov.study.likelihoods import Likelihood
from kktcov.study.records import Output


def likelihood_of(output: Output) -> Likelihood:
    return output.family(output.dof)


def by_likelihood(
    outputs: Sequence[Output], output: Ints
) -> Iterator[tuple[Likelihood, Ints | slice]]:
    """Each different likelihood, with its places among samples of these `output`s."""
    numbers: dict[Likelihood, int] = {}
    number_of = [numbers.setdefault(found, len(numbers)) for found in map(likelihood_of, outputs)]
    for likelihood, number in numbers.items():
        alone = len(numbers) == 1
        own = slice(None) if alone else np.flatnonzero(np.take(number_of, output) == number)
        yield likelihood, own
