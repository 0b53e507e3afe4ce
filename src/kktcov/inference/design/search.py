"""The best plan: sample times by exchange among candidates, and settings by a quasi-Newton method.

The two take turns from each start. The candidates are first a grid, which finds the right hills,
and then ever closer neighbours of the chosen times.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.engines import Problem
from kktcov.errors import ConvergenceError, InputError
from kktcov.inference.design import plans
from kktcov.inference.design.criteria import Criterion
from kktcov.inference.design.descent import descend
from kktcov.inference.design.information import (
    COARSE,
    MOST_NUMBERS,
    ROUGH_TOLERANCE,
    Knowledge,
    Readings,
    plan_problem,
    readings,
    readings_at,
    summed,
    weights_of,
)
from kktcov.study import Study
from kktcov.study.study import DesignOptions

MOST_ESTIMATES = 100
# The grid has so many even times, and so many that close in on its first, where fast modes show.
_EVEN, _EARLY, _EARLIEST = 120, 40, 1e-5
# Neighbours lie at these multiples of a spacing, which shrinks to this share of the time elapsed.
_NEIGHBOURS, _FINEST = np.arange(-4, 5), 2e-4
# A turn that lowers the loss by less is the last. That is a two-hundredth of a per cent of a std.
_NO_GAIN, _MOST_TURNS = 1e-4, 30
_DIFFERENCE = 1e-6


class Choice(NamedTuple):
    """`shares` place each setting between the ends of its range. No `times` keeps the plan's."""

    loss: float
    times: Floats | None
    shares: Floats


