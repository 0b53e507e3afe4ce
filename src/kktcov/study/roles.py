"""What each parameter does in a study: whether it shapes the path, or only sizes the noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import symengine

from kktcov.study.expressions import TIME, Expr, conditions_of, factors_of, steps_in, symbols_in
from kktcov.study.records import Experiment, Model, Steady


@dataclass(frozen=True)
class Roles:
    """`signal` has every expression that bears on an output's value. The rest are sets of symbols.

    A sigma is in proportion to each of its `factors`. The symbols in `timing` set the time of an
    event or of a step, or a lag.
    """

    signal: set[Expr]
    sigmas: set[Expr]
    diffusions: set[Expr]
    factors: set[Expr]
    timing: set[Expr]

    @classmethod
    def of(cls, model: Model, experiments: Sequence[Experiment]) -> "Roles":
        events = {event for experiment in experiments for event in experiment.events}
        times = {part for r in model.routes.values() for part in (r.lag, r.duration, r.rate)}
        times |= {delay.lag for delay in model.delays.values()}
        times |= {event.at for event in events if event.at is not None}
        signal = {*times, *model.dynamics.values(), *model.algebraic.values()}
        signal |= {output.value for output in model.outputs.values()}
        signal |= {route.fraction for route in model.routes.values()}
        signal |= {part for event in events for part in event.expressions}
        for initial in (value for e in experiments for value in e.initial.values()):
            origin = initial.origin if isinstance(initial, Steady) else initial
            if isinstance(origin, symengine.Basic):
                signal.add(origin)
        steps = (step for rate in model.dynamics.values() for step in steps_in(rate))
        times |= {
            test for step in steps for test in conditions_of(step) if TIME in test.free_symbols
        }
        sigmas = [output.sigma for output in model.outputs.values()]
        factors = {part for sigma in sigmas for part in factors_of(sigma)}
        return cls(
            signal=signal,
            sigmas=symbols_in(sigmas),
            diffusions=symbols_in(model.diffusion.values()),
            factors={factor for factor in factors if factor.is_Symbol},
            timing=symbols_in(times),
        )

    @cached_property
    def noise(self) -> set[Expr]:
        """The symbols that are in a sigma or a diffusion, and nowhere else."""
        return (self.sigmas | self.diffusions) - symbols_in(self.signal)

    @property
    def measurement_noise(self) -> set[Expr]:
        """The symbols that are in a sigma, and nowhere else."""
        return self.noise - self.diffusions
