"""Why no start converged, in the user's terms."""

import numpy as np

from kktcov.arrays import Floats
from kktcov.compiler import Compiled
from kktcov.engines import Problem
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.local import HOW_TO_INSTALL, ipopt_available
from kktcov.engines.shooting.problem import Condensed
from kktcov.engines.shooting.simulation import STUCK
from kktcov.errors import ConvergenceError, CovarianceError, KktcovError
from kktcov.kkt import Covariance
from kktcov.search.driver import Search
from kktcov.search.guess.paths import simulated_guess
from kktcov.search.vanishing import NoNoise
from kktcov.study import likelihood_of

_LOOK = (
    "Look for a logarithm, root or power of a negative number or a division by zero, and change "
    "the guesses or add bounds."
)
# No guess mends a relative error at a sample whose value the model fixes at zero.
_AT_ZERO = (
    "If the value there is zero whatever the parameters, as before a dose, leave that cell empty, "
    "or take normal noise and add a constant to its sigma."
)


def explain_failure(search: Search) -> KktcovError:
    scene, problem = search.scene, search.scene.problem
    if isinstance(search.vanished, NoNoise):
        return search.vanished
    if search.cut_short:
        return out_of_time(search.watch.time_limit)
    if search.vanished:
        return search.vanished
    if isinstance(problem, Collocated):
        simulated = simulated_guess(problem, scene.guesses)
        undefined = _undefined_dynamics(problem, simulated) or _undefined_output(problem, simulated)
    else:
        undefined = _breakdown(scene.condensed, scene.guesses)
    if undefined:
        return ConvergenceError(
            f"the model is undefined at the guesses, and no other start converged: {undefined}"
        )
    if isinstance(problem, Collocated) and (
        flat := _flat_everywhere(problem, [simulated, problem.propagate(scene.from_data)])
    ):
        return flat

    tried = ", ".join(f"{count} from {origin}" for origin, count in search.tried.items())
    endings = "; ".join(f"{why} ({count}×)" for why, count in search.failures.most_common(3))
    advice = [
        "Check the model against a plot of the data, bring the guesses closer, and give bounds or "
        "a prior to any parameter that the data may leave free."
    ]
    if problem.study.mesh.step is not None:
        advice.append("Try a smaller mesh `step`, or none.")
    if not isinstance(problem, Collocated):
        advice.append("More --starts may help.")
    elif not ipopt_available():
        advice.append(f"IPOPT, a second solver, is not installed: {HOW_TO_INSTALL}.")
    elif search.solver != "auto":
        advice.append('Solver "auto" tries both Newton\'s method and IPOPT.')
    return ConvergenceError(
        f"the fit did not converge from any of {search.tried.total()} starts ({tried}). "
        f"They ended with: {endings}. {' '.join(advice)}"
    )


def out_of_time(time_limit: float) -> ConvergenceError:
    return ConvergenceError(
        f"no start had converged when the time limit of {time_limit:g} s ran out. Allow more time, "
        "or bring the guesses closer."
    )


def _breakdown(problem: Condensed, z: Floats) -> str | None:
    try:
        problem.check(z)
    except ConvergenceError as error:
        run = problem.run(z)
        return f"{error}." + f" {_LOOK}" * bool(run.outcome.endings[run.failed[0]] == STUCK)
    return _undefined_output(problem, z)


def _undefined_dynamics(problem: Collocated, z: Floats) -> str | None:
    """The first part of the model that has no usable value on this path, where, and what to do."""
    equations, model = problem.equations, problem.study.model
    rates = Compiled(equations.dynamics, equations.arguments)
    for experiment, segment in zip(problem.study.experiments, problem.segments, strict=True):
        within = f" in experiment {experiment.name}" if experiment.name else ""
        for state in np.flatnonzero(~np.isfinite(z[segment.states[0]])):
            return f"the initial value of {model.states[state]} is not a number{within}. {_LOOK}"
        values = rates(segment.node_table(z))
        for node, state in np.argwhere(~np.isfinite(values)):
            return (
                f"the right-hand side of {model.states[state]} is {values[node, state]} "
                f"at t = {segment.times[node]:.15g}{within}. {_LOOK}"
            )
    return None


def _undefined_output(problem: Problem, z: Floats) -> str | None:
    equations, model = problem.equations, problem.study.model
    samples, (value, sigma) = problem.samples, problem.expected(z)
    logs = np.array([likelihood_of(output).logarithmic for output in equations.outputs])[
        samples.output
    ]
    bad_value = ~np.isfinite(value) | (logs & (value <= 0))
    for k in np.flatnonzero(bad_value | ~(sigma > 0)):
        experiment = problem.study.experiments[samples.experiment[k]]
        within = f" in experiment {experiment.name}" if experiment.name else ""
        part, number = ("value", value[k]) if bad_value[k] else ("sigma", sigma[k])
        need = ", but must be positive" if np.isfinite(number) else ""
        return (
            f"the {part} of output {list(model.outputs)[samples.output[k]]} is {number:z.3g} "
            f"at t = {experiment.times[samples.row[k]]:.15g}{within}{need}. "
            + (_AT_ZERO if value[k] == 0 else _LOOK)
        )
    return None


def _flat_everywhere(problem: Collocated, points: list[Floats]) -> CovarianceError | None:
    """The error that names estimates which have no effect on the data at any of these points."""
    errors = []
    for z in points:
        _, jacobian, information = problem.derivatives(z, np.zeros(problem.n_constraints), True)
        if not (np.isfinite(jacobian.data).all() and np.isfinite(information.data).all()):
            continue
        try:
            Covariance.from_kkt(
                information,
                jacobian,
                names=problem.variable_names(),
                constant=np.flatnonzero(problem.lower == problem.upper),
                focus=np.arange(len(problem.names)),
            )
        except CovarianceError as error:
            errors.append(error)
        else:
            return None
    return min(errors, key=lambda error: len(error.names), default=None)
