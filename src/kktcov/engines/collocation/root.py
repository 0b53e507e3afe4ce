"""Where each experiment's path begins, and the priors.

One element serves every experiment, and one each kind of prior, so the compiled code does not grow
with their number.
"""

import functools
from collections.abc import Sequence

import numpy as np

from kktcov.engines.collocation.composite import Composite
from kktcov.engines.collocation.element import Block, Element
from kktcov.engines.collocation.layout import Segment
from kktcov.engines.equations import Equations, chosen, fill_constants, numbered
from kktcov.engines.estimates import ABSENT, Estimates
from kktcov.study import Expr, Study, Unknown
from kktcov.study.priors import PRIOR_SYMBOLS, prior_terms


def root_block(
    study: Study, equations: Equations, estimates: Estimates, segments: Sequence[Segment]
) -> Block:
    """A place for each experiment, whose constraints are its first node less its initial state.

    Experiments may write an initial state differently. Each of those forms is compiled once, and
    an experiment's data say which is its own.
    """
    states, experiments = study.model.states, study.experiments
    differing = set(map(str, equations.constants))
    shared = {name: v for name, v in experiments[0].constants.items() if name not in differing}
    filled = functools.cache(functools.partial(fill_constants, constants=shared))
    estimated = numbered("initial estimate", len(estimates.initial))
    given = numbered("initial value", len(states))

    forms: list[dict[Expr, int]] = [{} for _ in states]
    values, choices = np.zeros((2, len(experiments), len(states)))
    for e, experiment in enumerate(experiments):
        for i, state in enumerate(states):
            initial = experiment.initial[state]
            if isinstance(initial, Unknown):
                form = estimated[estimates.initial.index(state)]
            elif (form := filled(initial)).is_Number and form.is_real:
                form, values[e, i] = given[i], float(form)
            choices[e, i] = forms[i].setdefault(form, len(forms[i]))
    element = _root_element(
        (*equations.parameters, *estimated),
        (*equations.constants, *given),
        tuple(map(tuple, forms)),
    )

    nodes = np.array([segment.states[0] for segment in segments], dtype=np.int64)
    index = np.hstack([estimates.columns, nodes])
    # An experiment that knows a state does not read its estimate, so any variable can stand there.
    absent = index == ABSENT
    index[absent] = np.broadcast_to(nodes[:, :1], index.shape)[absent]
    constants = np.array([equations.constants_of(experiment) for experiment in experiments])
    return Block(element, index, element.extend(np.hstack([constants, values, choices])))


@functools.lru_cache(maxsize=32)
def _root_element(
    estimates: tuple[Expr, ...], data: tuple[Expr, ...], forms: tuple[tuple[Expr, ...], ...]
) -> Element:
    """Variables: the estimates, then the first node. Data: `data`, then each state's choice."""
    nodes, choices = numbered("first node", len(forms)), numbered("initial form", len(forms))
    constraints = [
        node - chosen(own, choice) for node, own, choice in zip(nodes, forms, choices, strict=True)
    ]
    return Element([*estimates, *nodes], [*data, *choices], 0, constraints)


def prior_blocks(unknowns: Sequence[Unknown], rounding: float = 0.0) -> list[Block]:
    """A block for each kind of prior, with a place for each estimate that has one."""
    places: dict[str, dict[int, tuple[float, ...]]] = {}
    for index, unknown in enumerate(unknowns):
        if prior := unknown.prior:
            places.setdefault(prior.kind, {})[index] = prior.first, prior.second, prior.constant
    blocks = []
    for kind, arguments in places.items():
        element = _prior_element(kind, rounding)
        data = element.extend(np.array(list(arguments.values()), dtype=float))
        blocks.append(Block(element, np.array(list(arguments))[:, None], data))
    return blocks


@functools.cache
def _prior_element(kind: str, rounding: float) -> Element:
    """Data: the family's two arguments, and its constant."""
    estimate, *data = PRIOR_SYMBOLS
    return Composite([estimate], data, prior_terms(kind, rounding), {estimate: estimate})
