"""A dispersion that has no finite estimate, since the counts scatter too little."""

from collections.abc import Collection

from kktcov.study import Study, likelihood_of
from kktcov.words import in_words


def advice_on_dispersion(study: Study, names: Collection[str]) -> str:
    """Empty unless one of these estimates, which have no variance, is a dispersion."""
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
