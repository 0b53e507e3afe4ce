"""One experiment's equations at given values of the estimates."""

from functools import partial

from referee.reference.expressions import FUNCTIONS, compiled, interpolant

# Times that differ by less than this share of the record differ only by rounding.
ROUNDING = 1e-11


class UndecidedError(Exception):
    """The manual leaves the answer open, or the reference cannot give it with certainty."""


class Model:
    def __init__(self, case, experiment, values):
        study = case.study
        self.case, self.study, self.experiment = case, study, experiment
        self.states = list(study.get("states", {}))
        self.span = experiment.rows[-1]["t"] - experiment.start
        self.rounding = ROUNDING * self.span
        self.values = values
        self.definitions = tuple((study.get("definitions", {}) | case.roots).items())
        self.inputs = {}
        self.names = FUNCTIONS | experiment.constants
        for name in study.get("parameters", {}):
            self.names[name] = values.get(name + experiment.suffix, values.get(name))
        for name, table in study.get("tables", {}).items():
            heights = [self.number(height) for height in table["y"]]
            self.names[name] = interpolant(table["x"], heights, table.get("interpolation"))
        for name, entry in study.get("inputs", {}).items():
            rows = [row for row in experiment.rows if name in row]
            times, levels = [row["t"] for row in rows], [float(row[name]) for row in rows]
            self.inputs[name] = interpolant(times, levels, entry.get("hold", "next"), self.rounding)
            self.names[f"{name}_at"] = partial(self.delayed, name)
        self.right_hand_sides = self.code(
            "[" + ", ".join(str(rate) for rate in study.get("states", {}).values()) + "]"
        )

    def delayed(self, name, t):
        """With no delay at all, a row at a jump has its own value."""
        return self.names[name] if t == self.names["t"] else self.inputs[name](t)

    def code(self, expression):
        return compiled(expression, self.definitions, tuple(self.study.get("inputs", ())))

    def number(self, expression):
        """The value of an expression, at the point that was last moved to."""
        return float(eval(self.code(expression), self.names))

    def move_to(self, t, x, row=()):
        """Set the time, the states and the inputs, of which a row has its own at a jump."""
        self.names["t"] = t
        self.names.update(zip(self.states, x.tolist(), strict=True))
        for name, signal in self.inputs.items():
            self.names[name] = float(row[name]) if name in row else signal(t)

    def inputs_in(self, row):
        """A row's inputs. An empty cell goes by the rows around it, whose times may tie."""
        rows, inputs = self.experiment.rows, {}
        place = rows.index(row)
        for name, entry in self.study.get("inputs", {}).items():
            above = [other for other in rows[: place + 1] if name in other][-1:]
            below = [other for other in rows[place:] if name in other][:1]
            first, last, hold = (above or below)[0], (below or above)[0], entry.get("hold", "next")
            share = float(hold == "next")
            if hold == "linear" and last["t"] > first["t"]:
                share = (row["t"] - first["t"]) / (last["t"] - first["t"])
            inputs[name] = (1 - share) * float(first[name]) + share * float(last[name])
        return inputs

    def rates(self, t, x):
        self.move_to(t, x)
        return eval(self.right_hand_sides, self.names)

    def excess(self, comparison, t, x):
        """How far a comparison is from false: it holds where this is positive."""
        for word, combine in ((" or ", max), (" and ", min)):
            if word in comparison:
                return combine(self.excess(part, t, x) for part in comparison.split(word))
        self.move_to(t, x)
        larger, smaller = (
            comparison.split(">") if ">" in comparison else comparison.split("<")[::-1]
        )
        return self.number(larger) - self.number(smaller)

    def jumped(self, event, t, x):
        self.move_to(t, x)
        after = x.copy()
        for state, expression in event.get("set", {}).items():
            after[self.states.index(state)] = self.number(expression)
        for state, expression in event.get("add", {}).items():
            after[self.states.index(state)] += self.number(expression)
        return after

    def snapped(self, t):
        """The time of the row that `t` is but for rounding, or else `t`."""
        times = (row["t"] for row in self.experiment.rows)
        return next((time for time in times if abs(time - t) < self.rounding), t)
