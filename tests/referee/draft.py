"""A study while it is being drawn.

Features are written for a record about 6 long and states of about 1. The draft turns their
numbers into the units that were drawn, rounded to decimals as a person would write them.
"""

from hypothesis import strategies as st
from referee.case import Case, write_rows

END = 6
# A cell that is yet to be given a measurement.
TO_MEASURE = "1"
COIN = st.booleans()


def rounded(number):
    return float(f"{number:.12g}")


class Draft:
    def __init__(self, draw):
        self.draw = draw
        self.command = self.kind = None
        self.time_unit, self.size, self.origin = 1, 1, 0
        self.study = {"outputs": {}, "parameters": {}, "constants": {}, "initial": {}}
        # By state, the terms of its rate. A regression has one such sum, and no state.
        self.terms = {}
        # The rows of each experiment, whose `t` is not yet in the study's units.
        self.tables, self.files = [], {}
        self.features, self.breaks, self.roots, self.room = [], [], {}, {}
        self.solver = {}
        # The rates depend on neither the time nor an input.
        self.autonomous = True

    # Choices. All are made of booleans, because Hypothesis mixes the constants of the imported
    # source into its numbers, so that any edit of kktcov would change which studies are drawn.

    def uniform(self, bits):
        return sum(self.draw(COIN) / 2 ** (bit + 1) for bit in range(bits))

    def pick(self, *options):
        return options[int(self.uniform(len(options).bit_length() + 2) * len(options))]

    def chance(self, probability):
        return self.uniform(6) >= 1 - probability

    def feature(self, name, probability=1):
        """Decide whether the study has a feature, and note it if so."""
        if drawn := probability == 1 or self.chance(probability):
            self.features.append(name)
        return drawn

    def variant(self, *names):
        self.features.append(self.pick(*names))
        return self.features[-1]

    def has(self, *names):
        return any(name in self.features for name in names)

    # Units

    def at(self, time):
        return rounded((self.origin + time) * self.time_unit)

    def span(self, time):
        return rounded(time * self.time_unit)

    def rate(self, rate):
        return rounded(rate / self.time_unit)

    def amount(self, amount):
        return rounded(amount * self.size)

    def flux(self, flux):
        return rounded(flux * self.size / self.time_unit)

    # Names

    def section(self, key):
        return self.study.setdefault(key, {})

    def constant(self, name, value):
        self.study["constants"][name] = value
        return name

    def parameter(self, name, value, room=None):
        """Declare a parameter, which becomes a constant later if the data cannot determine it."""
        self.study["parameters"][name] = {"guess": value}
        self.room[name] = room or 0.15 * abs(value)
        return name

    def moment(self, name, estimable=True):
        """Name a time: a known one, which is often a row's, or an estimated one between rows."""
        time = self.pick(1, 1.5, 2, 2.5, 3, 4)
        if estimable and self.kind == "ode" and self.feature("estimated time", 0.4):
            return self.parameter(name, self.at(time + self.pick(0.13, 0.37)), self.span(0.04))
        return self.constant(name, self.at(time + self.pick(0, 0, 0, 0.25, 0.1)))

    def delay(self, name):
        if self.kind == "ode" and self.feature("estimated lag", 0.4):
            return self.parameter(name, self.span(self.pick(0.17, 0.33)), self.span(0.03))
        return self.constant(name, self.span(self.pick(0.5, 0.25, 0.3, 1, 0)))

    # Rows

    def insert(self, rows, row):
        """Put a row at its time: above or below those that share it."""
        above = self.chance(0.5)
        place = sum(other["t"] < row["t"] if above else other["t"] <= row["t"] for other in rows)
        rows.insert(place, row)

    def case(self):
        study = dict(self.study)
        sums = {state: " + ".join(terms) for state, terms in self.terms.items()}
        if self.kind == "regression":
            study["definitions"] = study.get("definitions", {}) | sums
        elif study.get("discrete"):
            study["states"] = {x: f"{x} + {self.span(0.4)}*({sums[x]})" for x in sums}
        else:
            study["states"] = sums
        files = {
            name: write_rows([row | {"t": self.at(row["t"])} for row in rows])
            for name, rows in self.files.items()
        }
        return Case(
            self.command,
            {key: entry for key, entry in study.items() if entry != {}} | {"time": "t"},
            files,
            sorted(set(self.features)),
            self.breaks,
            self.roots,
            self.room,
            **{"size": self.size} | self.solver,
        )
