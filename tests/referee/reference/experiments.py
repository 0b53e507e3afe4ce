"""The experiments of a study and the quantities that it estimates, as the manual defines them."""

from dataclasses import dataclass

from referee.case import read_rows

NUMERIC_COLUMNS = ["t", "AMT", "RATE", "ADDL", "II", "SS", "EVID", "MDV"]


@dataclass
class Experiment:
    name: str
    # What follows the name of an estimate that is this experiment's own.
    suffix: str
    rows: list
    start: float
    start_is_stated: bool
    constants: dict
    initial: dict
    events: list


def experiments(case):
    study = case.study
    listed = isinstance(study["data"], list)
    for entry in study["data"] if listed else [{"name": "data", "file": study["data"]}]:
        groups, has_rates = {}, "RATE" in case.files[entry["file"]].split("\n")[0].split(",")
        for line, row in enumerate(read_rows(case.files[entry["file"]])):
            numbers = {column: float(row[column]) for column in NUMERIC_COLUMNS if column in row}
            name = row[study["group"]] if "group" in study else entry["name"]
            numbers |= {"RATE": numbers.get("RATE", 0.0)} if has_rates else {}
            groups.setdefault(name, []).append(row | numbers | {"line": (entry["file"], line)})
        for name, rows in groups.items():
            rows.sort(key=lambda row: row["t"])
            start = entry.get("start", study.get("start"))
            start = None if start == "first" else start
            constants = study.get("constants", {}) | entry.get("constants", {})
            yield Experiment(
                name=name,
                suffix=f"[{name}]" if listed or "group" in study else "",
                rows=rows,
                start=rows[0]["t"] if start is None else start,
                start_is_stated=start is not None,
                constants={
                    constant: float(rows[0][value["column"]]) if isinstance(value, dict) else value
                    for constant, value in constants.items()
                },
                initial=study.get("initial", {}) | entry.get("initial", {}),
                events=study.get("events", []) + entry.get("events", []),
            )


def estimates(case):
    """Each estimate's entry in the study, by the name that a result gives it."""
    entries = {}
    for experiment in experiments(case):
        for name, entry in case.study.get("parameters", {}).items():
            entry = entry if isinstance(entry, dict) else {"guess": entry}
            entries[name + experiment.suffix if entry.get("per_experiment") else name] = entry
        for state in case.study.get("states", {}):
            entry = experiment.initial[state]
            if isinstance(entry, dict) and "guess" in entry:
                entries[f"{state}(0){experiment.suffix}"] = entry
    return entries


def guesses(case):
    return {name: entry["guess"] for name, entry in estimates(case).items()}


def is_measurement(row):
    return not (row.get("AMT") or row.get("EVID") or row.get("MDV"))
