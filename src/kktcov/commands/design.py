"""`kktcov.design`: the error bars that a planned experiment would give."""

from kktcov.commands.arguments import DataSource, FitSource, StudySource, as_stored, open_study
from kktcov.inference.design.choice import choose_plan
from kktcov.inference.design.information import knowledge, precision_of_plan
from kktcov.inference.design.plans import as_plan
from kktcov.inference.stored import stored_fit_warnings
from kktcov.progress import passing_bar
from kktcov.results.design import Design
from kktcov.search.options import check_count


def design(
    study: StudySource,
    data: DataSource = None,
    *,
    fit: FitSource | None = None,
    starts: int = 8,
    seed: int = 0,
    progress: bool = False,
) -> Design:
    """The stds that a planned data file would give, and with a `design` key the best plan's too.

    The parameters are taken at their guesses. With a `fit`, or its folder, they are taken at its
    values, and its information counts as already had.
    """
    check_count("starts", starts, 1)
    check_count("seed", seed, 0)
    loaded = open_study(study, data, require_measurements=False)
    stored = None if fit is None else as_stored(fit)
    warnings = stored_fit_warnings(stored, loaded)
    known = knowledge(loaded, stored)
    planned, best = precision_of_plan(as_plan(loaded), known), None
    if loaded.design:
        with passing_bar(progress, total=starts, desc="starts") as bar:
            best = choose_plan(planned, loaded.design, known, starts, seed, bar)
    return Design(known, planned, best, warnings)
