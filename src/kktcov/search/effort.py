"""What the search's steps cost, in operations of about a nanosecond.

Effort is counted from sizes and never timed, so a study gives the same answer on any machine.
"""

from typing import NamedTuple

from kktcov.engines.collocation.problem import Collocated

# An interval with more unknowns than this costs more for each of them.
_SMALL_INTERVAL = 12


class Price(NamedTuple):
    fixed: float
    per_unknown: float
    per_experiment: float = 0.0

    def on(self, problem: Collocated) -> float:
        weight = max(len(problem.intervals.element.constraints) / _SMALL_INTERVAL, 1)
        variable = self.per_unknown * weight * problem.size
        return self.fixed + variable + self.per_experiment * len(problem.segments)


# Each was measured on models of 200 to 1,400 unknowns. Only their sizes to a factor of two matter.
ITERATION = Price(2e5, 500)
SPARSE_FACTORISATION = Price(5e6, 1.2e4)  # also an iteration of IPOPT
RELAXED_STEP = Price(3e6, 2.5e3)
SIMULATION = Price(2e5, 700, 5e4)
DATA_PATH = Price(2e6, 500, 3e5)
# The condensed problem counts its own arithmetic. These are for the Python around it.
SHOT, SHOOTING_ITERATION = 4e5, 1.5e6
