"""A guess that selects one branch here and another there, so that neither can be taken as meant."""

from collections.abc import Sequence

import numpy as np

from kktcov.engines.shooting.maps import RATES
from kktcov.engines.shooting.paths import Path
from kktcov.engines.shooting.radau import HELD, RESTARTED
from kktcov.engines.shooting.run import Run
from kktcov.errors import InputError
from kktcov.study import Study


def refuse_two_branches(study: Study, runs: Sequence[tuple[str, Run]]) -> None:
    """Each run has the words that tell it from the others.

    A singular Jacobian lies between two roots whose determinants differ in sign.
    """
    seen: dict[bytes, dict[float, str]] = {}
    for when, run in runs:
        states, first = run.system.states, len(run.system.outline.dynamics)
        for e in sorted(set(range(len(study.experiments))) - set(run.failed)):
            path = Path(run, e)
            places = np.argmax(path.entries["kind"] == [[RESTARTED], [HELD]], axis=1)
            guess, root = points = path.points(places)
            slopes = run.system.maps[RATES].jacobians(points[1:], len(root))[0]
            own = slice(first, len(states))
            with np.errstate(all="ignore"):
                sign = float(np.linalg.slogdet(slopes[own, own]).sign)
            values = ", ".join(map("{} = {:.4g}".format, states[own], root[own]))
            branches = seen.setdefault(guess[own].tobytes(), {})
            branches.setdefault(sign, f"{values} at the start{study.experiments[e].whose}{when}")
            if {-1.0, 1.0} <= branches.keys():
                raise InputError(
                    f"the guesses of the algebraic variables select roots on two branches: "
                    f"{branches[-sign]}, but {branches[sign]}. Under `initial`, give guesses that "
                    "lie beyond the root that you mean, away from the other one"
                )
