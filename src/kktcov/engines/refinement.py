"""The one loop that refines a mesh, until halving it no longer changes a result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from kktcov.engines.mesh import node_count
from kktcov.engines.solution import Fitted, Refit
from kktcov.errors import Caveat
from kktcov.study import MeshOptions
from kktcov.study.limits import MESH_NODES

Refined = TypeVar("Refined")

_MOST_STALLS, _PROGRESS = 4, 0.75
# A thin layer's error grows as nodes enter it, for about this many rounds, before it falls.
_LAYER_ROUNDS = 6
# A step that the user chose is called too coarse from here on, unless they gave a tolerance.
_NOTICEABLE = 0.1


@dataclass(frozen=True)
class Halving(Generic[Refined]):
    """What halving a mesh showed. `result` is the one to report if refinement ends here.

    `excess` is the effect in multiples of what is allowed, or NaN if it could not be measured.
    `refined` gives the result on the next mesh, or None; it is told whether progress has stalled.

    The rest describe a fit: the largest `error` of an estimate or its std, in stds; the `effect` in
    words, or why it is unknown; and the `names` of the estimates that it concerns.
    """

    result: Refined
    excess: float
    refined: Callable[[bool], Refined | None] = lambda stalled: None
    error: float = math.nan
    effect: str = ""
    names: Sequence[str] = ()
    only_path: bool = False
    node_limit: int = MESH_NODES


@dataclass(frozen=True)
class Settled(Generic[Refined]):
    """`error` is the mesh's largest effect on an estimate or its std, in stds; NaN if unknown."""

    fit: Refined
    warnings: list[Caveat]
    refined: bool
    error: float


def refine(
    first: Refined, halve: Callable[[Refined], Halving[Refined]], refinements: int
) -> Halving[Refined]:
    """The last halving, whose excess is at most 1 if the result has settled."""
    halving, least, stalls, layer_rounds = halve(first), math.inf, 0, 0
    for _ in range(refinements):
        if not halving.excess > 1:
            break
        if halving.excess < _PROGRESS * least:
            least, stalls = halving.excess, 0
        elif halving.only_path and layer_rounds < _LAYER_ROUNDS:
            least, layer_rounds = halving.excess, layer_rounds + 1
        else:
            stalls += 1
        if stalls >= _MOST_STALLS or (finer := halving.refined(stalls > 0)) is None:
            break
        halving = halve(finer)
    return halving


def settle_mesh(first: Fitted, refit: Refit[Fitted]) -> Settled[Fitted]:
    """Refine the mesh of any kind of fit, or only check it if the study states its `step`."""
    problem, model = first.problem, first.problem.study.model
    if model.discrete or not (model.dynamics or model.algebraic):
        return Settled(first, [], refined=False, error=0.0)
    step, tolerance = problem.study.mesh.step, problem.study.mesh.tolerance
    if step is not None and tolerance == MeshOptions.tolerance:
        tolerance = _NOTICEABLE
    refinements = problem.refinements if step is None else 0
    halving = refine(first, lambda fit: fit.problem.halve(fit, refit, tolerance), refinements)
    warnings = []
    if not halving.excess <= 1:
        warnings.append(Caveat("coarse_mesh", [*halving.names], _doubt(halving, step, tolerance)))
    refined = step is None and not math.isnan(halving.excess)
    return Settled(halving.result, warnings, refined, halving.error)


def _doubt(halving: Halving[Fitted], step: float | None, tolerance: float) -> str:
    if math.isnan(halving.excess):
        return f"The mesh's effect on the results is unknown, and may be large: {halving.effect}."
    if step is not None:
        return (
            f"The mesh step {step:g} is too coarse: halving it {halving.effect}. The results are "
            "those of the given mesh. Give a smaller `step`, or none to have the mesh chosen."
        )
    nodes, limit = node_count(halving.result.problem.meshes), halving.node_limit
    why = f"the limit is {limit:,}" if 2 * nodes > limit else "more were not helping"
    return (
        f"The mesh was refined to {nodes:,} nodes ({why}), and its last halving still "
        f"{halving.effect}; the tolerance is {tolerance:g}. Look for a jump or a singularity in "
        "the model, or for an estimate that the data barely determine. If an error of this size "
        "does no harm, raise `tolerance` under `mesh`."
    )
