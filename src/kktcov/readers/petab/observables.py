"""From observables and their measurements to outputs, and to each experiment's rows.

An observable gives one output for each set of parameters that override its placeholders. A number
that differs between the measurements of one output becomes an input.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kktcov.arrays import Floats
from kktcov.readers import terms
from kktcov.readers.petab.evaluation import LazyScope, Meaning, evaluate, finished, symbol
from kktcov.readers.petab.parameters import LOG_UNITS
from kktcov.readers.petab.protocols import Protocol
from kktcov.readers.petab.system import NetworkOde
from kktcov.readers.petab.tables import TsvRow, as_number
from kktcov.readers.petab.trees import PetabFormula, read_formula
from kktcov.readers.spelling import quoted
from kktcov.readers.terms import SizedExpr
from kktcov.study import Expr, Output, limits

_KINDS = ("observable", "noise")
# The noise on each scale, by PEtab's word for it on the linear one.
_NOISE = {"normal": ("normal", "lognormal"), "laplace": ("laplace", "log_laplace")}


@dataclass(frozen=True)
class _Observable:
    """`placeholders` are those of `_KINDS`, in turn. `log_unit` is None on the linear scale."""

    value: PetabFormula
    sigma: PetabFormula
    placeholders: tuple[list[str], ...]
    distribution: str
    log_unit: float | None


@dataclass(frozen=True)
class Rows:
    """An experiment's rows. Those from `steady` on are measured at steady state.

    `places` has the output and the row of each of the protocol's measurements.
    """

    times: Floats
    steady: int
    measured: dict[str, Floats]
    inputs: dict[str, Floats]
    places: list[tuple[str, int]]


class Observations:
    """`names` are all that the observables and their overrides use."""

    def __init__(
        self,
        rows: Mapping[str, TsvRow],
        measurements: Sequence[TsvRow],
        system: NetworkOde,
        version: int,
    ) -> None:
        self._system, self._measurements = system, measurements
        self._observables = {name: _read(name, row, version) for name, row in rows.items()}
        self._referenced = LazyScope(self._referenced_observable)
        self.names: set[str] = set()
        for observable in self._observables.values():
            self.names |= observable.value.tree.names | observable.sigma.tree.names
        self.outputs: dict[str, Output] = {}
        # Each input's values, by the positions of the measurements that give them.
        self.inputs: dict[str, dict[int, float]] = {}
        self._output_of: dict[int, str] = {}
        variants: dict[str, dict[tuple[str, ...], list[int]]] = {k: defaultdict(list) for k in rows}
        self._overrides = []
        for position, row in enumerate(measurements):
            name = row.reference("observableId", rows, "observable")
            self._overrides.append(texts := _overrides(row, self._observables[name]))
            named = tuple(text if as_number(text) is None else "" for text in texts)
            variants[name][named].append(position)
        for name, groups in variants.items():
            differing = [len(set(column)) > 1 for column in zip(*groups, strict=True)]
            for named, positions in groups.items():
                own = (text for text, differs in zip(named, differing, strict=True) if differs)
                suffix = f"[{';'.join(dict.fromkeys(filter(None, own))) or 'numbers'}]"
                self._add(name, suffix if len(groups) > 1 else "", positions)

    def digests(self) -> dict[str, float]:
        return {
            name: observable.value.tree.digest for name, observable in self._observables.items()
        }

    def rows(self, protocol: Protocol) -> Rows:
        """Replicates get a row each. The clock stands still while the model settles."""
        replicates: Counter[tuple[float, str]] = Counter()
        keys = []
        for position in protocol.measurements:
            row = self._measurements[position]
            if (time := row.number("time")) < protocol.start:
                raise row.error(f"the time {time:g} is before the start, at {protocol.start:g}")
            keys.append((time, replicates[time, self._output_of[position]]))
            replicates[time, self._output_of[position]] += 1
        index = {key: row for row, key in enumerate(sorted(set(keys)))}
        times = np.array([time for time, _ in index])
        steady = int(np.isfinite(times).sum())
        times[steady:] = max([protocol.start, *protocol.later, *times[:steady][-1:]])
        row_of = {k: index[key] for k, key in zip(protocol.measurements, keys, strict=True)}
        measured = {name: np.full(len(times), np.nan) for name in self.outputs}
        for position, row_index in row_of.items():
            measured[self._output_of[position]][row_index] = self._measured(position)
        inputs = {name: _held(values, row_of, len(times)) for name, values in self.inputs.items()}
        places = [(self._output_of[position], row) for position, row in row_of.items()]
        return Rows(times, steady, measured, inputs, places)

    def _add(self, name: str, suffix: str, positions: Sequence[int]) -> None:
        while name + suffix in self.outputs:
            suffix += "'"
        observable, row = self._observables[name], self._measurements[positions[0]]
        slots = zip(_KINDS, observable.placeholders, strict=True)
        bound: dict[str, SizedExpr] = {}
        for slot, (kind, placeholder) in enumerate((k, label) for k, own in slots for label in own):
            texts = {position: self._overrides[position][slot] for position in positions}
            if len(set(texts.values())) == 1:
                formula = read_formula(row, f"{kind}Parameters", texts[positions[0]])
                self.names |= formula.tree.names
                bound[placeholder] = evaluate(formula, self._meaning)
            else:
                label = f"{placeholder}({name}{suffix})"
                self.inputs[label] = {position: float(text) for position, text in texts.items()}
                bound[placeholder] = symbol(label)
        value = evaluate(observable.value, self._with(bound))
        own = {} if name in self._system else {name: value}
        sigma = finished(evaluate(observable.sigma, self._with(bound | own)))
        self._check_sigma(sigma, positions)
        self.outputs[name + suffix] = Output(
            finished(value),
            sigma * observable.log_unit if observable.log_unit not in (None, 1.0) else sigma,
            _NOISE[observable.distribution][observable.log_unit is not None],
        )
        self._output_of |= dict.fromkeys(positions, name + suffix)

    def _check_sigma(self, sigma: Expr, positions: Sequence[int]) -> None:
        given = self.inputs.get(str(sigma), {}) if sigma.is_Symbol else {}
        for position, value in ({positions[0]: float(sigma)} if sigma.is_Number else given).items():
            row = self._measurements[position]
            if value <= 0 and row.text("measurement"):
                raise row.error(f"the noise must be positive, but is {value:g}")

    def _with(self, bound: Mapping[str, SizedExpr]) -> Meaning:
        return lambda name: bound.get(name) or self._meaning(name)

    def _meaning(self, name: str) -> SizedExpr:
        if name not in self._system and name in self._observables:
            return self._referenced(name)
        if name not in self._system and name == "pi":
            return terms.number(math.pi)
        return self._system.running(name)

    def _referenced_observable(self, name: str, _: LazyScope) -> SizedExpr:
        return evaluate(self._observables[name].value, self._meaning)

    def _measured(self, position: int) -> float:
        row = self._measurements[position]
        if abs(value := row.number("measurement", math.nan)) > limits.DATA_VALUE:
            raise row.error(f"the measurement is beyond the limit of {limits.DATA_VALUE:g}")
        if value <= 0 and self._observables[row.cells["observableId"]].log_unit:
            raise row.error(f"on a logarithmic scale a measurement must be positive, not {value:g}")
        return value


def _read(name: str, row: TsvRow, version: int) -> _Observable:
    value, sigma = (read_formula(row, f"{kind}Formula") for kind in _KINDS)
    if version == 1:
        used = value.tree.names | sigma.tree.names
        return _Observable(
            value,
            sigma,
            tuple(_numbered_placeholders(kind, name, used) for kind in _KINDS),
            row.choice("noiseDistribution", _NOISE, "normal"),
            LOG_UNITS[row.choice("observableTransformation", LOG_UNITS, "lin")],
        )
    row.refuse(["observableTransformation"], version)
    words = [scale + noise for scale in ("", "log-", "log10-") for noise in _NOISE]
    scale, _, noise = row.choice("noiseDistribution", words, "normal").rpartition("-")
    placeholders = tuple(_split(row.text(f"{kind}Placeholders")) for kind in _KINDS)
    return _Observable(value, sigma, placeholders, noise, LOG_UNITS[scale or "lin"])


def _numbered_placeholders(kind: str, observable: str, used: frozenset[str]) -> list[str]:
    """After a gap in their numbers, the last is an unknown ID."""
    count = sum(bool(re.fullmatch(rf"{kind}Parameter\d+_{observable}", name)) for name in used)
    return [f"{kind}Parameter{number + 1}_{observable}" for number in range(count)]


def _split(text: str) -> list[str]:
    return [part.strip() for part in text.split(";")] if text else []


def _overrides(row: TsvRow, observable: _Observable) -> list[str]:
    texts = []
    for kind, placeholders in zip(_KINDS, observable.placeholders, strict=True):
        given = _split(row.text(f"{kind}Parameters"))
        if len(given) != len(placeholders):
            raise row.error(
                f"the number of {kind}Parameters is {len(given)}, but the observable "
                f"{quoted(row.cells['observableId'])} takes {len(placeholders)}"
            )
        if not all(text and math.isfinite(as_number(text) or 0) for text in given):
            raise row.error(f"{kind}Parameters has a value that is empty or infinite")
        texts += given
    return texts


def _held(values: Mapping[int, float], row_of: Mapping[int, int], rows: int) -> Floats:
    """Between its own rows an input keeps its value, and elsewhere it has a typical one."""
    own = sorted((row, values[position]) for position, row in row_of.items() if position in values)
    if not own:
        return np.full(rows, np.median(list(values.values())))
    given, levels = zip(*own, strict=True)
    return np.array(levels)[np.maximum(np.searchsorted(given, np.arange(rows), "right") - 1, 0)]
