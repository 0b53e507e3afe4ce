"""The plans on the model's curves, and the spread of the gain."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from kktcov.arrays import Floats
from kktcov.engines import Problem
from kktcov.inference.design.choice import DOUBT
from kktcov.inference.design.information import PlanPrecision, expected_measurements, plan_problem
from kktcov.inference.design.plans import with_times
from kktcov.results.figures import HOLD_STYLES
from kktcov.results.report import Picture
from kktcov.results.report.panels import draw_each, draw_line, label, panel_grid, save_picture
from kktcov.results.report.style import BLUE, GREY, INK

_COLOURS = {"planned": GREY, "best": BLUE}
_POINTS, _MOST_EXPERIMENTS = 300, 12


def draw_plans(
    precisions: Mapping[str, PlanPrecision], values: Floats, folder: Path
) -> list[Picture]:
    study = precisions["planned"].plan
    outputs, inputs = list(study.model.outputs), list(study.model.inputs)
    series = {
        title: [
            (problem, expected_measurements(problem, values))
            for problem in (_dense(precision), precision.problem)
        ]
        for title, precision in precisions.items()
    }

    def draw(axes: Axes, position: int) -> None:
        for title, (curve, dots) in series.items():
            colour = _COLOURS[title]
            for e, experiment in enumerate(dots[0].study.experiments[:_MOST_EXPERIMENTS]):
                if position < len(outputs):
                    draw_line(axes, *_series(*curve, e, position), color=colour)
                    size, name = 4 + (title == "best"), title * (e == 0)
                    times, expected = _series(*dots, e, position)
                    axes.plot(times, expected, "o", color=colour, ms=size, label=name)
                else:
                    name = inputs[position - len(outputs)]
                    held = HOLD_STYLES[study.model.inputs[name]]
                    axes.plot(experiment.times, experiment.inputs[name], color=colour, ds=held)
        if position == 0:
            axes.legend()
        axes.set_title(label([*outputs, *inputs][position], 30), y=1)
        axes.set_xlabel(label(study.time_label, 30))

    return draw_each([*outputs, *inputs], draw, folder / "design-plan", "The plans", 2)


def _dense(precision: PlanPrecision) -> Problem:
    """A model whose rows are its steps has no values between them."""
    model, experiments = precision.plan.model, precision.plan.experiments
    if model.discrete or any(output.increment for output in model.outputs.values()):
        return precision.problem
    ends = max(e.start for e in experiments), max(e.times[-1] for e in experiments)
    return plan_problem(with_times(precision.plan, np.linspace(*ends, _POINTS)), 1)


def _series(
    problem: Problem, values: Floats, experiment: int, output: int
) -> tuple[Floats, Floats]:
    own = (problem.samples.experiment == experiment) & (problem.samples.output == output)
    return problem.samples.times(problem.study)[own], values[own]


def draw_gains(gains: Floats, folder: Path) -> list[str | Picture]:
    if not len(gains):
        return []
    figure, (axes,) = panel_grid(1, height=2.0)
    axes.plot(np.sort(gains), np.arange(1, len(gains) + 1) / len(gains), "o-", color=BLUE)
    axes.axvline(1, color=INK, linewidth=0.6)
    if gains.max() > 20 * min(gains.min(), 1):
        axes.set_xscale("log")
    axes.set(xlabel="variance of the given plan over the best one's", ylabel="share of trials")
    text = (
        "Each trial draws the estimates from the earlier fit or their priors, and multiplies any "
        f"other by a random factor of about {DOUBT}. Left of the line, the given plan does better."
    )
    description = "The distribution of the gain over the trials"
    return [text, save_picture(figure, folder / "design-gain", description)]
