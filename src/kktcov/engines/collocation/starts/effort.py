"""What collocation's steps cost, in operations of about a nanosecond.

Effort is counted from sizes and never timed, so a study gives the same answer on any machine. The
figures were measured on models of 200 to 1,400 unknowns, and matter only to a factor of two.
"""

from kktcov.engines.collocation.problem import Collocated

# One Newton iteration has a fixed cost, and a cost for each unknown.
_PER_ITERATION, _PER_UNKNOWN = 2e5, 500
# An interval with more unknowns than this costs more for each of them.
_SMALL_INTERVAL = 12

# These steps cost so many Newton iterations, and a simulation costs about one.
SPARSE_FACTORISATION, RELAXED_STEP, SLOPE_MATCH = 25, 8, 5


def iteration_cost(problem: Collocated) -> float:
    """Count the operations of one Newton iteration on this problem."""
    weight = max(len(problem.intervals.element.constraints) / _SMALL_INTERVAL, 1)
    return _PER_ITERATION + _PER_UNKNOWN * weight * problem.size
