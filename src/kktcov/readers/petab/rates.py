"""The rates of change that no rate rule states: a species', and that of what a rule gives."""

from collections.abc import Callable

import symengine

from kktcov.readers import terms
from kktcov.readers.petab.evaluation import Meaning, evaluate
from kktcov.readers.petab.network import SbmlQuantity
from kktcov.readers.petab.trees import rate_name
from kktcov.readers.spelling import quoted
from kktcov.readers.terms import ExpressionError, SizedExpr
from kktcov.study import TIME, Expr


def from_fluxes(name: str, species: SbmlQuantity, scope: Meaning) -> SizedExpr:
    """Reactions change a species, and a growing compartment dilutes a concentration."""
    parts = [evaluate(flux, scope) for flux in species.fluxes]
    if species.compartment is not None:
        size, growth = scope(species.compartment), scope(rate_name(species.compartment))
        # Dividing each flux alone lets the size cancel where a kinetic law has it as a factor.
        parts = [terms.multiply([flux], [size]) for flux in parts]
        dilution = -symengine.Symbol(name) * growth.expr / size.expr
        parts.append(SizedExpr(dilution, growth.size + size.size))
    return _sum(parts)


def derivative(
    term: SizedExpr, name: str, scope: Meaning, varies: Callable[[Expr], bool]
) -> SizedExpr:
    """The derivative along the path of the term that gives this name's value."""
    pieces = term.expr.atoms(symengine.Piecewise)
    switching = {symbol for part in pieces for x in part.args[1::2] for symbol in x.free_symbols}
    parts = []
    for symbol in sorted(filter(varies, term.expr.free_symbols), key=str):
        speed = terms.number(1.0) if symbol == TIME else scope(rate_name(symbol.name))
        if symbol in switching and not speed.expr.is_zero:
            raise ExpressionError(
                f"the rate of change of {quoted(name)} is needed, but a piecewise rule gives it, "
                "which is not supported; change it with an event or a rate rule"
            )
        parts.append(SizedExpr(term.expr.diff(symbol) * speed.expr, term.size + speed.size))
    return _sum(parts)


def _sum(parts: list[SizedExpr]) -> SizedExpr:
    """The limit on an expression's size applies to a rate only once a formula uses it."""
    total = symengine.Add(*(part.expr for part in parts))
    return SizedExpr(total, 1 + sum(part.size for part in parts))
