"""A study with its data and one command to run on it, which can be saved and read again."""

import csv
import io
import json
from dataclasses import asdict, dataclass, field, replace


@dataclass(frozen=True)
class Case:
    command: str
    study: dict
    # The text of each file that the study names.
    files: dict
    # The names of what was drawn, for the tally and for the refusals.
    features: list = field(default_factory=list)

    # The rest is what a person would tell a plain solver. kktcov sees none of it.
    # Expressions for the times at which a right-hand side has a jump, a kink or a narrow pulse.
    breaks: list = field(default_factory=list)
    # The closed form of each algebraic variable.
    roots: dict = field(default_factory=dict)
    # How far each estimate can move while the model stays smooth and nearly linear in it.
    room: dict = field(default_factory=dict)
    # The size of a state, and the least share of that which matters.
    size: float = 1.0
    depth: float = 0.1
    # The least number of steps over the record.
    steps: int = 8
    method: str = "DOP853"

    def with_files(self, files):
        return replace(self, files=self.files | files)

    def save(self, folder):
        """Write a study that the command line can run too, as JSON is YAML."""
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "case.json").write_text(json.dumps(asdict(self), indent=1))
        (folder / "study.yaml").write_text(json.dumps(self.study, indent=1))
        for name, text in self.files.items():
            (folder / name).write_text(text)
        return folder / "study.yaml"

    @classmethod
    def load(cls, folder):
        return cls(**json.loads((folder / "case.json").read_text()))


def read_rows(text):
    """The rows of a CSV text, each without its empty cells."""
    rows = csv.DictReader(io.StringIO(text))
    return [{column: cell for column, cell in row.items() if cell} for row in rows]


def write_rows(rows, columns=()):
    columns = dict.fromkeys([*(column for row in rows for column in row), *columns])
    text = io.StringIO()
    writer = csv.DictWriter(text, list(columns), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()
