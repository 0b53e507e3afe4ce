"""Which quantity each algebraic rule determines. SBML leaves that to be worked out."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from kktcov.readers.petab.network import Network
from kktcov.readers.petab.trees import MathNode, PetabFormula, apply, number
from kktcov.readers.spelling import listed


def assign_equations(
    network: Network, equations: Sequence[PetabFormula], variable: Collection[str]
) -> None:
    """Give each equation to one of the `variable` quantities.

    One that is linear in its own is solved for it. Initial assignments and the sizes of
    compartments can then use it, as they can any assignment rule.
    """
    quantities = network.quantities
    assigned = {target for event in network.events for target in event.assignments}
    used = set().union(*(equation.tree.names for equation in equations))
    free = [
        key
        for key, quantity in quantities.items()
        if key in used
        and key in variable
        and not (key in assigned or quantity.rule or quantity.rates)
    ]
    # Where there is a choice, those are meant that would otherwise have no value.
    unset = [key for key in free if quantities[key].initial is None]
    unknowns = _matched(equations, unset if len(unset) >= len(equations) else free)
    for unknown, equation in zip(unknowns, equations, strict=True):
        quantities[unknown].equation = equation
    for unknown, equation in zip(unknowns, equations, strict=True):
        is_coupled = unknown in network.needed_for(equation.tree.names - {unknown})
        with equation.place.blamed():
            if not is_coupled and (line := _as_line(equation.tree, unknown)):
                slope, offset = line
                root = apply("divide", apply("minus", offset), slope)
                quantities[unknown].rule = PetabFormula(root, equation.place)
                quantities[unknown].equation = None


def _matched(equations: Sequence[PetabFormula], free: Sequence[str]) -> list[str]:
    pattern = np.array([[key in equation.tree.names for key in free] for equation in equations])
    columns = maximum_bipartite_matching(csr_array(pattern.astype(bool)), perm_type="column")
    for equation, column in zip(equations, columns, strict=True):
        if column < 0:
            raise equation.place.error(
                "all in it is constant, or already determined by a reaction, an event or another "
                "rule; so the model is overdetermined, or its index is above 1"
            )
    spare = set(free).difference(free[column] for column in columns)
    for equation in equations:
        if not spare.isdisjoint(equation.tree.names):
            options = listed(key for key in free if key in equation.tree.names)
            raise equation.place.error(
                f"it could determine any of {options}; declare the others constant"
            )
    return [free[column] for column in columns]


def _as_line(node: MathNode, unknown: str) -> tuple[MathNode, MathNode] | None:
    """The slope and the offset, if the tree is linear in the unknown."""
    if unknown not in node.names:
        return number(0), node
    if node.operation == "name":
        return number(1), number(0)
    operation, operands = node.operation, node.operands
    holders = [k for k, operand in enumerate(operands) if unknown in operand.names]
    is_sum = operation in ("plus", "minus")
    is_multiple = len(holders) == 1 if operation == "times" else holders == [0]
    if not (is_sum or (operation in ("times", "divide") and is_multiple)):
        return None
    slopes, offsets = list(operands), list(operands)
    for k in range(len(operands)) if is_sum else holders:
        if (line := _as_line(operands[k], unknown)) is None:
            return None
        slopes[k], offsets[k] = line
    return apply(operation, *slopes), apply(operation, *offsets)
