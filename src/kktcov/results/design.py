"""What `kktcov.design` returns."""

import math
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from kktcov.errors import Caveat, InputError
from kktcov.inference.design.choice import Best, planned_times
from kktcov.inference.design.information import Knowledge, PlanPrecision
from kktcov.inference.design.plan_file import plan_table
from kktcov.results.report import Report, Section, TextTable, significant, write_csv, write_latex
from kktcov.results.result import Frame, Headlines, Result, frame
from kktcov.study import Study
from kktcov.words import counted, in_words

# A plan is fragile if it loses by over a per cent in more than this share of the trials.
_LOSS, _FRAGILE = 0.99, 0.2
_LISTED_TIMES = 12


def _undetermined(precision: PlanPrecision) -> list[str]:
    return [name for name, std in precision.stds.items() if math.isnan(std)]


class Design(Result):
    """`planned` and `best` are as in design.json, `estimates` has their stds side by side, and
    `plan` is plan.csv.
    """

    study: Study
    unreadable: str | None = None  # why the study would not read its plan back
    FILES = ("design.json", "plan.csv", "design.tex", "design.html", "figures/design-*")
    _HEADLINES = Headlines(
        green="The plan determines every estimate, if the guesses and the noise are about right",
        amber="Read the warnings before you run this plan",
        red="The fit that this plan builds on is in doubt",
    )

    def __init__(
        self, known: Knowledge, planned: PlanPrecision, best: Best | None, warnings: list[Caveat]
    ) -> None:
        self.study, self._known = planned.plan, known
        self._planned, self._best = planned, best
        self._precisions = {"planned": planned} | ({"best": best.precision} if best else {})
        self._final = best.precision if best else planned
        self.warnings = [*warnings, *self._own_warnings()]

    @cached_property
    def planned(self) -> dict[str, Any]:
        """`times`, and `std` by name, which is NaN for what the plan leaves undetermined."""
        return {"times": planned_times(self._planned).tolist(), "std": self._stds(self._planned)}

    @cached_property
    def best(self) -> dict[str, Any] | None:
        """`times`, `std`, `constants`, `inputs`, `criterion` and `gain`, or None if not chosen."""
        if (best := self._best) is None:
            return None
        return {
            "times": best.times.tolist(),
            "std": self._stds(best.precision),
            "constants": best.constants,
            "inputs": {
                name: {"times": starts.tolist(), "values": values.tolist()}
                for name, (starts, values) in best.levels.items()
            },
            "criterion": best.criterion,
            "gain": best.gain if self._is_comparable else math.inf,
            "gain_at_other_guesses": best.gains.tolist() if self._is_comparable else [],
        }

    @cached_property
    def estimates(self) -> Frame:
        """Each name has its assumed `value`, and its std under the `planned` and `best` plans."""
        stds = {title: self._stds(precision) for title, precision in self._precisions.items()}
        return frame({"value": self._final.values, **stds}).rename_axis("name")

    @cached_property
    def plan(self) -> Frame:
        """The best plan, or else the given one, with the expected value in each cell to measure."""
        if self.unreadable:
            raise InputError(f"the plan makes no table for this study: {self.unreadable}")
        return frame(plan_table(self._final.problem, self._known.values))

    def _document(self) -> dict[str, Any]:
        return {
            "study": self.study.title,
            "values": self._final.values,
            "planned": self.planned,
            **({"best": self.best} if self.best else {}),
            **self._judgement(),
            "notes": self._notes(),
        }

    def _write_tables(self, folder: Path) -> None:
        if not self.unreadable:
            plan = plan_table(self._final.problem, self._known.values)
            write_csv(folder / "plan.csv", plan, self.study.columns.encoding)
        write_latex(folder / "design.tex", self._table())

    def _report(self, folder: Path) -> Report:
        from kktcov.results.design_figures import draw_gains, draw_plans

        legend = "The model at the assumed values. Dots are samples."
        gains = self._best.gains if self._best and self._is_comparable else np.empty(0)
        sections = [
            Section("Expected standard deviations", self._summary()[1:]),
            Section("Notes", self._notes()),
            Section(
                "The plans", [legend, *draw_plans(self._precisions, self._known.values, folder)]
            ),
            Section("The gain when the guesses are off", draw_gains(gains, folder)),
        ]
        return Report(self.study.title, "A plan by kktcov", sections)

    @property
    def _is_comparable(self) -> bool:
        """A ratio says nothing where the given plan's variance does not exist."""
        assert self._best
        names = (
            set(self._known.names) if self._best.criterion in ("D", "A") else {self._best.criterion}
        )
        return names.isdisjoint(set(_undetermined(self._planned)) - set(_undetermined(self._final)))

    def _stds(self, precision: PlanPrecision) -> dict[str, float]:
        """An estimate that is held on its bound has none."""
        return {name: std or math.nan for name, std in precision.stds.items()}

    def _own_warnings(self) -> list[Caveat]:
        warnings = []
        for title, precision in self._precisions.items():
            if names := _undetermined(precision):
                message = (
                    f"The {title} experiment does not determine {in_words(names)}. Measure more or "
                    "at other times, vary a constant or an input, or fix one of them."
                )
                warnings.append(Caveat("not_identifiable", names, message))
        losses = self._best.gains < _LOSS if self._best and self._best.gain > 1 else np.empty(0)
        if losses.sum() > _FRAGILE * len(losses):
            message = (
                f"With other guesses, the best plan loses to the given one in {losses.sum()} "
                f"of {len(losses)} trials."
            )
            warnings.append(Caveat("fragile_plan", [], message))
        return warnings

    def _notes(self) -> Sequence[str]:
        notes, options = list(self.study.notes), self.study.design
        notes += [f"There is no plan.csv: {self.unreadable}."] if self.unreadable else []
        start = max(experiment.start for experiment in self.study.experiments)
        if options and options.between and options.between[0] < start:
            notes.append(f"No sample can precede the start, at {start:.15g}; `start` moves that.")
        return notes

    def _table(self) -> TextTable:
        columns = [self._stds(precision) for precision in self._precisions.values()]
        rows = [
            [name, significant(value, 4), *(significant(stds[name]) for stds in columns)]
            for name, value in self._final.values.items()
        ]
        return TextTable(
            ["quantity", "assumed", *(f"std, {title}" for title in self._precisions)], rows
        )

    def _summary(self) -> list[str | TextTable]:
        extent = counted(len(self._planned.problem.samples), "planned measurement")
        parts: list[str | TextTable] = [
            f"Design of {self.study.title}, with {extent}",
            self._table(),
        ]
        return parts + (_describe(self._best, self._is_comparable) if self._best else [])


