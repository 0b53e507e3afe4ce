"""The path of one experiment: a loop over what happens, with `solve_ivp` in between."""

import heapq
from itertools import count

import numpy as np
from referee.reference.model import UndecidedError
from scipy.integrate import solve_ivp
from scipy.optimize import root

TOLERANCE = 1e-10
MOST_FIRINGS = 100
# At one time, events act first, then the doses of earlier rows, and then the rows themselves.
EVENT, DOSE = range(2)


class Path:
    """The state `x` at the time `t`, with an agenda of what is yet to happen."""

    def __init__(self, model):
        self.model = model
        self.t = model.experiment.start
        self.agenda, self.serial = [], count()
        self.infusion = np.zeros(len(model.states))
        self.triggers = [event for event in model.experiment.events if "when" in event]
        self.forget_doses()
        self.x = self.initial = self.initial_state()
        self.holding = self.comparisons()
        self.firings, self.latest_event = 0, None

    def initial_state(self):
        model, given, steady = self.model, [], []
        for state in model.states:
            entry = model.experiment.initial[state]
            entry = {"steady": 0} if entry == "steady" else entry
            steady.append(isinstance(entry, dict) and "steady" in entry)
            if isinstance(entry, dict):
                estimate = model.values.get(f"{state}(0){model.experiment.suffix}")
                entry = entry.get("steady", estimate)
            given.append(model.number(entry) if isinstance(entry, str) else float(entry))
        if not any(steady):
            return np.array(given)
        if not model.span:
            raise UndecidedError("a record of one instant gives no time scale to settle on")
        way = self.solve(
            lambda _, x: model.rates(self.t, x), 0, 1000 * model.span, given, method="LSODA"
        ).y.T
        settled = way[-1]
        if np.abs(model.rates(self.t, settled)).max() * model.span > 1e-7 * model.case.size:
            raise UndecidedError("there is no steady state")
        for trigger in self.triggers:
            if len({model.excess(trigger["when"], self.t, x) > 0 for x in way}) > 1:
                raise UndecidedError("a trigger crosses while the model settles")
        return np.where(steady, settled, given)

    def rows(self):
        """Run the experiment, and yield each row once it has acted."""
        model = self.model
        for event in model.experiment.events:
            times = event.get("at", [])
            for time in times if isinstance(times, list) else [times]:
                self.schedule(model.number(time), EVENT, self.apply, event)
        for time in [] if model.study.get("discrete") else model.case.breaks:
            self.schedule(max(model.number(time), self.t), EVENT, lambda: None)
        for row in model.experiment.rows:
            self.run_until(row["t"])
            self.act_on(row)
            yield row
            self.empty_compartment(row)

    def schedule(self, time, rank, action, *arguments):
        entry = (self.model.snapped(time), rank, next(self.serial), action, arguments)
        heapq.heappush(self.agenda, entry)

    def run_until(self, end):
        while self.agenda and self.agenda[0][0] <= end:
            time, _, _, action, arguments = heapq.heappop(self.agenda)
            self.advance(time)
            action(*arguments)
        self.advance(end)

    def advance(self, end):
        if end <= self.t or not self.model.states:
            self.t = max(self.t, end)
        elif self.model.study.get("discrete"):
            self.t, self.x = end, np.array(self.model.rates(self.t, self.x))
        else:
            while self.t < end:
                self.flow(end)

    def flow(self, end):
        """Integrate to `end`, or until a trigger's comparison changes."""
        model = self.model
        # The right-hand side is never asked at an end, where it may already have switched.
        margin = min(10 * model.rounding, (end - self.t) / 2)
        first, last = self.t + margin, end - margin
        solution = self.solve(
            lambda t, x: model.rates(min(max(t, first), last), x) + self.infusion,
            self.t,
            end,
            self.x,
            method=model.case.method,
            max_step=min(model.span, 20 * (end - self.t)) / model.case.steps,
            events=[self.crossing(index) for index in range(len(self.triggers))] or None,
        )
        self.t, self.x = solution.t[-1], solution.y[:, -1].copy()
        if solution.status == 1:
            crossed = next(index for index, times in enumerate(solution.t_events) if len(times))
            when = self.triggers[crossed]["when"]
            if any(abs(row["t"] - self.t) < 1e-5 * model.span for row in model.experiment.rows):
                raise UndecidedError("a trigger crosses too near a row")
            pairs = zip(self.triggers, self.holding, strict=True)
            self.fire([holds != (trigger["when"] == when) for trigger, holds in pairs])

    def solve(self, rates, start, end, x, **options):
        floor = TOLERANCE * self.model.case.size * self.model.case.depth
        solution = solve_ivp(rates, (start, end), x, rtol=TOLERANCE, atol=floor, **options)
        if not solution.success:
            raise UndecidedError(solution.message)
        return solution

    # Events

    def crossing(self, index):
        def excess(t, x):
            return self.model.excess(self.triggers[index]["when"], t, x)

        excess.terminal, excess.direction = True, -1 if self.holding[index] else 1
        return excess

    def excesses(self):
        return [self.model.excess(trigger["when"], self.t, self.x) for trigger in self.triggers]

    def comparisons(self):
        return [excess > 0 for excess in self.excesses()]

    def fire(self, holding):
        """Fire the triggers that have become true, in the order written."""
        states = zip(self.triggers, self.holding, holding, strict=True)
        due = [trigger for trigger, held, holds in states if holds and not held]
        self.holding = holding
        self.firings += len(due)
        if self.firings > MOST_FIRINGS:
            raise UndecidedError("events pile up")
        for trigger in due:
            self.apply(trigger)

    def apply(self, event):
        self.latest_event = self.t
        self.jump_to(self.model.jumped(event, self.t, self.x))

    def jump_to(self, x):
        """Change the state at once, which may itself make a trigger true."""
        before = self.excesses()
        self.x = x
        changes = zip(before, self.excesses(), self.holding, strict=True)
        self.fire([held if new == old else new > 0 for old, new, held in changes])

    # Doses

    def act_on(self, row):
        if row.get("EVID") in (3, 4):
            if self.latest_event == self.t:
                raise UndecidedError("an event and a reset share a time")
            self.cancel_doses()
            self.forget_doses()
            self.jump_to(self.initial)
        if not row.get("AMT"):
            return
        if row.get("SS"):
            self.reach_steady_dosing(row)
        self.give(row, self.t)
        for further in range(1, int(row.get("ADDL", 0)) + 1):
            self.give(row, self.t + further * row["II"])
        self.run_until(self.t)

    def empty_compartment(self, row):
        for state, route in self.model.study.get("doses", {}).items():
            if row.get("CMT") == f"-{route.get('compartment')}":
                self.jump_to(self.x * (np.array(self.model.states) != state))

    def arrivals(self, row):
        """Yield how long after it is given each effect of a row's dose comes, and that effect."""
        model, routes = self.model, self.model.study["doses"]
        named = {str(route["compartment"]) for route in routes.values() if "compartment" in route}
        compartment = row["CMT"] if row.get("CMT") in named else "None"
        if row.get("CMT", "0") == "0":
            compartment = str(next(iter(routes.values())).get("compartment"))
        model.move_to(row["t"], self.x, model.inputs_in(row))
        for state, route in routes.items():
            if str(route.get("compartment")) != compartment:
                continue
            into, lag = np.array(model.states) == state, model.number(route.get("lag", 0))
            amount = row["AMT"] * model.number(route.get("fraction", 1))
            rate = row.get("RATE", -2 if "duration" in route else -("rate" in route))
            yield lag, self.record_dose, state, row["AMT"]
            if not rate:
                yield lag, self.inject, amount * into
                continue
            if rate < 0:
                modelled = model.number(route["rate" if rate == -1 else "duration"])
                rate = modelled if rate == -1 else amount / modelled
            yield lag, self.infuse, rate * into
            yield lag + amount / rate, self.infuse, -rate * into

    def give(self, row, time):
        for later, *effect in self.arrivals(row):
            self.schedule(time + later, DOSE, *effect)

    def give_earlier(self, row):
        """Take up what the earlier doses of a steady series have under way."""
        arrivals = list(self.arrivals(row))
        for back in range(int(max(later for later, *_ in arrivals) / row["II"]) + 2, 0, -1):
            for later, effect, *arguments in arrivals:
                time = self.model.snapped(self.t + later - back * row["II"])
                if time > self.t - self.model.rounding:
                    self.schedule(time, DOSE, effect, *arguments)
                elif effect == self.record_dose:
                    effect(*arguments, time)
                elif effect == self.infuse:
                    effect(*arguments)

    def inject(self, amounts):
        self.jump_to(self.x + amounts)

    def infuse(self, rates):
        self.infusion = self.infusion + rates

    def record_dose(self, state, amount, time=None):
        self.model.names[f"dose_time_of_{state}"] = self.t if time is None else time
        self.model.names[f"dose_amount_of_{state}"] = amount

    def forget_doses(self):
        for state in self.model.study.get("doses", ()):
            self.record_dose(state, 0.0)

    def cancel_doses(self):
        self.agenda = sorted(entry for entry in self.agenda if entry[1] != DOSE)
        self.infusion = np.zeros_like(self.infusion)

    def reach_steady_dosing(self, row):
        """Move to the trough that one more dose and one more interval lead back to."""
        if row["SS"] != 2:
            self.cancel_doses()
            self.forget_doses()
        now, agenda, infusion, size = self.t, self.agenda, self.infusion, self.model.case.size
        present = self.x if row["SS"] == 2 else 0.0

        def next_trough(trough):
            self.t, self.x, self.agenda, self.infusion = now, trough, [], 0 * infusion
            self.give_earlier(row)
            self.give(row, now)
            end = now + row["II"]
            self.agenda = sorted(due for due in self.agenda if due[0] < end - self.model.rounding)
            self.run_until(end)
            return self.x

        def gap(scaled):
            return next_trough((scaled - 1) * size) / size - (scaled - 1)

        # The shift keeps the root finder's differences away from a state of zero.
        first = next_trough(next_trough(self.x)) / size + 1
        found = root(gap, first, tol=1e-9, options={"eps": 1e-10})
        if np.abs(found.fun).max() > 1e-8 or found.x.min() < 1 - 1e-6:
            raise UndecidedError("the doses reach no steady state")
        self.t, self.x = now, present + (found.x - 1) * size
        self.agenda, self.infusion = agenda, infusion
        self.give_earlier(row)
