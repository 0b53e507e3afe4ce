"""A population's part of a fit: its subjects' effects, their tables, and the usual plots."""

import contextlib
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kktcov.arrays import Floats
from kktcov.errors import ConvergenceError
from kktcov.inference.estimate import Estimate
from kktcov.inference.population import importance_check, subject_effects, typical_subjects
from kktcov.inference.simulation.simulator import Simulator
from kktcov.inference.stored_covariance import covariance_entry, format_for, inverse_entry
from kktcov.inference.tracks import TableColumns, Track
from kktcov.results.report import MISSING, Picture, Section, TextTable, rounded
from kktcov.study import likelihood_of

# The predictive check simulates about this many subjects in all, within these many repetitions.
_SIMULATED, _REPETITIONS = 2400, (20, 200)
_LISTED_SUBJECTS = 50


class Population:
    def __init__(self, estimate: Estimate, tracks: Sequence[Track]) -> None:
        self._estimate, self.tracks = estimate, tracks
        self._problem, self._z = estimate.solution.problem, estimate.solution.z
        self._names = list(self._problem.study.model.random)
        self._effects = subject_effects(self._problem, self._z, estimate.uncertainty.blocks)
        self.check = importance_check(estimate.solution)

    def effect_columns(self) -> TableColumns:
        """The columns of random.csv."""
        subjects = np.array([track.name for track in self.tracks], dtype=object)
        return {
            "experiment": subjects.repeat(len(self._names)),
            "name": np.tile(np.array(self._names, dtype=object), len(subjects)),
            "value": self._effects.values.ravel(),
            "std": self._effects.stds.ravel(),
        }

    @functools.cached_property
    def predictions(self) -> list[dict[str, Floats]]:
        """What each subject would show of each output, if it had no effects of its own."""
        problem = self._problem
        typical, outputs = typical_subjects(problem, self._z), problem.study.model.outputs

        def centre(e: int, name: str) -> Floats:
            with contextlib.suppress(ConvergenceError):
                trace, sigma = problem.observe(typical, e, name)
                return likelihood_of(outputs[name]).centre(trace.value, sigma)
            return np.full(len(problem.study.experiments[e].times), np.nan)

        return [{name: centre(e, name) for name in outputs} for e in range(len(self.tracks))]

    def document(self) -> dict[str, Any]:
        """The `random` entry of fit.json. A known subject is predicted from `standard`."""
        estimate, names = self._estimate, self._problem.names
        covariance = covariance_entry(
            names, lambda: estimate.uncertainty.covariance, lambda: estimate.uncertainty.blocks
        )
        if estimate.solution.flat.any():
            covariance |= inverse_entry(names, estimate.uncertainty.generalised_inverse())
        values, stds = estimate.solution.estimates, np.sqrt(estimate.uncertainty.blocks.variances)
        standard = np.flatnonzero(~self._problem.estimates.reported)
        return {
            "shrinkage": dict(zip(self._names, self._effects.shrinkage.tolist(), strict=True)),
            "importance_sampling": self.check,
            "standard": {names[i]: {"value": values[i], "std": stds[i]} for i in standard},
            "format": format_for(names),
            "covariance": covariance,
        }

    def shrinkage_table(self) -> TextTable:
        shares = zip(self._names, self._effects.shrinkage, strict=True)
        rows = [[name, f"{share:.0%}" if np.isfinite(share) else MISSING] for name, share in shares]
        return TextTable(["random effect", "shrinkage"], rows)

    def section(self, folder: Path) -> Section:
        from kktcov.results import population_figures as figures

        effects, problem = self._effects, self._problem
        rows = [
            [track.name, *(" ± ".join(rounded(*pair)) for pair in zip(values, stds, strict=True))]
            for track, values, stds in zip(self.tracks, effects.values, effects.stds, strict=True)
        ]
        parts: list[str | TextTable | Picture] = [
            "Where a subject's data say little, its estimated effects shrink towards zero. Above "
            "about 30%, neither they nor the individual predictions show much of the subjects.",
            self.shrinkage_table(),
            *figures.draw_effects(self._names, effects, folder),
            "The measurements against the prediction for a typical subject, and for their own. "
            "Both clouds should follow the diagonal.",
            *figures.draw_predictions(self.tracks, self.predictions, folder),
            "A visual predictive check. The lines are the measurements' 10th, 50th and 90th "
            "percentiles. Each band holds the same percentile in 95% of the studies simulated "
            "with new subjects.",
            *figures.draw_predictive_check(problem, self._repetitions(), folder),
            TextTable(["subject", *self._names], rows[:_LISTED_SUBJECTS]),
            *(["random.csv has all the subjects."] if len(rows) > _LISTED_SUBJECTS else []),
        ]
        if self.check:
            parts.append(
                f"Importance sampling moves the log-likelihood by {self.check.log_likelihood:+.2f}"
                f" ± {self.check.log_likelihood_error:.2f}, and no estimate by more than "
                f"{max(map(abs, self.check.shifts.values()), default=0):.2f} standard deviations."
            )
        return Section("Population", parts)

    def _repetitions(self) -> Floats:
        """The samples of studies like this one, a row for each that could be simulated."""
        problem, rows = self._problem, []
        truth = dict(zip(problem.names, self._z.tolist(), strict=False))
        with contextlib.suppress(ConvergenceError):
            simulator = Simulator(problem, truth, strict=False)
            for index in range(int(np.clip(_SIMULATED // len(self.tracks), *_REPETITIONS))):
                with contextlib.suppress(ConvergenceError):
                    rows.append(simulator.realise(0, index).problem.samples.value)
        return np.array(rows).reshape(len(rows), len(problem.samples))
