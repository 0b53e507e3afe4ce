"""Where a study's data files hold each thing, and what was made of each file."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, field


@dataclass(frozen=True)
class OutputColumn:
    """`limits` are the numbers behind cells such as BLQ: one, or the lower and the upper.

    With a `compartment`, only the rows that have it under CMT measure this output, and with
    `rows`, only those that meet that condition.
    """

    name: str
    limits: tuple[float, ...] = ()
    compartment: str | None = None
    rows: str | None = None


@dataclass(frozen=True)
class DoseColumn:
    """The column of a state's amounts, and what its rows have under CMT."""

    name: str
    compartment: str | None = None


@dataclass(frozen=True)
class Columns:
    """Keyed by the study's names. `time` is as in the first table.

    Plain times count from `origin`, and dates in `unit`. Rows that are counted need no time.
    `texts` has the columns of text constants, with the texts that the study compares them with. In
    an experiment such a constant is a number, whose text is among the `labels`.
    """

    outputs: dict[str, OutputColumn] = field(default_factory=dict)
    inputs: dict[str, str] = field(default_factory=dict)
    constants: dict[str, str] = field(default_factory=dict)
    doses: dict[str, DoseColumn] = field(default_factory=dict)
    group: str | None = None
    time: tuple[str, ...] = ()
    origin: float = 0.0
    unit: str = "seconds"
    is_counted: bool = False
    decimal: str | None = None
    encoding: str = "utf-8"
    output_units: dict[str, str] = field(default_factory=dict)
    input_units: dict[str, str] = field(default_factory=dict)
    rows: str | None = None
    texts: dict[str, tuple[str, ...]] = field(default_factory=dict)
    labels: dict[float, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Reading:
    """One data file. `time` says where its times came from, as in "column 'TIME'".

    A row is used if it has a measurement, an input or a dose. Those left out have none, lie before
    the start, or are commented out.
    """

    file: str
    time: str
    used: int
    left_out: int


@dataclass(frozen=True)
class Conventions:
    """How a fit's files wrote their dates and numbers, which settles the doubts of a later file.

    `guessed_day_first` is the order that was taken where no date showed it. `delimiter` is that of
    the files that had the `decimal` mark.
    """

    day_first: bool | None = None
    guessed_day_first: bool | None = None
    decimal: str | None = None
    delimiter: str | None = None
    in_minutes: bool | None = None  # The time's heading said that 5:30 is minutes and seconds.

    @classmethod
    def shared_by(cls, files: Sequence["Conventions"]) -> "Conventions":
        """Files that disagree settle nothing."""
        found = [set(own) - {None} for own in zip(*map(astuple, files), strict=True)]
        return cls(*(own.pop() if len(own) == 1 else None for own in found))


def account_of(readings: Sequence[Reading]) -> list[str]:
    """One sentence for all the files that have their time in the same place."""
    alike: dict[str, list[Reading]] = {}
    for reading in readings:
        alike.setdefault(reading.time, []).append(reading)
    sentences = []
    for time, files in alike.items():
        label = files[0].file if len(files) == 1 else f"{len(files):,} tables"
        used, left_out = sum(f.used for f in files), sum(f.left_out for f in files)
        rows = "row" if used == 1 else "rows"
        sentences.append(f"{label}: time from {time}; {used:,} {rows} used, {left_out:,} left out.")
    return sentences
