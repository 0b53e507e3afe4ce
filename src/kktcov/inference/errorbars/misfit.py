"""Residuals that are larger than the stated noise allows, and counts that scatter less."""

from collections.abc import Collection, Iterator

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines import Problem
from kktcov.errors import Caveat
from kktcov.study import Output, Study, likelihood_of
from kktcov.words import counted, in_words

# Residuals are a misfit when their root mean square is this many sigmas, and that is no accident.
MISFIT_RATIO, MISFIT_CHANCE = 1.5, 1e-4
_OUTLIER = 2.5
_SMALL_SIGMA = "Either that sigma is too small"
_OVERDISPERSED = "Either that noise is too small (`negative_binomial` can estimate it)"


def misfit_warnings(problem: Problem, residuals: Floats) -> Iterator[Caveat]:
    """Outputs that lie much further from the path than their sigma allows."""
    for position, (name, output) in enumerate(problem.study.model.outputs.items()):
        own = residuals[(problem.samples.output == position) & np.isfinite(residuals)]
        if likelihood_of(output).heavy_tailed:  # Outliers are expected, and count for no more.
            own = own.clip(-_OUTLIER, _OUTLIER)
        yield from misfit_warning(name, output, len(own), float(own @ own))


def misfit_warning(
    name: str, output: Output, count: int, squares: float, what: str = "residuals"
) -> list[Caveat]:
    """`squares` is the sum over `count` samples, in sigmas."""
    if squares <= MISFIT_RATIO**2 * count:
        return []
    from scipy.special import chdtrc

    if chdtrc(count, squares) >= MISFIT_CHANCE:
        return []
    counts = likelihood_of(output).counts
    message = (
        f"The {what} of {name} are {np.sqrt(squares / count):,.1f} times "
        f"{'what its noise allows' if counts else 'its sigma'}, over {counted(count, 'sample')}. "
        f"{_OVERDISPERSED if counts else _SMALL_SIGMA}, and the error bars with it, or the model "
        "misses something."
    )
    return [Caveat("misfit", [name], message)]


def advice_on_dispersion(study: Study, names: Collection[str]) -> str:
    """The advice is empty unless one of these estimates, which have no variance, is a dispersion."""
    parameters = {name.partition("[")[0] for name in names}
    outputs = [
        name
        for name, output in study.model.outputs.items()
        if likelihood_of(output).size_power < 0 and str(output.sigma) in parameters
    ]
    if not outputs:
        return ""
    return (
        f"If the counts of {in_words(outputs)} scatter no more than Poisson's, their dispersion "
        "grows without end: take `noise: poisson`."
    )
