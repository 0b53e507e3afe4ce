"""What a tracker has to warn about."""

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines import Samples
from kktcov.errors import Caveat
from kktcov.inference.candidates import measurements_of
from kktcov.inference.errorbars.misfit import misfit_warning
from kktcov.inference.stored import StoredFit
from kktcov.inference.tracking.horizon import Memory, MovingHorizon
from kktcov.study import Study
from kktcov.words import in_words


def reuse_warnings(stored: StoredFit, study: Study) -> list[Caveat]:
    here = vars(measurements_of(study, Samples.of(study)))
    entry = stored.document.get("comparison")
    if not isinstance(entry, dict) or entry.get("measurements") != here:
        return []
    message = (
        "The fit was made to these very measurements, so they count twice, and the parameters' "
        "stds end up to √2 times too small. Track other data than were fitted."
    )
    return [Caveat("data_used_twice", [], message)]


def tracking_warnings(estimator: MovingHorizon, memory: Memory, figures: Floats) -> list[Caveat]:
    """`figures` are the latest estimates."""
    warnings, names = [], np.array(estimator.names)
    outputs = estimator.study.model.outputs.items()
    for (name, output), (count, squares) in zip(outputs, memory.misses.T, strict=True):
        warnings += misfit_warning(name, output, int(count), squares, "one-step prediction errors")
    if flat := names[np.isinf(figures[:, 1])].tolist():
        message = f"The samples so far do not determine {in_words(flat)}."
        warnings.append(Caveat("not_identifiable", flat, message))
    on_bound = (figures[:, 0] == estimator.prior.bounds[:, estimator.places]).any(axis=0)
    if bound := names[on_bound].tolist():
        message = f"The latest estimate of {in_words(bound)} is on a bound, which the stds ignore."
        warnings.append(Caveat("near_bound", bound, message))
    if rough := estimator.prior.approximated:
        message = (
            f"The prior of {in_words(rough)} is taken as a normal one of its centre and width, "
            "which matters until the samples outweigh it."
        )
        warnings.append(Caveat("approximate_prior", rough, message))
    if gains := _gains(estimator):
        message = (
            f"In an output, {in_words(gains)} scales a state under process noise. The filter's "
            "linearisation then biases it, and makes its std too small, by a third where that "
            "noise is strong. Take it from a fit with `estimator: marginal`, as a constant."
        )
        warnings.append(Caveat("approximate_likelihood", gains, message))
    return warnings


def _gains(estimator: MovingHorizon) -> list[str]:
    """The learnt parameters whose slope, in some output, depends on a state that noise reaches."""
    model = estimator.study.model
    noisy = {name for name, size in model.diffusion.items() if not size.is_zero}
    for _ in model.dynamics:
        noisy |= {x for x, f in model.dynamics.items() if noisy & set(map(str, f.free_symbols))}
    values = [output.value for output in model.outputs.values()]
    scaling = {
        str(symbol)
        for value in values
        for symbol in value.free_symbols
        if noisy & set(map(str, value.diff(symbol).free_symbols))
    }
    return [name for name in model.parameters if name in scaling]
