"""`kktcov.design`: the error bars that a planned experiment would give."""

from functools import partial

from kktcov.commands.arguments import (
    DataSource,
    FitSource,
    StudySource,
    as_stored,
    holds_of,
    open_study,
)
from kktcov.errors import InputError
from kktcov.inference.design.choice import choose_plan
from kktcov.inference.design.information import knowledge, precision_of_plan
from kktcov.inference.design.plan_file import plan_table
from kktcov.inference.design.plans import as_plan
from kktcov.inference.stored import stored_fit_warnings
from kktcov.progress import passing_bar
from kktcov.readers.read_back import read_back_fault
from kktcov.results.design import Design
from kktcov.search.options import check_count
from kktcov.study import Study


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
    stored = None if fit is None else as_stored(fit)
    loaded = open_study(study, data, require_measurements=False, fitted=holds_of(stored))
    warnings = stored_fit_warnings(stored, loaded)
    known = knowledge(loaded, stored)
    planned, best = precision_of_plan(as_plan(loaded), known), None
    if loaded.design:
        with passing_bar(progress, total=starts, desc="starts") as bar:
            best = choose_plan(planned, loaded.design, known, starts, seed, bar)
    result, final = Design(known, planned, best, warnings), best.precision if best else planned
    if not isinstance(study, Study):
        table = partial(plan_table, final.problem, known.values)
        result.unreadable = read_back_fault(study, final.plan, table)
    if best and result.unreadable:
        raise InputError(
            f"the best plan is no data file for this study: {result.unreadable}. Keep `between` "
            "within what `rows` selects, or remove those rows from the file and leave `rows` out"
        )
    return result
