"""The sections of report.html, for a fit and for a prediction."""

import threading
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from kktcov.arrays import Floats
from kktcov.engines import Problem, Solution
from kktcov.inference.derived import Quantity
from kktcov.inference.estimate import Estimate
from kktcov.inference.stored_covariance import WHOLE, format_for
from kktcov.inference.tracks import Track
from kktcov.processes import START_METHOD, map_in_processes
from kktcov.results.base import quantity_table
from kktcov.results.conditions import figures_of
from kktcov.results.figures import Figures, Residuals
from kktcov.results.population import Population
from kktcov.results.report import Section, Table
from kktcov.results.report.page import Listing
from kktcov.results.report.style import style
from kktcov.results.waterfall import search_section
from kktcov.results.zoom import zoom_section
from kktcov.study import Study, likelihood_of
from kktcov.study.columns import account_of

_BANDS = (
    "The darker band holds the true output with 95% confidence. "
    "The lighter one adds the noise, so 95% of the measurements should lie in it."
)
_NOISE_BAND = "The line is the model, and its noise keeps 95% of the measurements in the band."
_STATES = "Each band holds the state with 95% confidence, the parameters' uncertainty included."


def fit_sections(
    estimate: Estimate,
    tracks: Sequence[Track],
    estimates: dict[str, Quantity],
    derived: dict[str, Quantity],
    scores: Table,
    method: Table,
    folder: Path,
    population: Population | None = None,
) -> list[Section]:
    """The figures are written to `folder`."""
    figures, study = figures_of(folder, "fit", tracks), estimate.solution.problem.study
    tables = [
        _interval_table("estimate", estimates, _remarks(estimate.solution)),
        _interval_table("derived", derived),
    ]
    drawn = _side_by_side(
        lambda: Section("Data and fit", [_BANDS, *figures.outputs(), scores]),
        lambda: population.section(folder) if population else Section("Population", []),
        lambda: Section("Inputs", figures.inputs()),
        lambda: _state_section(figures),
        lambda: _residual_section(estimate, figures),
        lambda: _correlation_section(estimate, figures),
        lambda: search_section(estimate.search, folder),
    )
    return [
        Section("Estimates", [table for table in tables if table.rows]),
        Section("Notes", [*account_of(study.readings), *study.notes]),
        drawn[0],
        zoom_section(tracks),
        *drawn[1:],
        Section("Method", [method]),
        study_section(study),
    ]


def prediction_sections(
    study: Study,
    tracks: Sequence[Track],
    estimates: dict[str, Quantity],
    held: dict[str, Quantity],
    scores: Sequence[str | Table],
    folder: Path,
) -> list[Section]:
    """The figures are written to `folder`."""
    figures = figures_of(folder, "predict", tracks)
    own = [_interval_table("estimate", estimates)] if estimates else []
    drawn = _side_by_side(
        lambda: Section("Outputs", [_BANDS, *figures.outputs(), *scores]),
        lambda: Section("Inputs", figures.inputs()),
        lambda: _state_section(figures),
    )
    return [
        Section("Notes", [*account_of(study.readings), *study.notes]),
        drawn[0],
        zoom_section(tracks),
        *drawn[1:],
        Section("Estimated from the new data", own),
        Section("Held at their stored values", [quantity_table("name", held)] if held else []),
        study_section(study),
    ]


def simulation_sections(
    study: Study,
    drawn: Sequence[Track],
    own: Sequence[Track],
    facts: Sequence[str | Table],
    folder: Path,
) -> list[Section]:
    """The tracks have the simulated measurements, and the study's `own` if it has any."""
    figures = figures_of(folder, "simulation", drawn)
    beside = figures_of(folder, "simulation-measured", own)
    sections = _side_by_side(
        lambda: Section("Simulated data", [_NOISE_BAND, *figures.outputs()]),
        lambda: Section("The study's own measurements", beside.outputs() if own else []),
        lambda: Section("Inputs", figures.inputs()),
        lambda: Section("States", figures.states()),
    )
    return [*sections, Section("Values", facts), study_section(study)]


def _side_by_side(*draw: Callable[[], Section]) -> list[Section]:
    """Drawing is most of a small fit's time. Forking is safe on Linux with no other thread."""
    processes = None if START_METHOD == "fork" and threading.active_count() == 1 else 1
    with style():
        return list(map_in_processes(lambda part: draw[part](), range(len(draw)), processes))


def _state_section(figures: Figures) -> Section:
    drawn = figures.states()
    return Section("States", [_STATES, *drawn] if drawn else [])


def study_section(study: Study) -> Section:
    return Section("Study", [Listing(study.written)] if study.written else [])


def _remarks(solution: Solution) -> dict[str, str]:
    """What has shaped an estimate, other than the data."""
    problem, remarks = solution.problem, {}
    for name, unknown, value, at_bound in zip(
        problem.names, problem.unknowns, solution.estimates, solution.at_bound, strict=True
    ):
        if at_bound:
            side = "lower" if value - unknown.lower < unknown.upper - value else "upper"
            remarks[name] = f"on its {side} bound"
        elif prior := unknown.prior:
            remarks[name] = str(prior)
    return remarks


def _interval_table(
    title: str, quantities: dict[str, Quantity], remarks: dict[str, str] | None = None
) -> Table:
    table = quantity_table(title, quantities)
    if not remarks:
        return table
    rows = [[*row, remarks.get(row[0], "")] for row in table.rows]
    return Table([*table.header, "remark"], rows, (0, 4))


def _residual_section(estimate: Estimate, figures: Figures) -> Section:
    text = (
        "With the right model and white noise, the residuals show no pattern, "
        "and about 95% of the points and of the bars stay within the shading."
    )
    if estimate.solution.problem.study.model.diffusion:
        text = f"These are the errors of predicting each sample from those before it. {text}"
    problem = estimate.solution.problem
    if problem.samples.side.any() or any(
        likelihood_of(y).counts for y in problem.equations.outputs
    ):
        text += " A count or a censored sample stands for a range, in which it is placed at random."
    residuals = _by_output(estimate.solution.problem, estimate.residuals)
    return Section("Residuals", [text, *figures.residuals(residuals)])


def _by_output(problem: Problem, residuals: Floats) -> Residuals:
    samples, experiments = problem.samples, problem.study.experiments
    split: Residuals = {}
    for position, name in enumerate(problem.study.model.outputs):
        own = np.flatnonzero((samples.output == position) & np.isfinite(residuals))
        runs = np.split(own, np.searchsorted(samples.experiment[own], range(1, len(experiments))))
        split[name] = [
            (experiment.times[samples.row[run]], residuals[run])
            for experiment, run in zip(experiments, runs, strict=True)
        ]
    return split


def _correlation_section(estimate: Estimate, figures: Figures) -> Section:
    stds, table = np.sqrt(estimate.blocks.variances), estimate.solution.problem.estimates
    whole = format_for(table.names) == WHOLE
    free = np.arange(len(stds)) if whole else table.columns[0, table.columns[0] >= 0]
    free = free[(stds[free] > 0) & table.reported[free]]
    if len(free) < 2:
        return Section("Correlations", [])
    covariance = estimate.covariance[np.ix_(free, free)] if whole else estimate.blocks.among(free)
    correlation = covariance / stds[free] / stds[free, None]
    names = [estimate.solution.problem.names[index] for index in free]
    text = "Near 1 or −1, the data fix a combination of two estimates far better than either alone."
    text += "" if whole else " These are the shared estimates and the first experiment's."
    return Section("Correlations", [text, *figures.correlation(names, correlation)])
