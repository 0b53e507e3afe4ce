"""The parts of a study: the model as SymEngine expressions, and its experiments as arrays.

An expression's symbols are `symengine.Symbol(name)` for the user's states, parameters, constants
and inputs, and `TIME`. Definitions are already substituted.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import symengine

from kktcov.arrays import Bools, Floats, Ints
from kktcov.study.epoch import Epoch
from kktcov.study.expressions import (
    TIME,
    ZERO,
    Expr,
    comparisons_in,
    crossing,
    switching_function,
    symbols_in,
)
from kktcov.study.likelihoods import LIKELIHOODS, Likelihood
from kktcov.study.priors import Prior
from kktcov.study.staircases import is_stair
from kktcov.study.switches import Switch, poles_in, smooth_features_in, switches_in

Changes: TypeAlias = tuple[tuple[str, Expr], ...]
Hold = Literal["linear", "previous", "next", "spline"]
Estimator = Literal["joint", "marginal"]
INTEGRATIONS = ("auto", "laplace")
COVARIANCE_KINDS = ("auto", "hessian", "gauss-newton", "sandwich", "coloured")
# These are NONMEM's codes under RATE, and under SS.
MODELLED_RATE, MODELLED_DURATION = -1, -2
REPLACING, ADDED, FROM_PRESENT = 1, 2, 3


@dataclass(frozen=True)
class Unknown:
    """A parameter or an initial state to estimate. Only an initial state may lack a guess.

    One on a `log` scale is positive, and is searched and given its interval in its logarithm.
    With `density_in_log`, its prior is a density of that logarithm, flat where none is given.
    """

    guess: float | None = None
    lower: float = -math.inf
    upper: float = math.inf
    prior: Prior | None = None
    per_experiment: bool = False
    log: bool = False
    density_in_log: bool = False
    random: bool = False


@dataclass(frozen=True)
class RandomEffect:
    """Its `value` is in terms of the parameters that are `random`: standard normal variables, one
    for each effect and experiment, which come last among the model's and are integrated out.
    """

    value: Expr
    deviation: Expr


@dataclass(frozen=True)
class Steady:
    """An initial state that the whole model settles to. This one sets out from `origin`."""

    origin: Expr | None = None


@dataclass(frozen=True)
class Event:
    """`changes` pairs states with their values after it, written in the values before.

    It fires `at` a time, an expression of parameters and constants, or `when` that expression turns
    positive. One that `settles` first runs the model to its steady state, with the time held. At
    its time, it acts just before the row of index `row`, and after the earlier rows.

    The rest are SBML's rules. All triggers are judged before any event acts. At that moment the
    `captured` values are stored under their names, which `changes` may use. The events that are due
    act one by one: the highest `priority` first, and those with none last, in the order written.
    One that is not `persistent` is dropped if its trigger has turned false by its turn. One that is
    `armed` fires at the start too, if its trigger is true there. One that `is_watched` takes its
    turn among them even if only the clock triggers it. Only such a one has a priority, or is armed.
    An event `at` a time that `leads` acts before any trigger is judged then.
    """

    changes: Changes
    at: Expr | None = None
    when: Expr | None = None
    settles: bool = False
    row: int = 0
    captured: Changes = ()
    priority: Expr | None = None
    persistent: bool = True
    armed: bool = False
    leads: bool = False
    is_watched: bool = False

    @property
    def expressions(self) -> list[Expr]:
        parts = (self.at, self.when, self.priority)
        return [*(x for x in parts if x is not None), *(x for _, x in self.captured + self.changes)]


@dataclass(frozen=True)
class Route:
    """How a state takes its doses: `fraction` of each, `lag` later.

    An infusion may take its `duration` or its `rate` from here; zero stands for none. Any inputs in
    these are read in the dose's own row.
    """

    lag: Expr = ZERO
    fraction: Expr = symengine.S.One
    duration: Expr = ZERO
    rate: Expr = ZERO

    @property
    def implied_rate(self) -> int:
        """What a dose has for its RATE where the file has no such column."""
        return MODELLED_DURATION if self.duration != ZERO else MODELLED_RATE * (self.rate != ZERO)

    def uses(self, names: Collection[str]) -> list[str]:
        """Those of the names that its expressions have."""
        used = set(map(str, symbols_in(vars(self).values())))
        return [name for name in names if name in used]


@dataclass(frozen=True)
class Dose:
    """A dose as the row of index `row` gives it. An infusion has a `rate`, or RATE's code.

    So many `further` doses follow it, an `interval` apart. A `steady` dose is the latest of such a
    series at steady state. Its amount may be zero, and with no interval its rate has been constant.
    `compartment` is what its row has under CMT.
    """

    state: str
    time: float
    amount: float
    row: int
    rate: float = 0.0
    interval: float = 0.0
    further: int = 0
    steady: int = 0
    compartment: str = field(default="", compare=False)


@dataclass(frozen=True)
class Turn:
    """A state's compartment is turned on or off, after any measurement in that row."""

    state: str
    row: int
    is_on: bool


