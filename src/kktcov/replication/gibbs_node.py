"""What one node of the mesh adds to an SDE's cost, as expressions."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import symengine

from kktcov.arrays import Floats
from kktcov.engines.collocation.problem import Collocated
from kktcov.study import Expr

MAX_MONOMIALS = 100


class MeshNode:
    """Its expressions are of its `own` states, the `previous` node's, `constants` and `columns`.

    `data` has the columns' values for each node. `cost` is that of the interval that leads here
    plus `measured`, and `correction` is Newton's for the clean states. Where a sweep can take the
    shortcut, `coefficients` expand the cost in `monomials` of the clean path's shift.
    """

    def __init__(self, problem: Collocated) -> None:
        states, self.noisy = len(problem.equations.states), list(problem.equations.noisy)
        self.clean = [state for state in range(states) if state not in self.noisy]
        interval = problem.intervals.element
        self.previous, self.own = interval.variables[:states], interval.variables[-states:]
        self.parameters = interval.variables[states : -states - len(self.noisy)]
        noise = interval.variables[-states - len(self.noisy) : -states]
        solved = {
            eta: -interval.constraints[i].xreplace({eta: 0}) / interval.constraints[i].diff(eta)
            for eta, i in zip(noise, self.noisy, strict=True)
        }
        unforced = interval.cost.xreplace(solved)

        samples, sample_columns, sample_data = _samples(problem, [*self.own, *self.parameters])
        self.columns = [*interval.data, *sample_columns]
        # No interval leads to the first node, so its row is only filled.
        leading = np.vstack([problem.intervals.data[:1], problem.intervals.data])
        self.data: Floats = np.hstack([leading, *sample_data])

        # A sigma's logarithm would take longer than all the rest, so it is found once for a path.
        logs = {log for cost in samples.values() for log in cost.atoms(symengine.log)}
        fixed = sorted((log for log in logs if log.free_symbols <= {*self.parameters}), key=str)
        named = {log: symengine.Symbol(f"<log {k}>") for k, log in enumerate(fixed)}
        self.constants = {p: p for p in self.parameters} | {v: k for k, v in named.items()}
        samples = {taken: cost.xreplace(named) for taken, cost in samples.items()}
        self.measured = _where_taken(samples)
        self.cost = unforced + self.measured

        defects = [interval.constraints[i] for i in self.clean]
        self.correction, self.linear = _newton_step(defects, [self.own[i] for i in self.clean])
        shifted = [(self.own[i], self.previous[i]) for i in self.clean]
        self.monomials = _shortcut_monomials(defects, [unforced, *samples.values()], shifted)
        of_samples = {t: _coefficients(c, shifted, self.monomials) for t, c in samples.items()}
        self.coefficients = [
            own + _where_taken({taken: terms[k] for taken, terms in of_samples.items()})
            for k, own in enumerate(_coefficients(unforced, shifted, self.monomials))
        ]


def _samples(
    problem: Collocated, variables: list[Expr]
) -> tuple[dict[Expr, Expr], list[Expr], list[Floats]]:
    """The cost of each sample that a node can have, by the column that says whether it has.

    Also all their columns, and the values of those. A sensor may be read twice at one time.
    """
    costs: dict[Expr, Expr] = {}
    segment, columns, tables = problem.segments[0], [], []
    for block, (chosen, _, _) in zip(problem.measurements, problem.sample_places, strict=True):
        element, nodes = block.element, segment.row_nodes[problem.samples.row[chosen]]
        repeats = np.arange(len(nodes)) - np.searchsorted(nodes, nodes)
        for repeat in np.unique(repeats):
            table = np.zeros((len(segment.mesh), 1 + len(element.data)))
            table[nodes[repeats == repeat]] = np.insert(block.data[repeats == repeat], 0, 1, axis=1)
            own = [symengine.Symbol(f"<sample {len(costs)} {k}>") for k in range(table.shape[1])]
            renamed = zip([*element.variables, *element.data], [*variables, *own[1:]], strict=True)
            costs[own[0]] = element.cost.xreplace(dict(renamed))
            columns += own
            tables.append(table)
    return costs, columns, tables


def _where_taken(terms: dict[Expr, Expr]) -> Expr:
    return symengine.Add(
        *(symengine.Piecewise((term, taken > 0), (0, True)) for taken, term in terms.items())
    )


def _shortcut_monomials(
    defects: list[Expr], costs: list[Expr], shifted: Sequence[Sequence[Expr]]
) -> list[tuple[int, ...]]:
    """The shift's monomials as sorted factors, from the constant up; none without a shortcut."""
    degree = max(_degree(cost, set(itertools.chain(*shifted))) for cost in costs)
    if (
        not all(_shift_slope(d, group).expand().is_zero for d in defects for group in shifted)
        or degree > MAX_MONOMIALS
        or math.comb(int(degree) + len(shifted), len(shifted)) > MAX_MONOMIALS
    ):
        return []
    return [
        factors
        for count in range(int(degree) + 1)
        for factors in itertools.combinations_with_replacement(range(len(shifted)), count)
    ]


def _newton_step(defects: list[Expr], unknowns: list[Expr]) -> tuple[list[Expr], bool]:
    """What to subtract from the unknowns, and whether once is enough."""
    if not unknowns:
        return [], True
    residual = symengine.Matrix(defects)
    jacobian = residual.jacobian(symengine.Matrix(unknowns))
    linear = all(_degree(defect, set(unknowns)) <= 1 for defect in defects)
    return list(jacobian.solve(residual)), linear


def _degree(expression: Expr, symbols: set[Expr]) -> float:
    """The expression's degree as a polynomial in `symbols`, or infinity if it is none."""
    if symbols.isdisjoint(expression.free_symbols):
        return 0
    if expression.is_Symbol:
        return 1
    if expression.is_Add or expression.is_Mul:
        degrees = [_degree(argument, symbols) for argument in expression.args]
        return max(degrees) if expression.is_Add else sum(degrees)
    if expression.is_Pow and expression.args[1].is_Integer and int(expression.args[1]) > 0:
        return int(expression.args[1]) * _degree(expression.args[0], symbols)
    return math.inf


def _shift_slope(expression: Expr, group: Sequence[Expr]) -> Expr:
    return symengine.Add(*(expression.diff(symbol) for symbol in group))


def _coefficients(
    cost: Expr, groups: Sequence[Sequence[Expr]], monomials: list[tuple[int, ...]]
) -> list[Expr]:
    """Taylor's coefficients after the constant, as each group of symbols shifts together."""
    found: dict[tuple[int, ...], Expr] = {(): cost}
    for factors in monomials[1:]:
        slope = _shift_slope(found[factors[:-1]], groups[factors[-1]])
        found[factors] = slope / factors.count(factors[-1])
    return [found[factors] for factors in monomials[1:]]
