"""The default covariance: the inverse Hessian, but for what the residuals show."""

import contextlib
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from kktcov.arrays import Floats
from kktcov.arrow import CovarianceBlocks, Inverse
from kktcov.engines import Solution
from kktcov.engines.laplace.solution import MarginalSolution
from kktcov.errors import ConvergenceError
from kktcov.inference.errorbars.bias import with_bias
from kktcov.inference.errorbars.components import by_component
from kktcov.inference.errorbars.curves import spread_by_curve
from kktcov.inference.errorbars.evidence import evidence_of, owners_of
from kktcov.inference.errorbars.innovations import Influence
from kktcov.inference.errorbars.noise_model import fit_noise
from kktcov.inference.errorbars.spread import Spread, spread_of
from kktcov.inference.errorbars.subjects import with_subjects
from kktcov.inference.errorbars.uncertainty import Uncertainty
from kktcov.inference.intervals.ends import Intervals
from kktcov.inference.intervals.freedom import VarianceFactors
from kktcov.inference.tracks import IntervalWidth, NoiseSizes

# A change to the variances, and to the noise's, by less than this factor is no change.
_IMMATERIAL = 1.1
_BAND_SAMPLES, _KNOTS = 40, 9
_FEWEST_DOF = 2.0  # of a sigma, under which χ² would put its whole interval far above its value


def auto(solution: Solution) -> Uncertainty:
    plain, problem = Uncertainty(solution), solution.problem
    if not (len(problem.samples) and np.any((plain.estimate_variances() > 0) | solution.at_bound)):
        return plain
    with np.errstate(all="ignore"):
        moves, n_own = solution.directions_by_experiment()
        influence, spread = None, None
        is_population, is_noisy = bool(problem.study.model.random), bool(problem.equations.noisy)
        if not (is_population and is_noisy):
            influence = Influence(solution, moves)
            evidence = evidence_of(problem, influence, plain.intervals.freedom, n_own)
            noise, stretches = fit_noise(evidence, not is_population), influence.channels[1][0]
            if not (spread := spread_by_curve(evidence, noise, stretches)):
                spread = spread_of(evidence, noise, stretches)
                if spread and not is_noisy:
                    spread = by_component(spread, evidence, noise)
            if is_noisy and moves[:, n_own:].any():
                spread = with_bias(spread, influence, evidence, noise)
        if is_population and isinstance(solution, MarginalSolution):
            with contextlib.suppress(ConvergenceError):
                spread = with_subjects(spread, solution, moves, n_own)
    if spread is None:
        return plain
    found = Allowing(plain, spread, moves, influence)
    changes = np.r_[found.factors[found.factors > 0], found.typical, spread.sizes] ** 2
    return found if max(changes.max(), 1 / changes.min()) > _IMMATERIAL else plain


class Allowing(Uncertainty):
    """The covariance along the `moves` is the spread's.

    What they leave out, such as an SDE's path given the parameters, grows with the noise's size.
    """

    def __init__(
        self, plain: Uncertainty, spread: Spread, moves: Floats, influence: Influence | None
    ) -> None:
        super().__init__(solution := plain.solution)
        self.plain, self.spread, self.moves, self.influence = plain, spread, moves, influence
        self.allows_for, model = spread.parts, solution.problem.study.model
        self._is_whole = not (model.diffusion or model.random or solution.flat.any())
        self._level = 1.0 if self._is_whole else max(float(np.mean(spread.sizes**2)), 1.0)
        self._excess = spread.gram.plus_identity(-self._level)
        self.rows, self.owners = moves[: len(solution.held)], owners_of(solution.problem)

    @cached_property
    def taken_up(self) -> Floats:
        """How far each of an experiment's effects moves each of its own estimates."""
        n_own = self.rows.shape[1] - len(self.spread.effects)
        is_own = (
            self.rows[:, :n_own].any(axis=1) & ~self.plain.intervals.freedom.grouping.sets_noise
        )
        return is_own[:, None] * (self.rows[:, n_own:] @ self.spread.effects)

    def _beyond_plain(self) -> Floats:
        within = (self.taken_up @ self.taken_up.T) * (self.owners[:, None] == self.owners)
        return self._excess.between(self.rows, self.owners) + within

    @cached_property
    def factors(self) -> Floats:
        """Each standard deviation over the inverse Hessian's, and NaN where there is none."""
        with np.errstate(all="ignore"):
            return np.sqrt(self.estimate_variances() / self.plain.estimate_variances())

    @cached_property
    def typical(self) -> float:
        """The factor for an estimate that has none: the largest, or else that of a mean."""
        others = self.factors[~self.plain.intervals.freedom.grouping.sets_noise]
        return float(np.nanmax(others)) if (others > 0).any() else self.spread.of_mean

    @cached_property
    def intervals(self) -> Intervals:
        return _WidenedIntervals(self)

    @cached_property
    def covariance(self) -> Floats:
        found = self._level * self.plain.covariance + self._beyond_plain()
        return (found + found.T) / 2

    @cached_property
    def blocks(self) -> CovarianceBlocks:
        plain = self.plain.blocks
        rows, own = (np.pad(x, [(0, 1), (0, 0)])[plain.columns] for x in (self.rows, self.taken_up))
        beyond = rows @ self._excess.blocks() @ rows.mT + own @ own.mT
        return replace(plain, blocks=self._level * plain.blocks + beyond)

    def estimate_variances(self) -> Floats:
        return self._variances

    @cached_property
    def _variances(self) -> Floats:
        beyond = self._excess.forms(self.rows, self.owners) + np.sum(self.taken_up**2, axis=1)
        return self._level * self.plain.estimate_variances() + beyond

    def variances(self, gradients: csr_array, experiment: int = 0) -> Floats:
        along = gradients @ self.moves
        corrected = self.spread.gram.forms(along, experiment)
        if self.taken_up.any():
            # With estimates of its own, a curve is that experiment's, and lacks its effects.
            effects = self.spread.effects
            corrected += np.sum((along[:, -len(effects) :] @ effects) ** 2, axis=1)
        if self._is_whole:
            return corrected
        rest = self.solution.variances(gradients) - np.sum(along**2, axis=1)
        return corrected + self._level * np.maximum(rest, 0.0)

    def generalised_inverse(self) -> Inverse:
        inverse = self.solution.inverse
        whole = self._level * inverse.among() + self._beyond_plain()
        return replace(inverse, root=Inverse.of(whole).root)


