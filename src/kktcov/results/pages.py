"""The sections that make up the report of a fit, a prediction or a simulation."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.ticker import MaxNLocator

from kktcov.engines import Solution
from kktcov.inference.derived import Quantity
from kktcov.inference.estimate import Estimate
from kktcov.inference.stored_covariance import WHOLE, format_for
from kktcov.inference.tracks import Track
from kktcov.processes import can_fork, map_in_processes
from kktcov.results.base import quantity_table
from kktcov.results.conditions import ConditionFigures
from kktcov.results.figures import Figures
from kktcov.results.report import Picture, Section, TextTable
from kktcov.results.report.panels import draw_points, panel_grid, save_picture
from kktcov.results.report.style import BLUE, GREY
from kktcov.search.summary import Summary
from kktcov.study import likelihood_of
from kktcov.words import counted

BANDS = (
    "The darker band holds the true output with 95% confidence. "
    "The lighter one adds the noise, so 95% of the measurements should lie in it."
)
NOISE_BAND = "The line is the model, and its noise keeps 95% of the measurements in the band."
_STATES = "Each band holds the state with 95% confidence, the parameters' uncertainty included."


def side_by_side(*draw: Callable[[], Section]) -> list[Section]:
    """Make the sections in several processes, since drawing is most of a small fit's time."""
    processes = None if can_fork() else 1
    return list(map_in_processes(lambda part: draw[part](), range(len(draw)), processes))


def state_section(figures: Figures) -> Section:
    drawn = figures.states()
    return Section("States", [_STATES, *drawn] if drawn else [])


def estimate_table(solution: Solution, estimates: dict[str, Quantity]) -> TextTable:
    """A further column names what has shaped an estimate, other than the data."""
    problem, table, remarks = solution.problem, quantity_table("estimate", estimates), {}
    for name, unknown, value, at_bound in zip(
        problem.names, problem.unknowns, solution.estimates, solution.at_bound, strict=True
    ):
        if at_bound:
            side = "lower" if value - unknown.lower < unknown.upper - value else "upper"
            remarks[name] = f"on its {side} bound"
        elif prior := unknown.prior:
            remarks[name] = str(prior)
    rows = [[*row, remarks.get(row[0], "")] for row in table.rows]
    return TextTable([*table.header, "remark"], rows, (0, 4)) if remarks else table


def residual_section(estimate: Estimate, figures: Figures) -> Section:
    text = (
        "With the right model and white noise, the residuals show no pattern, "
        "and about 95% of the points and of the bars stay within the shading."
    )
    problem = estimate.solution.problem
    samples, study, times = problem.samples, problem.study, problem.samples.times(problem.study)
    if study.model.diffusion:
        text = f"These are the errors of predicting each sample from those before it. {text}"
    if samples.side.any() or any(likelihood_of(y).counts for y in problem.equations.outputs):
        text += " A count or a censored sample stands for a range, in which it is placed at random."
    residuals, later = {}, range(1, len(study.experiments))
    for position, name in enumerate(study.model.outputs):
        own = np.flatnonzero((samples.output == position) & np.isfinite(estimate.residuals))
        runs = np.split(own, np.searchsorted(samples.experiment[own], later))
        residuals[name] = [(times[run], estimate.residuals[run]) for run in runs]
    return Section("Residuals", [text, *figures.residuals(residuals)])


def correlation_section(estimate: Estimate, figures: Figures) -> Section:
    uncertainty, table = estimate.uncertainty, estimate.solution.problem.estimates
    stds = np.sqrt(uncertainty.blocks.variances)
    whole = format_for(table.names) == WHOLE
    free = np.arange(len(stds)) if whole else table.columns[0, table.columns[0] >= 0]
    free = free[(stds[free] > 0) & table.reported[free]]
    if len(free) < 2:
        return Section("Correlations", [])
    block = uncertainty.covariance[np.ix_(free, free)] if whole else uncertainty.blocks.among(free)
    correlation = block / stds[free] / stds[free, None]
    names = [table.names[index] for index in free]
    text = "Near 1 or −1, the data fix a combination of two estimates far better than either alone."
    text += "" if whole else " These are the shared estimates and the first experiment's."
    return Section("Correlations", [text, *figures.correlation(names, correlation)])


def search_section(search: Summary, folder: Path) -> Section:
    """Say where the starts ended, the best first. A single start needs no plot."""
    if search.starts < 2:
        return Section("Search", [])
    best, *others = search.optima
    elsewhere = sum(level.hits for level in others)
    failed = search.starts - best.hits - elsewhere
    text = f"Of {counted(search.starts, 'start')}, {best.hits} ended at the reported optimum"
    text += f", {elsewhere} elsewhere" * (elsewhere > 0) + f", and {failed} at none" * (failed > 0)
    text += ". Each level below is an optimum. A long first one is evidence that none is better."
    return Section("Search", [text, _waterfall(search, folder / "fit-starts")])


def _waterfall(search: Summary, stem: Path) -> Picture:
    best = search.optima[0]
    gaps = [max(best.log_likelihood - level.log_likelihood, 0) for level in search.optima]
    hits = [level.hits for level in search.optima]
    gap = np.repeat(gaps, hits)
    gap[best.hits :].sort()
    rank = np.arange(1.0, len(gap) + 1)
    figure, (axes,) = panel_grid(1, height=1.9)
    axes.plot(rank, gap, color=GREY, linewidth=0.6, drawstyle="steps-mid")
    draw_points(axes, rank[best.hits :], gap[best.hits :], GREY)
    draw_points(axes, rank[: best.hits], gap[: best.hits], BLUE)
    # Differences under one matter little, and those of poor optima run to thousands.
    axes.set_yscale("symlog", linthresh=1, linscale=0.6)
    axes.set(xlim=(0.5, len(gap) + 0.5), ylim=(-0.3, max(10, 2 * gap.max())))
    axes.set(xlabel="converged starts, in order", ylabel="log-likelihood lost")
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))
    return save_picture(figure, stem, "How far each start ended below the reported optimum")


def figures_of(folder: Path, prefix: str, tracks: Sequence[Track]) -> Figures:
    kind = ConditionFigures if tracks and tracks[0].problem.study.exchange else Figures
    return kind(folder, prefix, tracks)
