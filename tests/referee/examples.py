"""Studies that are written by hand for the referee."""

from referee.case import Case


def example(command, rows, hints=None, **study):
    """A case whose rows are parted by spaces. By default x decays, and the last column is x."""
    measured = rows.split()[0].split(",")[-1]
    defaults = {
        "states": {"x": "-x"},
        "initial": {"x": 1},
        "outputs": {measured: {"value": "x", "sigma": 0.1}},
        "data": "data.csv",
        "time": "t",
    }
    files = {"data.csv": "\n".join(rows.split()) + "\n"}
    return Case(command, defaults | study, files, **hints or {})
