"""Derivatives with respect to the estimates, by differences."""

from itertools import combinations

import numpy as np
from referee.reference.densities import log_prior
from referee.reference.experiments import estimates
from referee.reference.outputs import log_likelihood, outputs

PART = 1e-3


class Neighbourhood:
    """A study around given values. Derivatives are per step, of which each estimate has one."""

    def __init__(self, case, values, steps):
        self.case, self.values, self.names = case, values, list(steps)
        self.steps = np.array(list(steps.values()))
        self.units = np.eye(len(steps))
        self.both_ways = [*self.units, *-self.units]
        self.entries = estimates(case)
        self.runs = {}

    def moved(self, move):
        shifts = zip(self.names, (move * self.steps).tolist(), strict=True)
        return self.values | {name: self.values[name] + shift for name, shift in shifts}

    def outputs(self, move=0):
        values = self.moved(move)
        key = tuple(values.values())
        if key not in self.runs:
            self.runs[key] = outputs(self.case, values)
        return self.runs[key]

    def log_prior(self, move=0):
        values, priors = self.moved(move), {name: self.entries[name] for name in self.names}
        return sum(
            log_prior(entry["prior"], values[name])
            for name, entry in priors.items()
            if "prior" in entry
        )

    def log_posterior(self, move=0):
        return log_likelihood(self.outputs(move)) + self.log_prior(move)

    def slopes(self, function):
        """The derivatives of a function of the move, down the first axis."""
        return np.array([(function(unit) - function(-unit)) / 2 for unit in self.units])

    def curvature(self, function):
        """The negative Hessian of a function of the move."""
        centre = function(0)

        def along(move):
            return 2 * centre - function(move) - function(-move)

        matrix = np.diag([float(along(unit)) for unit in self.units])
        for i, j in combinations(range(len(matrix)), 2):
            both = along(self.units[i] + self.units[j])
            matrix[i, j] = matrix[j, i] = (both - matrix[i, i] - matrix[j, j]) / 2
        return matrix

    def information(self):
        """Fisher's information: the expected outer product of each measurement's score."""
        return sum(self.information_of(name) for name in self.outputs())

    def information_of(self, name):
        output = self.outputs()[name]
        y, weights = output.noise.quadrature()
        # The density takes only a small part of each step, lest it cross a corner.
        moved = (output.noise.toward(self.outputs(m)[name].noise, PART) for m in self.both_ways)
        densities = np.array([noise.log_density(y) for noise in moved])
        scores = np.subtract(*np.split(densities, 2)) / (2 * PART)
        weighted = np.where(weights > 0, scores * np.sqrt(weights), 0)[..., output.is_measured]
        return np.einsum("iqr,jqr->ij", weighted, weighted)

    def stds(self, information):
        variances = np.diag(np.linalg.inv(information))
        return np.sqrt(np.where(variances > 0, variances, np.inf)) * self.steps