@dataclass(frozen=True)
class Delay:
    """An input, `lag` earlier."""

    input: str
    lag: Expr


@dataclass(frozen=True)
class LookUp:
    """A table's points. The expressions that call it hold its pieces as staircases."""

    x: tuple[float, ...]
    y: tuple[Expr, ...]
    interpolation: str


@dataclass(frozen=True)
class Output:
    """`sigma` is the noise's second argument. With `increment`, a row measures a change.

    That is over the `span` before the row if there is one, and else since the previous row's time.
    """

    value: Expr
    sigma: Expr
    noise: str = "normal"
    dof: float | None = None
    increment: bool = False
    span: float | None = None
    # Compiled costs are cached by output, and a user's noise may be redefined under its name.
    family: type[Likelihood] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "family", LIKELIHOODS[self.noise])


@dataclass(frozen=True)
class Model:
    """What the experiments share. A parameter with equal bounds is among their constants.

    Each of `algebraic` equals zero. `delays` are keyed by the names of their symbols. `derived`
    quantities depend on the parameters alone, and `traced` ones vary along the path.
    """

    dynamics: dict[str, Expr]
    outputs: dict[str, Output]
    parameters: dict[str, Unknown]
    diffusion: dict[str, Expr] = field(default_factory=dict)
    inputs: dict[str, Hold] = field(default_factory=dict)
    derived: dict[str, Expr] = field(default_factory=dict)
    discrete: bool = False
    algebraic: dict[str, Expr] = field(default_factory=dict)
    routes: dict[str, Route] = field(default_factory=dict)
    delays: dict[str, Delay] = field(default_factory=dict)
    traced: dict[str, Expr] = field(default_factory=dict)
    tables: dict[str, LookUp] = field(default_factory=dict)
    random: dict[str, RandomEffect] = field(default_factory=dict)

    @property
    def states(self) -> list[str]:
        return list(self.dynamics)

    @property
    def guesses(self) -> dict[str, float]:
        return {name: unknown.guess or 0.0 for name, unknown in self.parameters.items()}

    @cached_property
    def signals(self) -> dict[str, Delay]:
        """Each input and each delayed input, by the name of its symbol."""
        return {name: Delay(name, ZERO) for name in self.inputs} | self.delays

    @cached_property
    def varying(self) -> set[Expr]:
        """The symbols that change along the path."""
        return {TIME, *map(symengine.Symbol, [*self.dynamics, *self.algebraic, *self.signals])}

    @cached_property
    def switches(self) -> dict[Expr, Expr]:
        """The equations' comparisons that the clock alone turns, with the time of each."""
        equations = [] if self.discrete else [*self.dynamics.values(), *self.algebraic.values()]
        conditions = sorted(set().union(*map(comparisons_in, equations)), key=str)
        times = {test: crossing(switching_function(test), self.varying) for test in conditions}
        return {condition: time for condition, time in times.items() if time is not None}

    @cached_property
    def stairs_in_time(self) -> list[Expr]:
        """The conditions of the staircases whose levels the clock passes at known times."""
        rates = [] if self.discrete else self.dynamics.values()
        tests = {part.args[1] for rate in rates for part in rate.atoms(symengine.Piecewise)}
        known = (test for test in tests if is_stair(test) and not self.is_estimated(test))
        return sorted((x for x in known if crossing(x.args[1], self.varying) is not None), key=str)

    @cached_property
    def movers(self) -> set[Expr]:
        """The symbols whose values depend on the estimates."""
        return set(map(symengine.Symbol, [*self.dynamics, *self.algebraic, *self.parameters]))

    @cached_property
    def moving_switches(self) -> list[Switch]:
        """The switches of the equations whose times depend on the path or on the estimates."""
        equations = [] if self.discrete else [*self.dynamics.values(), *self.algebraic.values()]
        switches = switches_in(equations, self.varying)
        return [switch for switch in switches if switch.function.free_symbols & self.movers]

    @cached_property
    def smooth_features(self) -> list[Switch]:
        equations = [] if self.discrete else [*self.dynamics.values(), *self.algebraic.values()]
        return smooth_features_in(equations, self.varying)

    @cached_property
    def poles(self) -> list[Expr]:
        states = set(map(symengine.Symbol, self.dynamics))
        rates = [] if self.discrete else self.dynamics.values()
        return poles_in(rates, states)

    @cached_property
    def cells(self) -> list[Expr]:
        """Numbers that change where a step passes a switch, a smooth feature, or a pole."""
        counts = [switch.count for switch in self.moving_switches + self.smooth_features]
        # A pole counts as two levels, which no step may pass.
        return counts + [symengine.Piecewise((2, pole < 0), (0, True)) for pole in self.poles]

    def is_estimated(self, expression: Expr | None) -> bool:
        """Whether it depends on a parameter."""
        symbols = () if expression is None else expression.free_symbols
        return any(symbol.name in self.parameters for symbol in symbols)


