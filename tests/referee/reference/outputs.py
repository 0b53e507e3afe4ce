"""What a study's outputs are in each row, and the likelihood of its measurements."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from referee.reference.densities import ARGUMENTS, Noise
from referee.reference.experiments import experiments, is_measurement
from referee.reference.kalman import KalmanFilter
from referee.reference.model import Model, UndecidedError
from referee.reference.path import Path


@dataclass
class Output:
    """One output in all the rows of all experiments, in order."""

    kind: str
    # By row: `experiment`, `t`, `line`, `state`, `measured`, `side` and the noise's arguments.
    records: list

    def __getitem__(self, key):
        return np.array([record[key] for record in self.records])

    @cached_property
    def noise(self):
        return Noise(self.kind, {key: self[key] for key in ARGUMENTS if key in self.records[0]})

    @property
    def fitted(self):
        return self["value"] * self["trials"] if self.kind == "binomial" else self["value"]

    @property
    def is_measured(self):
        return ~np.isnan(self["measured"])

    def log_likelihood(self):
        terms = self.noise.log_likelihoods(self["measured"], self["side"])
        return terms[self.is_measured].sum()


def read_cell(cell, output):
    """A cell's number, and the side of it on which a censored measurement lies."""
    if cell == "BLQ":
        return output["limit"], -1
    side = {"<": -1, ">": 1}.get(cell[0], 0)
    return float(cell.lstrip("<>")), side


def outputs(case, values):
    """Each output by name. With process noise, it is the forecast from the earlier rows."""
    entries = case.study["outputs"]
    found = {name: Output(entry.get("noise", "normal"), []) for name, entry in entries.items()}
    try:
        for experiment in experiments(case):
            for name, record in records(Model(case, experiment, values)):
                found[name].records.append(record)
    except (ArithmeticError, ValueError) as error:
        raise UndecidedError(f"the model is undefined: {error}") from error
    return found


def is_span(entry):
    return not isinstance(entry["increment"], bool | str)


class Span:
    """An increment over a stated length of time. It is NaN where that begins before the start."""

    def __init__(self, path, entry):
        self.path, self.entry, self.readings = path, entry, {}
        for time in {self.beginning(row["t"]) for row in path.model.experiment.rows}:
            if time >= path.t:
                path.schedule(time, math.inf, self.read, time)

    def beginning(self, time):
        model, start = self.path.model, self.path.model.experiment.start
        time -= self.entry["increment"]
        return start if abs(time - start) < model.rounding else model.snapped(time)

    def read(self, time):
        self.path.model.move_to(self.path.t, self.path.x)
        self.readings[time] = self.path.model.number(self.entry["value"])

    def change(self, time, value):
        """The last row of a time has the last word on it."""
        self.readings[time] = value
        return value - self.readings.get(self.beginning(time), np.nan)


def records(model):
    experiment, entries = model.experiment, model.study["outputs"]
    path = KalmanFilter(model) if "diffusion" in model.study else Path(model)
    model.move_to(path.t, path.x)
    # Each output's value at the previous row, and at the last row of an earlier time.
    previous = {
        name: model.number(entry["value"]) if experiment.start_is_stated else np.nan
        for name, entry in entries.items()
        if entry.get("increment")
    }
    time, span_start = None, {}
    spans = {name: Span(path, entries[name]) for name in previous if is_span(entries[name])}
    for row in path.rows():
        if row["t"] != time:
            time, span_start = row["t"], dict(previous)
        for name, entry in entries.items():
            model.move_to(path.t, path.x, row)
            record = {key: model.number(entry[key]) for key in ARGUMENTS if key in entry}
            if name in spans:
                record["value"] = spans[name].change(time, record["value"])
            elif name in previous:
                previous[name] = record["value"]
                record["value"] -= span_start[name]
            counted = is_measurement(row) and not np.isnan(record["value"])
            measured, side = read_cell(row.get(name, "nan") if counted else "nan", entry)
            if isinstance(path, KalmanFilter) and not np.isnan(measured):
                forecast = path.update(entry, row, record["sigma"], measured)
                record["value"], record["sigma"] = forecast
            place = {"experiment": experiment.name, "t": time, "line": row["line"], "state": path.x}
            cell = {"is_sample": is_measurement(row), "measured": measured, "side": side}
            yield name, record | place | cell


def log_likelihood(found):
    return sum(output.log_likelihood() for output in found.values())
