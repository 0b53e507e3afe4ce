"""What the starts of one search share."""

from functools import cached_property

import numpy as np

from kktcov.arrays import Floats
from kktcov.problem import Collocated, Problem
from kktcov.problem.condensed import Condensed
from kktcov.search.ending import Ending
from kktcov.search.guess.parameters import families_of, given_estimates, parameter_mask
from kktcov.search.guess.paths import data_guess
from kktcov.search.guess.series import sample_noise
from kktcov.search.shooting import shooting_guesses, shooting_problem
from kktcov.search.vanishing import Floors, Transcribed


class Scene:
    """The problem that is searched, and what is worked out once from its data and guesses.

    `problem` is the `stated` one with a floor under each sigma. `given` has the study's guesses,
    and `guesses` also has the initial states that the study leaves to the data. `noise` is each
    sample's scatter around a smooth curve.
    """

    def __init__(self, stated: Problem, may_shoot: bool = False) -> None:
        """A collocated search that `may_shoot` has the condensed problem to fall back on."""
        self.stated, self.may_shoot = stated, may_shoot
        self.given, self.families = given_estimates(stated), families_of(stated)
        self.noise = sample_noise(stated)
        self.floors = Floors.of(stated, self.noise, self.typical)
        self.problem = self.floors.under(stated)
        self.free = self.problem.lower < self.problem.upper

    @cached_property
    def guesses(self) -> Floats:
        if isinstance(self.stated, Condensed):
            return shooting_guesses(self.stated)
        if not np.isnan(self.given).any():
            return self.given
        return np.where(np.isnan(self.given), self.from_guess[: len(self.given)], self.given)

    @property
    def typical(self) -> Floats:
        """Estimates of about the right size, as far as the data can tell without a fit."""
        if isinstance(self.stated, Condensed):
            return self.guesses
        return self.from_data[: len(self.given)]

    @cached_property
    def from_data(self) -> Floats:
        """The data's path, and parameters that match its slopes."""
        assert isinstance(self.stated, Collocated)
        return data_guess(self.stated)

    @cached_property
    def from_guess(self) -> Floats:
        """The data's path, with the study's guesses and the hidden states that they lead to."""
        return data_guess(self.collocated, differences=False, fit_parameters=False)

    @cached_property
    def from_slopes(self) -> Floats:
        """The data's path, and parameters of the guesses' signs that match its slopes."""
        flipped = self.from_data[: len(self.given)] * self.given < 0
        if flipped[parameter_mask(self.problem)].any():
            return self.keeping_signs(self.given)
        return self.from_data

    def keeping_signs(self, estimates: Floats) -> Floats:
        """The data's path, and parameters that match its slopes with the signs of these."""
        problem = self.collocated
        signs = np.where(parameter_mask(problem), estimates, 0)
        lower = np.where(signs > 0, problem.lower.clip(min=0), problem.lower)
        upper = np.where(signs < 0, problem.upper.clip(max=0), problem.upper)
        return data_guess(problem.with_bounds(lower, upper), estimates)

    @property
    def collocated(self) -> Collocated:
        assert isinstance(self.problem, Collocated)
        return self.problem

    def with_stated_bounds(self, problem: Transcribed) -> Transcribed:
        return problem.with_bounds(self.stated.lower, self.stated.upper)

    @cached_property
    def condensed(self) -> Condensed:
        if isinstance(self.problem, Condensed):
            return self.problem
        problem = shooting_problem(self.stated.study).with_samples(self.stated.samples.value)
        return self.floors.under(self.with_stated_bounds(problem))

    def problem_of(self, ending: Ending) -> Problem:
        return self.collocated if ending.collocated else self.condensed

    def served(self, kind: type[Problem]) -> Problem:
        """The problem for a generator that serves this kind."""
        return self.problem if isinstance(self.problem, kind) else self.condensed