class PlanSearch:
    """The settings are the chosen constants, and then each chosen input's levels."""

    def __init__(
        self, plan: Study, options: DesignOptions, known: Knowledge, criterion: Criterion
    ) -> None:
        if len(known.names) > MOST_ESTIMATES:
            raise InputError(
                f"plans are chosen for up to {MOST_ESTIMATES} estimates, not {len(known.names):,}"
            )
        self._plan, self._options, self._known, self._criterion = plan, options, known, criterion
        start = max(experiment.start for experiment in plan.experiments)
        low, high = options.between or (start, max(record.times[-1] for record in plan.experiments))
        self.between = max(low, start), high
        if high <= start:
            raise InputError(f"design: there is no time to plan after the start, at {start:.15g}")
        self._starts = {
            name: np.linspace(start, high, segments + 1)[:-1]
            for name, (_, _, segments) in options.inputs.items()
        }
        ranges = [*options.constants.values()]
        ranges += [(a, b) for a, b, segments in options.inputs.values() for _ in range(segments)]
        self._lower, self._upper = np.reshape(ranges, (-1, 2)).T
        self._had = known.information[np.ix_(criterion.free, criterion.free)]
        self._problems: dict[bytes, Problem] = {}

    def best(self, starts: int, seed: int, tick: Callable[[], object]) -> Choice:
        """Only the best start's times are refined."""
        rng, count, found = np.random.default_rng(seed), self._options.samples, []
        low, high = self.between
        early = low + (high - low) * np.geomspace(_EARLIEST, 1 / 8, _EARLY)
        grid = np.union1d(np.linspace(low, high, _EVEN + 1), early)
        failure = ConvergenceError("no plan that was tried has a finite information")
        shares = np.vstack([self._given_shares(), rng.random((starts - 1, len(self._lower)))])
        if count:
            even = np.searchsorted(grid, np.linspace(low, high, count + 1)[1:])
            for start, own in enumerate(shares):
                times = rng.choice(grid, count) if start else grid[even.clip(max=len(grid) - 1)]
                try:
                    first = Choice(np.inf, times, own)
                    found.append(self._in_turns(first, lambda choice: self._exchange(choice, grid)))
                except ConvergenceError as error:
                    failure = error
                tick()
        else:
            found = self._tune(None, shares)
        if not (found := [choice for choice in found if choice.loss < np.inf]):
            raise failure
        best = min(found, key=lambda choice: choice.loss)
        if count:
            with contextlib.suppress(ConvergenceError):
                best = self._in_turns(best, lambda choice: self._refine(choice, grid))
        return best

    def settings(self, choice: Choice) -> tuple[dict[str, float], plans.Levels]:
        values, constants = self._values(choice.shares), self._options.constants
        ends = np.cumsum([len(constants), *map(len, self._starts.values())])
        first, *levels = np.split(values, ends[:-1])
        pairs = zip(self._starts.items(), levels, strict=True)
        chosen = dict(zip(constants, first.tolist(), strict=True))
        return chosen, {name: (starts, own) for (name, starts), own in pairs}

    def plan_of(self, choice: Choice) -> Study:
        return plans.with_settings(self._timed(choice.times), *self.settings(choice))

    def _in_turns(self, choice: Choice, choose_times: Callable[[Choice], Choice]) -> Choice:
        for _ in range(_MOST_TURNS if len(choice.shares) else 1):
            earlier, choice = choice.loss, choose_times(choice)
            if len(choice.shares):
                (choice,) = self._tune(choice.times, choice.shares[None])
            if not choice.loss < earlier - _NO_GAIN:
                break
        return choice

    def _exchange(self, choice: Choice, candidates: Floats) -> Choice:
        """Move one sample at a time to its best candidate, until none moves."""
        assert choice.times is not None
        problem = self._problem(candidates)
        z, estimates, _ = self._point(problem, choice.shares)
        found, samples = readings(problem, z), problem.samples
        slopes, each = found.slopes[:, :, estimates], np.zeros((len(candidates), *self._had.shape))
        places = np.searchsorted(candidates, samples.times(problem.study))
        with np.errstate(all="ignore"):
            np.add.at(each, places, slopes.mT @ found.weights @ slopes)
        usable = np.flatnonzero(np.isfinite(each).all(axis=(1, 2)))
        if not len(usable):
            raise ConvergenceError("the model's noise is undefined at every time that was tried")
        candidates, each = candidates[usable], each[usable]
        chosen = np.searchsorted(candidates, choice.times).clip(max=len(usable) - 1)
        loss = np.inf
        for _ in range(_MOST_TURNS):
            earlier, settled = loss, set[int]()
            for slot, place in enumerate(chosen.tolist()):
                if place not in settled:
                    others = self._had + each[np.delete(chosen, slot)].sum(axis=0)
                    losses = self._criterion.loss(others + each)
                    if losses.min() < losses[place] - 1e-12:
                        chosen[slot], settled = losses.argmin(), set()
                    else:
                        settled.add(place)
                    loss = float(losses[chosen[slot]])
            if not loss < earlier - 1e-12:
                break
        return Choice(loss, np.sort(candidates[chosen]), choice.shares)

    def _refine(self, choice: Choice, grid: Floats) -> Choice:
        assert choice.times is not None
        low, high = self.between
        spacing = 1 / 4
        for _ in range(_MOST_TURNS):
            assert choice.times is not None
            times, earlier = np.unique(choice.times), choice.loss
            gaps = np.interp(times, grid, np.gradient(grid))
            near = times[:, None] + spacing * gaps[:, None] * _NEIGHBOURS
            choice = self._exchange(choice, np.unique(near.clip(low, high)))
            if not choice.loss < earlier - _NO_GAIN / 10:
                if np.all(spacing * gaps < _FINEST * np.maximum(times - low, gaps)):
                    break
                spacing /= 4
        return choice

    def _tune(self, times: Floats | None, starts: Floats) -> list[Choice]:
        problem = self._problem(times)
        for start, shares in enumerate(starts, 1):
            try:
                problem = problem.adapted(self._point(problem, shares)[0], ROUGH_TOLERANCE)
                break
            except ConvergenceError:
                if start == len(starts):
                    raise
        most = max(MOST_NUMBERS // (len(problem.samples) * len(problem.names) * len(self._had)), 1)

        def objective(shares: Floats, ceilings: Floats) -> tuple[Floats, Floats]:
            with np.errstate(all="ignore"):
                parts = [
                    self._losses_and_gradients(problem, shares[part], ceilings[part])
                    for part in (slice(k, k + most) for k in range(0, len(shares), most))
                ]
            losses, gradients = map(np.concatenate, zip(*parts, strict=True))
            return np.where(np.isfinite(gradients).all(axis=1), losses, np.inf), gradients

        losses, ends = descend(objective, starts)
        return [Choice(loss, times, end) for loss, end in zip(losses.tolist(), ends, strict=True)]

    def _losses_and_gradients(
        self, problem: Problem, shares: Floats, ceilings: Floats
    ) -> tuple[Floats, Floats]:
        """The second derivative in a direction v and a setting is the change, along v, of the slope
        in that setting. So the gradient takes a sweep for each direction, however many settings.
        """
        z, estimates, settings = self._point(problem, shares)
        found, meshes = readings_at(problem, z)
        information = self._had + summed(found.slopes[..., estimates], found.weights)
        losses, gradients = self._criterion.loss(information), np.zeros(shares.shape)
        if not len(usable := np.flatnonzero(losses < ceilings)):
            return losses, gradients
        z, found = z[usable], Readings._make(part[usable] for part in found)
        directions = self._criterion.directions(information[usable])
        count, sizes = directions.shape[1], np.where(z[0] == 0, 1.0, abs(z[0]))[estimates]
        steps = 100 * _DIFFERENCE / abs(directions / sizes).max(axis=2, keepdims=True)
        ahead, in_settings = z[:, None].repeat(count, axis=1), found.slopes[..., settings]
        ahead[..., estimates] += steps * directions
        meshes = meshes and [meshes[k] for k in usable.repeat(count).tolist()]
        later = problem.slopes(ahead.reshape(-1, z.shape[1]), meshes).slopes[..., settings]
        mixed = later.reshape(len(z), count, *later.shape[1:]) - in_settings[:, None]
        moves = found.slopes[..., estimates] @ directions.mT[:, None]
        pulls = found.weights @ moves / steps.mT[:, None]
        gradients[usable] = -2 * np.einsum("nsjk,nksjd->nd", pulls, mixed) - np.einsum(
            "nsj,nsjd->nd", _through_weights(problem, found, moves), in_settings
        )
        return losses, gradients * (self._upper - self._lower)

    def _point(self, problem: Problem, shares: Floats) -> tuple[Floats, Ints, Ints]:
        """z with the settings in it, and the places of the free estimates and of the settings.

        Rows of shares give rows of z.
        """
        after, chosen = problem.n_parameters, len(self._lower)
        first, count = after - chosen, len(self._known.values)
        places = np.arange(count) + chosen * (np.arange(count) >= first)
        z = np.empty((*shares.shape[:-1], count + chosen))
        z[..., places], z[..., first:after] = self._known.values, self._values(shares)
        return z, places[self._criterion.free], np.arange(first, after)

    def _problem(self, times: Floats | None) -> Problem:
        """The first is kept, as every start needs the same grid or the same rows."""
        key = b"" if times is None else times.tobytes()
        if key in self._problems:
            return self._problems[key]
        free = plans.with_settings_free(
            self._timed(times), [*self._options.constants], self._starts
        )
        problem = plan_problem(free, COARSE)
        if not self._problems:
            self._problems[key] = problem
        return problem

    def _timed(self, times: Floats | None) -> Study:
        return self._plan if times is None else plans.with_times(self._plan, np.sort(times))

    def _values(self, shares: Floats) -> Floats:
        return self._lower * (1 - shares) + self._upper * shares

    def _given_shares(self) -> Floats:
        experiment = self._plan.experiments[0]
        values = [experiment.constants[name] for name in self._options.constants]
        for name, starts in self._starts.items():
            values += np.interp(starts, experiment.times, experiment.inputs[name]).tolist()
        return ((values - self._lower) / (self._upper - self._lower)).clip(0, 1)


def _through_weights(problem: Problem, found: Readings, moves: Floats) -> Floats:
    """How Σ moveᵀ·weights·move changes with each sample's value and sigma, through its weights."""
    changes = np.zeros(found.values.shape)
    if np.array_equal(weights_of(problem, found.values * [1 + _DIFFERENCE, 1]), found.weights):
        varying = [1] if found.slopes[:, :, 1].any() else []
    else:
        varying = [0, 1]
    for argument in varying:
        step = _DIFFERENCE * found.values * (np.arange(2) == argument)
        change = weights_of(problem, found.values + step) - weights_of(problem, found.values - step)
        total = np.sum(moves * (change @ moves), axis=(2, 3)) / (2 * step[..., argument])
        changes[..., argument] = np.nan_to_num(total, posinf=0, neginf=0)
    return changes
