"""Whether a prediction's times mean what the fit's did.

By default a record starts at its first row, and dates count from there. So a record with
measurements of its own begins afresh, even where it was meant to go on from the fitted one.
"""

from collections.abc import Iterator

from kktcov.errors import Caveat
from kktcov.inference.prediction.held import own_name
from kktcov.inference.stored import StoredFit
from kktcov.study import TIME, Model, Study, Unknown
from kktcov.study.expressions import symbols_in
from kktcov.study.starts import FittedStarts


def clock_warnings(study: Study, stored: StoredFit, poor: bool) -> Iterator[Caveat]:
    """Compare the one experiment's start with the stored one of its name, or else the only one."""
    (now,) = study.experiments
    if (then := FittedStarts(stored.starts).start_of(now.name)) is None:
        return
    if then.dates and now.dates:
        was, here, origin = then.dates.start, now.dates.start, then.dates.origin
        fix = f"`time: {{origin: {origin}}}` and `start: {then.time:.15g}`"
        if origin != now.dates.origin and _depends_on_time(study.model):
            message = (
                f"The model uses t, which counts from {now.dates.origin} here but from {origin} "
                f"in the fit. To keep the fit's t, set `time: {{origin: {origin}}}`."
            )
            yield Caveat("study_changed", ["t"], message)
    else:
        was, here = f"time {then.time:.15g}", f"time {now.start:.15g}"
        fix = f"`start: {then.time:.15g}`"
    if was != here and (names := _carried_over(study, stored, poor)):
        message = (
            f"The fitted experiment started at {was}, but this one takes {', '.join(names)} as "
            f"the state at {here}. To continue the fitted one, set {fix}."
        )
        yield Caveat("study_changed", names, message)


def _carried_over(study: Study, stored: StoredFit, poor: bool) -> list[str]:
    """The initial states that neither new data nor the study tie to this start."""
    (experiment,) = study.experiments
    measured = experiment.is_measured.any()
    # A repeated measurement is on another date as a matter of course, unless it fits poorly.
    is_meant = experiment.start_is_stated or (
        measured and experiment.dates is not None and not poor
    )
    names = []
    for state in study.model.states:
        name, given = own_name(f"{state}(0)", experiment), experiment.initial[state]
        if not isinstance(given, Unknown):
            names += [] if is_meant else [name]
        elif not measured and (name in stored.values or not given.prior):
            names.append(name)
    return names


def _depends_on_time(model: Model) -> bool:
    outputs = [part for output in model.outputs.values() for part in (output.value, output.sigma)]
    equations = [*model.dynamics.values(), *model.algebraic.values(), *outputs]
    return TIME in symbols_in(equations)
