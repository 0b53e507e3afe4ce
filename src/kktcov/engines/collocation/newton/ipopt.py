"""The staged problem solved by IPOPT, where cyipopt is installed."""

import functools

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.work import Iterate, notify_watcher
from kktcov.errors import ConvergenceError

MAX_ITERATIONS = 500

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # An ipopt.opt in the working folder would override the rest.
    "tol": 1e-9,
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-8,
    "bound_relax_factor": 0.0,
    "bound_push": 1e-6,
    "bound_frac": 1e-6,
    "mu_init": 1e-3,
    "check_derivatives_for_naninf": "yes",
}
# These statuses mean solved, acceptable, and steps below rounding error. The caller checks again.
_STOPPED_AT_A_POINT = (0, 1, 3)


def run_ipopt(problem: Collocated, start: Floats, limit: int) -> tuple[Floats, Floats, int]:
    """Return the point, its multipliers, and the number of iterations, which has this limit."""
    import cyipopt

    n, m = len(problem.names), problem.n_constraints
    scaled = _Scaled(problem, start)
    bounds = np.repeat([[-np.inf], [np.inf]], problem.size, axis=1)
    bounds[:, :n] = problem.lower, problem.upper
    zeros = np.zeros(m)
    nlp = cyipopt.Problem(problem.size, m, scaled, *bounds / scaled.units, zeros, zeros)
    for name, value in (_OPTIONS | {"max_iter": int(limit)}).items():
        nlp.add_option(name, value)
    point, info = nlp.solve(start / scaled.units)
    if scaled.swallowed is not None:
        raise scaled.swallowed
    if info["status"] not in _STOPPED_AT_A_POINT:
        raise ConvergenceError(f"IPOPT: {info['status_msg'].decode().split('.')[0]}")
    return point * scaled.units, info["mult_g"] / scaled.defect_units, scaled.iterations


def _units(problem: Collocated, start: Floats) -> tuple[Floats, Floats]:
    """A magnitude for each variable, and for each constraint."""
    largest = np.max([np.abs(start[s.states]).max(axis=0) for s in problem.segments], axis=0)
    states = np.where(largest > 0, largest, largest.max() or 1.0)
    units = np.ones(problem.size)
    count = len(problem.names)
    units[:count] = np.maximum(abs(start[:count]), 1e-3 * problem.guess_sizes)
    for segment in problem.segments:
        units[segment.states] = units[segment.stages] = states
        if not problem.study.model.discrete:
            units[segment.noise] = np.diff(segment.mesh)[:, None] ** -0.5
        for state, index in segment.initial.items():
            units[index] = states[problem.study.model.states.index(state)]
    return units, np.tile(states, problem.n_constraints // len(states))


class _Scaled:
    """cyipopt's callbacks, in variables and constraints of about unit size."""

    def __init__(self, problem: Collocated, start: Floats) -> None:
        self._problem = problem
        self.units, self.defect_units = _units(problem, start)
        self.iterations = 0
        self.swallowed: BaseException | None = None
        units, zeros = self.units, np.zeros(problem.n_constraints)
        _, jacobian, hessian = problem.derivatives(start, zeros)
        self._jacobian = jacobian.tocoo().coords
        self._jacobian_units = self.units[self._jacobian[1]] / self.defect_units[self._jacobian[0]]
        rows, columns = hessian.tocoo().coords
        self._lower = np.flatnonzero(columns <= rows)
        self._hessian = rows[self._lower], columns[self._lower]
        self._hessian_units = self.units[self._hessian[0]] * self.units[self._hessian[1]]
        # Closures over self would be a cycle, and a batch of solves would pile up in memory.
        self._values = functools.lru_cache(1)(
            lambda key: problem.evaluate(np.frombuffer(key) * units)
        )
        self._slopes = functools.lru_cache(1)(
            lambda key: problem.derivatives(np.frombuffer(key) * units, zeros)
        )

    def objective(self, point: Floats) -> float:
        z = point * self.units
        notify_watcher(Iterate(self.iterations, lambda: self._problem.log_likelihood(z)))
        return self._values(point.tobytes())[0]

    def constraints(self, point: Floats) -> Floats:
        return self._values(point.tobytes())[1] / self.defect_units

    def gradient(self, point: Floats) -> Floats:
        return self._slopes(point.tobytes())[0] * self.units

    def jacobianstructure(self) -> tuple[Ints, Ints]:
        return self._jacobian

    def jacobian(self, point: Floats) -> Floats:
        return self._slopes(point.tobytes())[1].data * self._jacobian_units

    def hessianstructure(self) -> tuple[Ints, Ints]:
        return self._hessian

    def hessian(self, point: Floats, multipliers: Floats, cost_factor: float) -> Floats:
        try:
            exact = self._problem.derivatives(point * self.units, multipliers / self.defect_units)
            combined = exact[2].data + (cost_factor - 1) * self._slopes(point.tobytes())[2].data
            return combined[self._lower] * self._hessian_units
        except BaseException as error:  # cyipopt swallows what this one raises, Ctrl-C included.
            self.swallowed = error
            raise

    def intermediate(self, mode: int, iteration: int, *progress: float) -> bool:
        self.iterations = iteration
        return self.swallowed is None
