"""The sections of a study that describe its model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import cast, get_args

import symengine

from kktcov.readers.checks import ValueChecks, check_index
from kktcov.readers.dose_records import DoseRecords
from kktcov.readers.entry import Entry, Sections, section
from kktcov.readers.events import Planned, read_events
from kktcov.readers.functions import with_cuts_shown
from kktcov.readers.increments import read_increment
from kktcov.readers.lookup import read_lookup
from kktcov.readers.noise import NOISE_KEYS, read_noise
from kktcov.readers.rows import read_rows
from kktcov.readers.scope import STATIC_KINDS, Scope
from kktcov.readers.spelling import quoted, suggestion
from kktcov.readers.tables.cells import label_of
from kktcov.readers.terms import number
from kktcov.readers.text_constants import text_columns
from kktcov.readers.unknowns import kept_positive, read_initial, read_mixtures, read_parameter
from kktcov.study import TIME, ZERO, Expr, Hold, Model, Output, Steady, Unknown, with_values
from kktcov.study.columns import Columns, DoseColumn, OutputColumn
from kktcov.study.records import RandomEffect, Route

Origin = Expr | Unknown | Steady
# A constant's value, or the name of the column that holds it.
GivenConstants = dict[str, float | str]
# An output's keys that say what its rows measure.
_ROW_KEYS = ("column", "increment", "limit", "compartment", "rows")


class ModelReader:
    """Reads `model`, and then each experiment's constants, initial state and events in its terms.

    `overrides` are the listed experiments' own keys, and a `position` counts among them. `columns`
    says where the data files hold each thing.
    """

    def __init__(
        self,
        study: Sections,
        overrides: Sequence[Sections],
        is_column: Callable[[str], bool],
        notes: list[str],
        holds: Callable[[str], Hold | None] = lambda name: None,
    ) -> None:
        self._study, self._notes, self._holds = study, notes, holds
        self._records = DoseRecords(section(study, "doses"))
        self._scope = Scope(is_column, self._records)
        self._constants: GivenConstants = {}
        self.columns = Columns()
        self.assumed_holds: tuple[str, ...] = ()

        if not section(study, "outputs"):
            raise study["outputs"].error("at least one is needed")
        states, equations = section(study, "states"), section(study, "algebraic")
        for kind, entries in (("state", states), ("algebraic variable", equations)):
            for name, entry in entries.items():
                self._scope.declare(name, kind, entry)
        self._parameters = self._read_parameters()
        inputs = self._read_inputs()
        self._declare_constants(overrides)
        random = self._read_definitions()

        dynamics = {name: self._scope.checked_expression(entry) for name, entry in states.items()}
        algebraic = {
            name: self._scope.checked_expression(entry) for name, entry in equations.items()
        }
        check_index(algebraic, equations)
        outputs = {
            name: self._read_output(name, entry)
            for name, entry in section(study, "outputs").items()
        }
        self.constants = [self._given_constants(own) for own in overrides]
        if not (diffusion := self._read_diffusion()):
            dynamics = {name: with_cuts_shown(rate) for name, rate in dynamics.items()}
        routes = self._read_routes()
        self._events = read_events(study.get("events"), self._scope, dynamics)
        self._initial = self._read_initial(study)
        self._own_initial = [self._read_initial(own) for own in overrides]
        derived = self._read_derived()
        self._shared_checks, self._scope.to_check = self._scope.to_check, []
        self._own_events, self._own_checks = [], []
        for own in overrides:
            self._own_events.append(read_events(own.get("events"), self._scope, dynamics))
            self._own_checks.append(self._scope.to_check)
            self._scope.to_check = []
        self.model = Model(
            dynamics=dynamics | self._records.dynamics,
            outputs=outputs,
            parameters=self._parameters,
            diffusion=diffusion,
            inputs=inputs,
            derived={name: expr for name, expr in derived.items() if self._scope.is_static(expr)},
            discrete="discrete" in study and study["discrete"].flag(),
            algebraic=algebraic,
            routes=routes,
            delays=self._scope.delays,
            tables=self._scope.tables,
            random=random,
            traced={name: e for name, e in derived.items() if not self._scope.is_static(e)},
        )
        self._refuse_stray_constants(overrides)
        texts = text_columns(self._scope.texts, self.constants)
        self.columns = replace(self.columns, rows=read_rows(study), texts=texts)
        self._checks = ValueChecks(self._parameters)

    @property
    def uses_time(self) -> bool:
        if self._records.dynamics:  # The time since a dose does not depend on the clock.
            checks = [check for own in (self._shared_checks, *self._own_checks) for check in own]
            expressions = [*(expr for expr, _, _ in checks), *self.model.traced.values()]
            return any(TIME in expr.free_symbols for expr in expressions)
        return "t" in self._scope.used and "t" not in self._scope.kinds

    def events(self, position: int) -> list[Planned]:
        return self._events + self._own_events[position]

    def refuse_missing_constants(self, position: int, entry: Entry) -> None:
        for name in self._scope.names_of("constant"):
            if name not in self.constants[position]:
                raise entry.error(
                    f"the constant {quoted(name)} has no value in this experiment; "
                    "give it one here or under the top-level `constants`"
                )

    def initial(self, position: int, constants: Mapping[str, float]) -> dict[str, Origin]:
        """An experiment's complete initial state, once its constants have passed the checks."""
        for expr, place, positive in self._shared_checks + self._own_checks[position]:
            self._checks.check(expr, place, constants, positive)
        initial: dict[str, Origin] = {state: Unknown() for state in self.model.dynamics}
        initial |= {name: symengine.Integer(0) for name in self.model.algebraic}
        initial |= dict.fromkeys(self._records.dynamics, ZERO)
        for name, (value, place) in (self._initial | self._own_initial[position]).items():
            initial[name] = value
            expr = value.origin if isinstance(value, Steady) else value
            if isinstance(expr, symengine.Basic):
                self._checks.check(expr, place, constants)
        return initial

    def _read_parameters(self) -> dict[str, Unknown]:
        parameters = {}
        for name, entry in section(self._study, "parameters").items():
            unknown = read_parameter(entry)
            if unknown.lower == unknown.upper:
                self._scope.declare(name, "constant", entry)
                self._constants[name] = unknown.lower
                self._notes.append(f"{name} is held at {unknown.lower:g} by its equal bounds.")
            else:
                self._scope.declare(name, "parameter", entry)
                parameters[name] = unknown
        return parameters

    def _read_inputs(self) -> dict[str, Hold]:
        given = self._study.get("inputs", Entry(""))
        if given.is_mapping or given.is_empty:
            entries = list(given.mapping().items())
        else:
            entries = [
                (name.text("a name"), replace(name, value="")) for name in given.one_or_more()
            ]
        inputs: dict[str, Hold] = {}
        for name, entry in entries:
            self._scope.declare(name, "input", entry)
            fields = entry.fields(("column", "hold"))
            hold = fields["hold"].choice(get_args(Hold)) if "hold" in fields else None
            hold = hold or self._holds(name) or ("next" if section(self._study, "doses") else None)
            self.assumed_holds += () if hold else (name,)
            inputs[name] = cast(Hold, hold or "linear")
            self.columns.inputs[name] = _column(name, fields)
        return inputs

    def _declare_constants(self, overrides: Sequence[Sections]) -> None:
        for name, entry in section(self._study, "constants").items():
            self._scope.declare(name, "constant", entry)
            self._constants[name] = _constant(name, entry)
        for own in overrides:
            for name, entry in section(own, "constants").items():
                if self._scope.kinds.get(name) != "constant":
                    self._scope.declare(name, "constant", entry)

    def _read_definitions(self) -> dict[str, RandomEffect]:
        """Define the definitions, tables and random effects, and return the last of these."""
        definitions, entries = section(self._study, "definitions"), section(self._study, "tables")
        effects = section(self._study, "random")
        for name in definitions.keys() & entries.keys():
            raise entries[name].error(f"the name {quoted(name)} is used twice: it is a definition")
        for name in effects.keys() & (definitions | entries).keys():
            raise effects[name].error(f"the name {quoted(name)} is used twice")
        tables = {name: read_lookup(entries[name], self._study, self._notes) for name in entries}
        mixtures, parameters = read_mixtures(self._study)
        self._parameters |= parameters
        self._scope.kinds |= dict.fromkeys(parameters, "parameter")
        self._scope.define(definitions | entries | effects, "definition", tables, mixtures)
        random = {}
        for name, entry in effects.items():
            deviation = self._positive_expression(entry, "standard deviation")
            if any(symbol.name in parameters for symbol in deviation.free_symbols):
                raise entry.error("a standard deviation cannot depend on a random effect")
            random[name] = RandomEffect(deviation * mixtures[name], deviation)
        return random

    def _given_constants(self, own: Sections) -> GivenConstants:
        given = section(own, "constants")
        return self._constants | {name: _constant(name, entry) for name, entry in given.items()}

    def _refuse_stray_constants(self, overrides: Sequence[Sections]) -> None:
        """A misspelt override would leave the top-level value in force, unnoticed."""
        known = [
            name
            for name, kind in self._scope.kinds.items()
            if kind == "constant" and (name in self._constants or name in self._scope.used)
        ]
        for own in overrides:
            for name, entry in section(own, "constants").items():
                if name not in known:
                    hint = suggestion(name, known, "constants")
                    raise entry.error(f"no expression uses the constant {quoted(name)}{hint}")

    def _read_output(self, name: str, entry: Entry) -> Output:
        usual = ("value",) if entry.is_mapping else ("value", "sigma")
        fields = entry.fields((*NOISE_KEYS, *_ROW_KEYS), required=usual)
        self.columns.outputs[name] = _output_column(name, fields)
        value = self._scope.checked_expression(fields["value"])
        noise = read_noise(entry, fields, self._positive_expression)
        return Output(value, *noise, *read_increment(fields))

    def _positive_expression(self, entry: Entry, key: str) -> Expr:
        expression = self._scope.checked_expression(entry, positive=True)
        self._keep_positive(expression, f"it is a {key}")
        return expression

    def _read_diffusion(self) -> dict[str, Expr]:
        """Each state's diffusion, in the states' order. One of zero is the same as none."""
        diffusion = {}
        for state, entry in self._scope.by_state(self._study.get("diffusion")).items():
            expr = self._scope.static_expression(entry)
            known = ({n: v for n, v in c.items() if not isinstance(v, str)} for c in self.constants)
            vanishes = {bool(with_values(expr, values).is_zero) for values in known}
            if len(vanishes) > 1:
                raise entry.error("is zero in some experiments only; it must be in all or none")
            if vanishes == {False}:
                # Its square must be positive, which a constant from a column may deny.
                is_read = any(
                    isinstance(self._constants.get(s.name), str) for s in expr.free_symbols
                )
                self._scope.to_check.append((expr**2 if is_read else expr, entry, is_read))
                self._keep_positive(expr, "it is a diffusion")
                diffusion[state] = expr
        return {s: diffusion[s] for s in self._scope.names_of("state") if s in diffusion}

    def _read_routes(self) -> dict[str, Route]:
        routes, usable = {}, self._scope.names_of(*STATIC_KINDS, "input")
        for state, entry in self._scope.by_state(self._study.get("doses")).items():
            fields = entry.fields(("column", "compartment", *vars(Route())))
            self.columns.doses[state] = DoseColumn(_column("AMT", fields), _compartment(fields))
            given = {
                k: self._scope.checked_expression(fields[k]) for k in vars(Route()) if k in fields
            }
            for key, expr in given.items():
                if others := sorted(
                    {symbol.name for symbol in expr.free_symbols}.difference(usable)
                ):
                    what = "time" if others[0] == TIME.name else quoted(others[0])
                    cause = f"may use only parameters, constants and inputs, but depends on {what}"
                    raise fields[key].error(cause)
                if key in ("duration", "rate"):
                    self._keep_positive(expr, f"it is a dose's {key}")
            routes[state] = Route(**given)
            if "lag" in fields:
                self._keep_causal(given["lag"], fields["lag"])
        return routes

    def _keep_causal(self, lag: Expr, entry: Entry) -> None:
        """What depends on the data is checked with each dose."""
        guesses = {name: unknown.guess or 0.0 for name, unknown in self._parameters.items()}
        if (guessed := with_values(lag, guesses)).is_Number and guessed.is_negative:
            raise entry.error(f"a dose's lag cannot be negative, but is {float(guessed):g}")
        if lag.is_Symbol and (unknown := self._parameters.get(lag.name)) and unknown.upper > 0:
            self._parameters[lag.name] = replace(unknown, lower=max(unknown.lower, 0.0))

    def _read_initial(self, sections: Sections) -> dict[str, tuple[Origin, Entry]]:
        entries = self._scope.by_state(sections.get("initial"), "algebraic variable")
        return {name: (self._origin(name, entry), entry) for name, entry in entries.items()}

    def _origin(self, name: str, entry: Entry) -> Origin:
        word = entry.value.strip() if isinstance(entry.value, str) else None
        is_free_word = word is not None and word not in self._scope.kinds
        is_steady = is_free_word and word == "steady"
        has_keys = entry.is_mapping or (entry.is_empty and is_free_word)
        if self._scope.kinds[name] != "state":
            if not (is_steady or has_keys):
                raise entry.error(
                    "an algebraic variable's equation sets its initial value; "
                    "to select a root, write {guess: ...}"
                )
            guess = entry.fields(("guess",)).get("guess") if has_keys else None
            return number(guess.number() if guess else 0.0).expr
        if is_steady:
            return Steady()
        if entry.is_mapping and "steady" in entry.value:
            origin = entry.fields((), required=("steady",))["steady"]
            return Steady(None if origin.is_empty else self._scope.static_expression(origin))
        if has_keys:
            unknown = read_initial(entry)
            return number(unknown.lower).expr if unknown.lower == unknown.upper else unknown
        return self._scope.static_expression(entry)

    def _read_derived(self) -> dict[str, Expr]:
        entries = section(self._study, "derived")
        # `k: k` reports the definition k. Other derived quantities may use each other.
        new = {
            name: entry
            for name, entry in entries.items()
            if not (self._scope.kinds.get(name) == "definition" and entry.value == name)
        }
        self._scope.define(new, "derived name")
        return {name: self._scope.expression(entry) for name, entry in entries.items()}

    def _keep_positive(self, expr: Expr, reason: str) -> None:
        if expr.is_Symbol and expr.name in self._parameters:
            entry = section(self._study, "parameters")[expr.name]
            self._parameters[expr.name] = kept_positive(self._parameters[expr.name], entry, reason)


def _column(name: str, fields: Sections) -> str:
    return fields["column"].text("a column's name") if "column" in fields else name


def _compartment(fields: Sections) -> str | None:
    return label_of(fields["compartment"].text()) if "compartment" in fields else None


def _output_column(name: str, fields: Sections) -> OutputColumn:
    limits: list[float] = []
    if entry := fields.get("limit"):
        limits = [item.number() for item in entry.one_or_more()]
        if len(limits) not in (1, 2) or limits != sorted(set(limits)):
            raise entry.error("expected a number, or [lower, upper]")
    return OutputColumn(
        _column(name, fields), tuple(limits), _compartment(fields), read_rows(fields)
    )


def _constant(name: str, entry: Entry) -> float | str:
    if entry.is_mapping:
        return _column(name, entry.fields((), required=("column",)))
    return entry.number(hint="; a formula belongs under `definitions`")
