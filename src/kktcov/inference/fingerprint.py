"""Telling whether a stored fit is of a study's model.

A fingerprint has each equation's values at a few fixed points, which no mere rewriting of it
changes, and its form, which also shows what those points miss. Older fits have the values alone.
Stored fits depend on these points: they can never change within a format.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import symengine

from kktcov.arrays import Floats
from kktcov.compiler import Compiled
from kktcov.errors import InputError
from kktcov.inference import forms
from kktcov.inference.forms import fraction
from kktcov.study import Event, Expr, Study
from kktcov.study.expressions import symbols_in
from kktcov.study.records import LookUp

_PROBES = 3
_ALWAYS = ("states", "diffusion", "outputs")
# A fingerprint has these only where the model does, so that of a model without them is as it was.
_OPTIONAL = ("algebraic", "tables", "increments", "lags", "fractions", "infusions", "events")


def fingerprint(study: Study) -> dict[str, Any]:
    model = study.model
    if study.exchange:
        # Its equations have the measured conditions written into them, and new data bring others.
        return {"discrete": False, "diffusion": {}} | {
            part: {name: np.full(_PROBES, digest) for name, digest in digests.items()}
            for part, digests in study.exchange.digests.items()
        }
    increments = {
        name: output.value + output.span if output.span else output.value
        for name, output in model.outputs.items()
        if output.increment
    }
    parts = {
        "states": model.dynamics,
        "diffusion": model.diffusion,
        "outputs": {name: output.value for name, output in model.outputs.items()},
        "algebraic": model.algebraic,
        "tables": {name: _table_digest(table) for name, table in model.tables.items()},
        "increments": increments,
        "lags": {state: route.lag for state, route in model.routes.items()},
        "fractions": {state: route.fraction for state, route in model.routes.items()},
        "infusions": {x: r.duration - r.rate for x, r in model.routes.items() if r.implied_rate},
        "events": {str(k): digest for k, digest in enumerate(_laws(study), 1)},
    }
    # A delay's own name spells its lag out, which a rewriting may change.
    delays = {
        symengine.Symbol(name): symengine.Symbol(delay.input) + delay.lag**2
        for name, delay in model.delays.items()
    }
    parts = {
        part: {name: expr.xreplace(delays) for name, expr in expressions.items()}
        for part, expressions in parts.items()
        if expressions or part in _ALWAYS
    }
    return {
        "discrete": model.discrete,
        **{part: _probe(expressions) for part, expressions in parts.items()},
        "forms": {part: forms.forms_of(expressions) for part, expressions in parts.items()},
    }


def parse_fingerprint(entry: Any) -> dict[str, Any]:
    def arrays(part: Any, count: int) -> dict[str, Floats]:
        return {name: np.array(probes, dtype=float).reshape(count) for name, probes in part.items()}

    parts = (part for part in (*_ALWAYS, *_OPTIONAL) if part in _ALWAYS or part in entry)
    return {
        "discrete": bool(entry["discrete"]),
        **{part: arrays(entry[part], _PROBES) for part in parts},
        "forms": {part: arrays(own, forms.PROBES) for part, own in entry.get("forms", {}).items()},
    }


def changes_since(there: dict[str, Any], study: Study, file: object) -> dict[str, str]:
    """What differs and may be meant, by the name that it concerns. Another model is refused."""
    here = fingerprint(study)

    def agree(part: str, now: str, then: str) -> bool:
        form = here.get("forms", {}).get(part, {}).get(now)
        stored = there["forms"].get(part, {}).get(then)
        same_form = form is None or stored is None or forms.same_form(form, stored)
        return same_form and _agree(here[part][now], there[part][then])

    def differing(part: str) -> list[str]:
        shared = (name for name in here.get(part, {}) if name in there.get(part, {}))
        return [name for name in shared if not agree(part, name, name)]

    def unmatched(part: str) -> list[str]:
        return sorted(set(here.get(part, ())) ^ set(there.get(part, ())))

    if unmatched("states"):
        raise another_model(f"its states are {', '.join(there['states']) or 'none'}", file)
    if here["discrete"] != there["discrete"]:
        raise another_model("one is in discrete time and the other is not", file)
    for what, names in (
        ("table", differing("tables")),
        ("equation for", differing("states") + differing("algebraic") + unmatched("algebraic")),
        ("diffusion of", differing("diffusion") + unmatched("diffusion")),
    ):
        if names:
            raise another_model(f"its {what} {', '.join(names)} is not this study's", file)
    outputs = [n for n in unmatched("increments") if n in here["outputs"] and n in there["outputs"]]
    changes = {
        name: f"The output {name} was defined otherwise in the fit."
        for name in differing("outputs") + differing("increments") + outputs
    }
    for state in differing("lags") + differing("fractions") + differing("infusions"):
        changes[state] = f"The doses into {state} had another lag, fraction or infusion in the fit."
    now, then = (side.get("events", {}) for side in (here, there))
    if not all(any(agree("events", new, old) for new in now) for old in then):
        changes["events"] = "The fit had an event that this study lacks, or states otherwise."
    return changes


def another_model(why: str, file: object) -> InputError:
    return InputError(f"this is a fit of another model: {why}", file)


def _laws(study: Study) -> list[Expr]:
    """Digests of the model's own events. A timed one with no parameter is more like a dose."""
    first, *others = study.experiments
    shared = set(first.events).intersection(*(other.events for other in others))
    parameters = set(map(symengine.Symbol, study.model.parameters))
    digests = ((event, _event_digest(event)) for event in first.events if event in shared)
    laws = [d for event, d in digests if event.when is not None or d.free_symbols & parameters]
    return list(dict.fromkeys(laws))


def _event_digest(event: Event) -> Expr:
    """Where its time is a plain number, that is the experiment's choice and does not count."""
    trigger = event.at if event.when is None else event.when
    timing = trigger if trigger is not None and trigger.free_symbols else symengine.Integer(0)
    return symengine.Add(timing, *((1 + fraction(state)) * new for state, new in event.changes))


def _table_digest(table: LookUp) -> Expr:
    """The equations' probes would meet only a few of its pieces."""
    weights = [1 + fraction(f"{table.interpolation} {x:.12g}") for x in table.x]
    return symengine.Add(*(weight * y for weight, y in zip(weights, table.y, strict=True)))


def _agree(first: Floats, second: Floats) -> bool:
    return np.allclose(first, second, rtol=1e-8, atol=0, equal_nan=True)


def _probe(expressions: Mapping[str, Expr]) -> dict[str, Floats]:
    if not expressions:
        return {}
    symbols = sorted(symbols_in(expressions.values()), key=str)
    points = [
        [0.1 + 0.8 * fraction(f"{probe} {symbol}") for symbol in symbols]
        for probe in range(_PROBES)
    ]
    # The last point lies beyond 1, on the other side of the usual limits of a domain.
    points[-1] = [10 * coordinate + 1 for coordinate in points[-1]]
    values = Compiled(list(expressions.values()), symbols)(np.array(points, dtype=float))
    return dict(zip(expressions, np.where(np.isfinite(values), values, np.nan).T, strict=True))
