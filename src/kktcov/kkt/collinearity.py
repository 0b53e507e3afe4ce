"""What to say about bounds, and about directions that are flat or nearly flat."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from kktcov.arrays import Floats, Ints
from kktcov.errors import Caveat, CovarianceError
from kktcov.kkt.inverse import KktInverse
from kktcov.kkt.ordering import dense_rows
from kktcov.words import in_words

_HIGH_CORRELATION = 0.995
_HIGH_INFLATION = 1 / (1 - _HIGH_CORRELATION**2)
_MOST_CANDIDATES = 30
# Comparing each with each is quadratic, so of more variables the most inflated are taken.
_MOST_COMPARED = 400
_EXTREME_INFLATION = 1e6


def collinear_groups(
    names: Sequence[str], inflation: Floats, covariance_of: Callable[[Ints], Floats]
) -> list[Caveat]:
    """One `high_correlation` warning for each group of variables that trade against each other.

    `inflation` is each one's variance inflation factor, and zero if it has no variance.
    """
    order = np.argsort(-inflation, kind="stable")[: np.count_nonzero(inflation)]
    chosen, others = np.sort(order[:_MOST_COMPARED]), order[_MOST_COMPARED:]
    if len(chosen) < 2:
        return []
    covariance = covariance_of(chosen)
    std = np.sqrt(covariance.diagonal())
    correlation = covariance / std / std[:, None]
    # Three or more can trade against each other with no high correlation in any pair.
    explained = inflation[chosen] > _HIGH_INFLATION
    values, vectors = np.linalg.eigh(correlation[np.ix_(explained, explained)])
    explained[explained] = vectors**2 @ (1 / np.maximum(values, 1e-14)) > _HIGH_INFLATION
    linked = abs(correlation) > np.where(explained & explained[:, None], 0.2, _HIGH_CORRELATION)
    _, labels = connected_components(linked)
    groups = [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]
    found = [
        _warning([names[i] for i in chosen[g]], std[g], correlation[np.ix_(g, g)]) for g in groups
    ]
    if found and (rest := [names[i] for i in np.sort(others[inflation[others] > _HIGH_INFLATION])]):
        message = f"So many are hard to tell apart that these were not examined: {in_words(rest)}."
        found.append(Caveat("high_correlation", rest, message))
    return found


def bound_warnings(bound: list[str]) -> list[Caveat]:
    """The `at_bound` warning, if any variable lies on a bound."""
    if not bound:
        return []
    has = "is on a bound and has" if len(bound) == 1 else "are on bounds and have"
    it = "it" if len(bound) == 1 else "them"
    message = (
        f"{in_words(bound)} {has} no standard deviation; the others' hold {it} there. "
        f"Widen a bound that is not a real limit, or else make {it} constant."
    )
    return [Caveat("at_bound", bound, message)]


def likely_parameters(inverse: KktInverse) -> Ints:
    """Pick the variables to examine. Neighbours on a path are correlated by nature."""
    inflation = inverse.inflation
    inflated = np.flatnonzero(inflation > _HIGH_INFLATION)
    if len(inflated) > _MOST_CANDIDATES:
        worst = np.argsort(-inflation)[:_MOST_CANDIDATES]
        inflated = worst[inflation[worst] > _EXTREME_INFLATION]
    dense = np.flatnonzero(dense_rows(inverse.matrix)[: inverse.variables])
    return np.union1d(inflated, dense) if len(dense) <= _MOST_CANDIDATES else inflated


def _warning(names: list[str], std: Floats, correlation: Floats) -> Caveat:
    _, vectors = np.linalg.eigh(correlation)
    loose = correlation[0] * std
    moves = [
        f"{'raising' if move > 0 else 'lowering'} {name} by {abs(move):.3g}"
        for name, move in zip(names, loose, strict=True)
    ]
    strongest = max(correlation[np.triu_indices(len(names), 1)], key=abs)
    figure = f"{strongest:.6f}" if abs(strongest) < 0.9999995 else f"{strongest:.0f} to six places"
    how = f"correlation {figure}" if len(names) == 2 else "nearly collinear"
    return Caveat(
        "high_correlation",
        names,
        f"{in_words(names)} are hard to tell apart ({how}): {moves[0]} while "
        f"{in_words(moves[1:])} hardly changes the fit, whereas "
        f"{_combination(names, vectors[:, 0], std)} is well determined. Quote their covariance "
        "with them, or fix one, or add data that separate them.",
    )


def _combination(names: list[str], weights: Floats, std: Floats) -> str:
    leading = np.sort(np.argsort(-abs(weights))[:6])
    leading = leading[abs(weights[leading]) > 0.02]
    coefficients = weights[leading] / std[leading]
    terms = [
        f" {'+' if ratio > 0 else '-'} {abs(ratio):.4g}*{names[index]}"
        for index, ratio in zip(leading[1:], coefficients[1:] / coefficients[0], strict=True)
    ]
    return names[leading[0]] + "".join(terms)


def flat_warnings(names: list[str]) -> list[Caveat]:
    if not names:
        return []
    message = (
        f"The data do not determine {in_words(names)}: other values fit as well, so "
        f"{'it has' if len(names) == 1 else 'they have'} no error bar, nor has any derived "
        "quantity or band that would change with them. The other figures allow for this."
    )
    return [Caveat("not_identifiable", names, message)]


def flat_error(
    names: list[str],
    advice: str = "With --allow-flat, whatever the data do determine gets its error bar.",
) -> CovarianceError:
    cause = (
        f"in {names[0]}, so nothing determines it. Remove it, fix its value"
        if len(names) == 1
        else f"along a direction that moves {in_words(names)}, so they are not determined "
        "separately. Fix one of them, estimate only the combination that matters"
    )
    message = f"the cost is flat {cause}, or add a prior or data that bear on it. {advice}"
    return CovarianceError(f"no covariance exists: {message}", names)