def _describe(best: Best, is_comparable: bool) -> list[str | TextTable]:
    times, counts = np.unique(best.times, return_counts=True)
    listed = [
        significant(t, 4) + f" (×{n})" * (n > 1)
        for t, n in zip(times, counts.tolist(), strict=True)
    ]
    shown = ", ".join(listed[:_LISTED_TIMES]) + ", ..." * (len(listed) > _LISTED_TIMES)
    rows = [["times", shown], *([name, significant(v, 4)] for name, v in best.constants.items())]
    for name, (_, values) in best.levels.items():
        rows.append([name, ", ".join(significant(value, 4) for value in values)])
    what = f"the {best.criterion} criterion" if best.criterion in ("D", "A") else best.criterion
    text = f"For {what}, the best plan determines what the given one does not."
    if is_comparable:
        text = f"For {what}, the best plan divides the variance by {significant(best.gain)}."
        if best.gain < _LOSS:
            text += " The given plan does better, by more samples or wider settings than allowed."
        elif len(best.gains):
            low, middle, high = map(significant, np.quantile(best.gains, [0.1, 0.5, 0.9]))
            text += (
                f" With other guesses that is {middle}, and {low} to {high} in 80% of the trials."
            )
    return [TextTable(["chosen", "best plan"], rows, (0, 1)), text]
