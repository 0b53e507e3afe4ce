"""`kktcov.track`: follow a record row by row, each time from the past alone."""

from dataclasses import replace

from kktcov.commands.arguments import (
    DataSource,
    FitSource,
    StudySource,
    as_stored,
    holds_of,
    open_study,
)
from kktcov.inference.stored import stored_fit_warnings
from kktcov.inference.tracking.history import follow_rows
from kktcov.inference.tracking.horizon import LONGEST_HORIZON
from kktcov.inference.tracking.judgement import reuse_warnings
from kktcov.progress import passing_bar
from kktcov.results.tracking import Tracking
from kktcov.search.options import check_count
from kktcov.study.holds import with_splines_written_out


def track(
    study: StudySource,
    data: DataSource = None,
    *,
    fit: FitSource | None = None,
    horizon: int = 20,
    progress: bool = False,
) -> Tracking:
    """Run a `Tracker` over each experiment's rows, so that each estimate uses only the past."""
    check_count("horizon", horizon, 1, LONGEST_HORIZON)
    stored = None if fit is None else as_stored(fit)
    loaded = open_study(study, data, fitted=holds_of(stored))
    warnings = stored_fit_warnings(stored, loaded)
    warnings += reuse_warnings(stored, loaded) if stored else []
    histories, rows = [], sum(len(experiment.times) for experiment in loaded.experiments)
    with passing_bar(progress, total=rows, unit=" rows") as bar:
        for experiment in loaded.experiments:
            single = with_splines_written_out(replace(loaded, experiments=(experiment,)))
            history, own = follow_rows(single, stored, horizon, bar)
            where = f"In {experiment.name}: " if len(loaded.experiments) > 1 else ""
            warnings += [replace(warning, message=where + warning.message) for warning in own]
            histories.append(history)
    return Tracking(loaded, histories, horizon, warnings)
