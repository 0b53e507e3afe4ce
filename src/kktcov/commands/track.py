"""`kktcov.track`: follow a record row by row, each time from the past alone."""

from dataclasses import replace

from kktcov.commands.arguments import (
    DataSource,
    FitSource,
    StudySource,
    as_study,
    fit_document,
    input_files,
)
from kktcov.inference.errorbars.inputs import hold_warnings
from kktcov.inference.stored import parse_fit
from kktcov.inference.tracking.history import follow_rows
from kktcov.inference.tracking.judgement import check_horizon, reuse_warnings, stored_fit_warnings
from kktcov.progress import Progress
from kktcov.results.tracking.result import Tracking


def track(
    study: StudySource,
    data: DataSource = None,
    *,
    fit: FitSource | None = None,
    horizon: int = 20,
    progress: bool = False,
) -> Tracking:
    """Run a `Tracker` over each experiment's rows, so that each estimate uses only the past."""
    check_horizon(horizon)
    loaded = as_study(study, data)
    document, file = (None, None) if fit is None else fit_document(fit)
    stored = None if fit is None else parse_fit(document, file)
    warnings = [*stored_fit_warnings(stored, loaded, check_time=True), *hold_warnings(loaded)]
    warnings += reuse_warnings(document, loaded) if stored else []
    histories, rows = [], sum(len(one.times) for one in loaded.experiments)
    hidden = None if progress else True
    with Progress(total=rows, unit=" rows", delay=2, leave=False, disable=hidden) as bar:
        for experiment in loaded.experiments:
            history, own = follow_rows(
                replace(loaded, experiments=(experiment,)), stored, horizon, bar
            )
            where = f"In {experiment.name}: " if len(loaded.experiments) > 1 else ""
            warnings += [replace(one, message=where + one.message) for one in own]
            histories.append(history)
    return Tracking(loaded, histories, horizon, warnings, input_files(study, data))