@dataclass(frozen=True)
class Dates:
    """The dates, or clock times, of t = 0 and of the start."""

    origin: str
    start: str


@dataclass(frozen=True)
class Experiment:
    """One record. `name` is empty for a study with a single data file.

    `times` has one entry per row, sorted, with ties in file order. `measured` has every output,
    NaN where missing; `inputs` has every input, with gaps filled as its hold says. `constants`
    and `initial` are complete: the study's, overridden by the experiment's own. An algebraic
    variable's `initial` is a guess that selects its root.

    `censored` has, for some outputs, -1 where a measurement lies below the value in `measured`, and
    1 where it lies above. The states go back to their initial values just before the `resets` rows.
    For an output that has no measurement, `planned` may mark the only rows that could have one.
    """

    name: str
    start: float
    times: Floats
    measured: dict[str, Floats]
    initial: dict[str, Expr | Unknown | Steady]
    inputs: dict[str, Floats] = field(default_factory=dict)
    constants: dict[str, float] = field(default_factory=dict)
    start_is_stated: bool = True
    dates: Dates | None = None
    events: tuple[Event, ...] = ()
    doses: tuple[Dose, ...] = ()
    resets: tuple[int, ...] = ()
    censored: dict[str, Ints] = field(default_factory=dict)
    epoch: Epoch | None = None
    turns: tuple[Turn, ...] = ()
    planned: dict[str, Bools] = field(default_factory=dict)
    # The file's clock went back at a reset, so `times` are not as they were written.
    clock_restarts: bool = False
    # The file has no column of amounts, so it does not say that no dose was given.
    lacks_amounts: bool = False
    # Each row's line in its file, if they were read in another order than they stand there.
    lines: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64), compare=False)
    # The empty cells of the inputs that have any, as the rows were read.
    blank_inputs: dict[str, Bools] = field(default_factory=dict, compare=False)

    @property
    def whose(self) -> str:
        """For a message: ' of' its name, if it has one."""
        return f" of {self.name}" if self.name else ""

    @property
    def breaks(self) -> list[int]:
        """The rows that cancel the doses that are pending."""
        steady = (dose.row for dose in self.doses if dose.steady in (REPLACING, FROM_PRESENT))
        return sorted([*self.resets, *steady])

    @property
    def is_measured(self) -> Bools:
        """Marks the rows that have a measurement."""
        return ~np.isnan(list(self.measured.values())).all(axis=0)

    def first_rows(self, count: int) -> "Experiment":
        return replace(
            self._with_rows(slice(count)),
            events=tuple(event for event in self.events if event.row < count),
            doses=tuple(dose for dose in self.doses if dose.row < count),
            resets=tuple(row for row in self.resets if row < count),
            turns=tuple(turn for turn in self.turns if turn.row < count),
        )

    def after(self, row: int) -> "Experiment":
        """The rest of the record, which starts just after this row and repeats it as its first.

        What the earlier rows gave gets negative rows, so that only its later effects count.
        """

        def moved(old: int) -> int:
            return old - row - (old <= row)

        return replace(
            self._with_rows(slice(row, None)),
            start=float(self.times[row]),
            events=tuple(replace(event, row=moved(event.row)) for event in self.events),
            doses=tuple(replace(dose, row=moved(dose.row)) for dose in self.doses),
            resets=tuple(moved(reset) for reset in self.resets if reset > row),
        )

    def _with_rows(self, rows: slice) -> "Experiment":
        return replace(
            self,
            times=self.times[rows],
            measured={name: values[rows] for name, values in self.measured.items()},
            inputs={name: values[rows] for name, values in self.inputs.items()},
            censored={name: sides[rows] for name, sides in self.censored.items()},
            planned={name: marks[rows] for name, marks in self.planned.items()},
        )


@dataclass(frozen=True)
class MeshOptions:
    """`None` leaves the choice to the fit."""

    scheme: str | None = None
    step: float | None = None
    tolerance: float = 0.005
