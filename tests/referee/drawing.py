"""From a number to a study that is ready to run: drawn, made identifiable, and measured."""

import copy
import math
from dataclasses import replace

import numpy as np
from hypothesis import HealthCheck, Phase, given, seed, settings
from referee.case import read_rows, write_rows
from referee.reference.derivatives import Neighbourhood
from referee.reference.experiments import estimates, guesses
from referee.reference.model import UndecidedError
from referee.reference.outputs import outputs
from referee.strategies import studies

MOST_ESTIMATES = 4


def drawn(number):
    """The example of this number, which is the same in every run.

    Each has a run of Hypothesis to itself. Within one run most examples are small mutations of
    the one before, and the first is the simplest of all.
    """
    examples = []

    @seed(number)
    @settings(
        max_examples=2,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(studies())
    def collect(example):
        examples.append(example)

    collect()
    return examples[-1]


@np.errstate(all="ignore")
def numbered(number):
    """The case of this number, with its measurements."""
    case, noise_seed = drawn(number)
    rng = np.random.default_rng(noise_seed)
    if case.command == "track":
        case = holding(case, case.study["parameters"])
    elif case.command != "simulate":
        case = identifiable(case, rng)
    return measured(case, rng)


def stem(name):
    return name.split("[")[0]


def steps(case, names, share):
    """For each estimate, a step that is this share of its room, or of a noise's size."""
    values = guesses(case)
    rooms = {name: case.room.get(stem(name), math.inf) for name in names}
    return {
        name: share * (room if room < math.inf else 0.15 * abs(values[name]))
        for name, room in rooms.items()
    }


def holding(case, names):
    """The case in which these parameters and initial states are known to be their guesses."""
    study = copy.deepcopy(case.study)
    for name in names:
        if name.endswith("(0)"):
            study["initial"][name[:-3]] = study["initial"][name[:-3]]["guess"]
        else:
            study["constants"][name] = study["parameters"].pop(name)["guess"]
    return replace(case, study=study)


def free_names(case):
    """The estimates of the likelihood. An SDE's initial state is integrated out of it."""
    integrated = "diffusion" in case.study
    return [name for name in estimates(case) if not (integrated and "(0)" in name)]


def identifiable(case, rng):
    """Keep a few estimates, which the data determine to well within their room."""
    stems = rng.permutation(list(dict.fromkeys(map(stem, free_names(case))))).tolist()
    case = holding(case, stems[MOST_ESTIMATES:])
    names = free_names(case)
    typical = measured(case, np.random.default_rng(0), censor=False)
    around = Neighbourhood(typical, guesses(case), steps(case, names, 1e-3))
    information = around.information()
    if not np.isfinite(information).all():
        raise UndecidedError("a measurement is impossible")
    rooms = np.array([case.room[stem(name)] for name in names]) / around.steps
    kept = list(range(len(names)))
    while kept:
        covariance = np.linalg.inv(information[np.ix_(kept, kept)] + 1e-13 * np.eye(len(kept)))
        looseness = np.sqrt(np.abs(np.diag(covariance))) / rooms[kept]
        if looseness.max() < 0.5:
            return holding(case, set(map(stem, names)) - {stem(names[index]) for index in kept})
        loosest = stem(names[kept[looseness.argmax()]])
        kept = [index for index in kept if stem(names[index]) != loosest]
    raise UndecidedError("the data determine nothing")


def measured(case, rng, censor=True):
    """Fill the cells with measurements of the model at its guesses."""
    study = copy.deepcopy(case.study)
    if "diffusion" in study:
        return measured_with_process_noise(case, rng)
    files = {name: read_rows(text) for name, text in case.files.items()}
    for name, output in outputs(case, guesses(case)).items():
        wanted = output.is_measured
        if case.command == "track":
            values = output.fitted
        else:
            values = output.noise.call("ppf", rng.uniform(0.01, 0.99, len(wanted)))
        if not np.isfinite(values[wanted]).all():
            raise UndecidedError("a measurement is impossible")
        cells = [f"{value:.12g}" for value in values[wanted]]
        if censor and name == "y" and "censoring" in case.features:
            cells = censored(cells, case.features, study["outputs"][name])
        for (file, line), cell in zip(output["line"][wanted], cells, strict=True):
            files[file][int(line)][name] = cell
    return replace(case, study=study, files={name: write_rows(files[name]) for name in files})


def measured_with_process_noise(case, rng):
    """Add a random walk to the path. Such data suit the model well enough to be fitted."""
    study = {key: entry for key, entry in case.study.items() if key != "diffusion"}
    files = {}
    for name, text in measured(replace(case, study=study), rng).files.items():
        rows, walk, time = read_rows(text), 0.0, None
        for row in rows:
            if row["t"] != time and time is not None:
                walk = 0.7 * walk + 0.1 * case.size * rng.standard_normal()
            time = row["t"]
            for output in row.keys() & study["outputs"].keys():
                row[output] = f"{float(row[output]) + walk:.12g}"
        files[name] = write_rows(rows)
    return case.with_files(files)


def censored(cells, features, output):
    """Censor the two most extreme cells, at the value of the third."""
    above = "censored above" in features
    limit = sorted(map(float, cells), reverse=above)[2]
    mark = f"{'>' if above else '<'}{limit:.12g}"
    if "censored as BLQ" in features:
        mark, output["limit"] = "BLQ", limit
    beyond = [float(cell) > limit if above else float(cell) < limit for cell in cells]
    return [mark if hidden else cell for cell, hidden in zip(cells, beyond, strict=True)]