class _WidenedIntervals(Intervals):
    """The degrees of freedom are the fewer of the stated noise's and the noise model's."""

    def __init__(self, uncertainty: Allowing) -> None:
        super().__init__(uncertainty.solution, uncertainty.estimate_variances())
        self._uncertainty, self._spread = uncertainty, uncertainty.spread
        self.freedom, self.widening = uncertainty.plain.intervals.freedom, uncertainty.typical

    @cached_property
    def factors(self) -> VarianceFactors:
        (inflation, dof), own = self.freedom.of_estimates(), self._uncertainty
        modelled = self._spread.gram.forms(own.rows, own.owners) + np.sum(own.taken_up**2, axis=1)
        rest = np.nan_to_num(self.variances - modelled)
        return VarianceFactors(
            inflation, np.minimum(dof, self._spread.dof(own.rows, own.owners, rest))
        )

    @cached_property
    def unconfined(self) -> Floats:
        return self._unconfined(1.0)

    def factors_of(self, experiment: int, gradient: Floats) -> VarianceFactors:
        inflation, dof = super().factors_of(experiment, gradient)
        columns = self.solution.problem.estimates.columns[experiment]
        along = gradient * (columns >= 0) @ self._uncertainty.rows[columns]
        return VarianceFactors(
            inflation, np.minimum(dof, self._spread.dof(along[None], experiment))
        )

    def _bands(self) -> list[dict[str, IntervalWidth]]:
        problem, influence = self.solution.problem, self._uncertainty.influence
        samples, factors, bands = problem.samples, self.freedom.of_bands(), super()._bands()
        times, in_band = samples.times(problem.study), self._uncertainty.taken_up.any()
        noise = np.sqrt(self._spread.sizes**2 - in_band * self._spread.extra)
        for output, name in enumerate(problem.study.model.outputs):
            own = np.flatnonzero(samples.output == output)
            dof = np.median(self.factors.dof)
            if influence and len(some := own[:: len(own) // _BAND_SAMPLES + 1]):
                weights = influence.channels[0][0][some]
                dof = np.median(self._spread.dof(weights, samples.experiment[some]))
            g = self.freedom.grouping.of_output[output]
            values = VarianceFactors(factors.inflation[:, g], np.minimum(factors.dof[:, g], dof))
            runs = np.split(own, np.searchsorted(samples.experiment[own], range(1, len(bands))))
            for widths, value, run in zip(bands, values.half_width.tolist(), runs, strict=True):
                sizes = noise[run]
                is_stated = np.all(sizes == 1)
                by_time = None if is_stated else NoiseSizes(times[run], sizes)
                widths[name] = widths[name]._replace(value=value, sizes=by_time)
        return bands

    def later_bands(self) -> dict[str, IntervalWidth]:
        """Another record's noise has the size that this one's had at the same signal."""
        problem, influence, found = self.solution.problem, self._uncertainty.influence, {}
        for output, (name, width) in enumerate(super().later_bands().items()):
            own = np.flatnonzero(problem.samples.output == output)
            found[name] = width._replace(sizes=None)
            if influence and np.any((sizes := self._spread.sizes[own]) != 1):
                signal = abs(influence.values[own])
                parts = np.array_split(np.argsort(signal), min(_KNOTS, len(own)))
                parts = [parts[0][:1], *parts, parts[-1][-1:]]
                table = [(signal[part].mean(), np.mean(sizes[part] ** 2) ** 0.5) for part in parts]
                knots, factors = np.transpose(table)
                found[name] = width._replace(sizes=NoiseSizes(knots, factors, by_signal=True))
        return found

    def _noise_ends(self, group: int) -> Floats:
        """How much a fit has absorbed is too uncertain to rule out the noise that it shows."""
        ends, plain = (
            super()._noise_ends(group),
            self._uncertainty.plain.intervals._noise_ends(group),
        )
        scale = self.freedom.grouping.groups[group].scale
        low = 0 if scale and scale.power > 0 else 1
        ends[low] = np.minimum(ends[low], plain[low].clip(0))
        return ends

    def _noise_counts(self, group: int) -> tuple[Floats, Floats]:
        """Correlated samples count as fewer, and the fit takes up more of their noise."""
        count, dof = super()._noise_counts(group)
        which = self.solution.problem.estimates.columns[
            :, self.freedom.grouping.groups[group].columns
        ]
        fewer = count / np.nan_to_num(self._uncertainty.factors[which[:, 0]], nan=1.0) ** 2
        share = np.divide(dof, count, out=np.ones_like(fewer), where=(count > 0) & (count < np.inf))
        own = self.freedom.grouping.of_sample == group
        absorbed = self._spread.absorbed if own.any() else 1.0
        left = np.maximum(1 - absorbed * (1 - share), share / 4)
        if self.solution.problem.study.model.random and own.any():
            # The effects take up a slow noise, which the restricted likelihood has put back.
            left = np.minimum(left, 1 / np.mean(self._spread.sizes[own] ** 2))
        fewer = np.maximum(fewer, np.minimum(dof, _FEWEST_DOF) / left)
        return fewer, fewer * left
