"""How a fit was made: its estimator, its solver and its mesh."""

from typing import Any

import numpy as np

from kktcov.inference.estimate import Estimate
from kktcov.results.report import Table, significant
from kktcov.words import counted


def mesh_facts(estimate: Estimate) -> dict[str, Any]:
    problem = estimate.solution.problem
    steps = np.concatenate([np.diff(mesh) for mesh in problem.meshes])
    return {
        "scheme": "discrete" if problem.study.model.discrete else problem.scheme.name,
        "intervals": len(steps),
        "shortest_step": steps.min() if len(steps) else None,
        "longest_step": steps.max() if len(steps) else None,
        "refined": estimate.refined,
        "discretisation_error": estimate.discretisation_error,
    }


def mesh_text(estimate: Estimate) -> str:
    mesh, study = mesh_facts(estimate), estimate.solution.problem.study
    if not (study.model.dynamics or study.model.algebraic):
        return "a regression with no state"
    if study.model.discrete:
        return f"{counted(mesh['intervals'], 'step')} of discrete time"
    origin = "chosen by refinement" if study.mesh.step is None else "of the given step"
    return f"{mesh['scheme']} mesh, {counted(mesh['intervals'], 'interval')} {origin}"


def method_table(estimate: Estimate, covariance_kind: str) -> Table:
    mesh, solution = mesh_facts(estimate), estimate.solution
    study = solution.problem.study
    rows = [
        ["log-likelihood", f"{estimate.log_likelihood:.2f}"],
        ["estimator", study.estimator if study.model.diffusion else "output error"],
        ["covariance", covariance_kind],
        [
            "solver",
            f"{solution.solver}, {counted(solution.iterations, 'iteration')} in its last run",
        ],
        ["discretisation", mesh_text(estimate)],
    ]
    if study.model.dynamics and not study.model.discrete and mesh["intervals"]:
        steps = dict.fromkeys(significant(mesh[f"{end}_step"]) for end in ("shortest", "longest"))
        rows.append(["step", " to ".join(steps)])
        if np.isfinite(error := mesh["discretisation_error"]):
            rows.append(["discretisation error", f"{significant(error, 1)} standard deviations"])
    if (check := estimate.joint_bias) and check.bias:
        name, gap = max(check.bias.items(), key=lambda item: abs(item[1]))
        rows.append(["largest gap to the marginal estimate", f"{abs(gap):.2f} stds, in {name}"])
    return Table(["item", "value"], rows, (0, 1))
