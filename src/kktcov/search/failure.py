"""Why no start converged, in the user's terms."""

from collections import Counter

from kktcov.engines.local import HOW_TO_INSTALL, ipopt_available
from kktcov.engines.starts.floors import NoNoise, VanishingSigma
from kktcov.errors import ConvergenceError, KktcovError
from kktcov.search.joint import JointSearch, JointStrategy


def explain_failure(strategy: JointStrategy, search: JointSearch) -> KktcovError:
    vanished = [error for error in search.failures if isinstance(error, NoNoise | VanishingSigma)]
    if vanished and (isinstance(vanished[-1], NoNoise) or not search.cut_short):
        return vanished[-1]
    if search.cut_short:
        return out_of_time(search.watch.time_limit)
    if diagnosis := strategy.starts.diagnosis():
        return diagnosis
    tried = ", ".join(f"{count} from {origin}" for origin, count in search.tried.items())
    advice = [
        "Check the model against a plot of the data, bring the guesses closer, and give bounds or "
        "a prior to any parameter that the data may leave free."
    ]
    if strategy.wanted.study.mesh.step is not None:
        advice.append("Try a smaller mesh `step`, or none.")
    if not strategy.wanted.takes_ipopt:
        advice.append("More --starts may help.")
    elif not ipopt_available():
        advice.append(f"IPOPT, a second solver, is not installed: {HOW_TO_INSTALL}.")
    elif strategy.solver != "auto":
        advice.append('Solver "auto" tries both Newton\'s method and IPOPT.')
    return ConvergenceError(
        f"the fit did not converge from any of {search.tried.total()} starts ({tried}). "
        f"They ended with: {_commonest_failures(search)}. {' '.join(advice)}"
    )


def below_guesses(loss: float, search: JointSearch) -> ConvergenceError:
    failures = f" Other starts ended with: {_commonest_failures(search)}." * bool(search.failures)
    return ConvergenceError(
        f"the best optimum found is {loss:.3g} below the guesses in log-likelihood.{failures} "
        "Try more --starts, or look for a jump or a singularity in the model."
    )


def out_of_time(time_limit: float) -> ConvergenceError:
    return ConvergenceError(
        f"no start had converged when the time limit of {time_limit:g} s ran out. Allow more time, "
        "or bring the guesses closer."
    )


def _commonest_failures(search: JointSearch) -> str:
    counts = Counter(map(str, search.failures))
    return "; ".join(f"{why} ({count}×)" for why, count in counts.most_common(3))
