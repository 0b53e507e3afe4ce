"""What the manual says is refused. Any other refusal of a drawn study is a fault."""

import re

# The words by which a refusal may name each feature.
WORDS = {
    "doses": "dose",
    "timed events": "event",
    "own events": "event",
    "when event": "event|when",
    "window after an event": "event",
    "periodic trigger": "event|when",
    "algebraic equation": "algebraic",
    "steady start": "steady",
    "delayed input": "delay",
    "increment": "increment",
    "RATE": "RATE|infusion",
    "input in a dose": "input in a dose",
    "negative CMT": "negative CMT",
    "next": "hold: next",
    "SS": "SS|steady",
    "reset": "reset",
    "stiff": "stiff",
    "estimated time": "jump in the rates|an estimated time that reads",
    "switch on an input": "`step` of a delayed",
    "window on a state": "jump in the rates",
}
NOT_TRACKED = [
    "when event",
    "window after an event",
    "periodic trigger",
    "algebraic equation",
    "steady start",
    "increment",
]
STRUCTURE = ["doses", "timed events", "own events", "delayed input", *NOT_TRACKED]

# A study with one of the first features may be refused for one of the second.
REFUSED = [
    (["track"], [*NOT_TRACKED, "SS", "reset", "switch on an input", "window on a state"]),
    (["track"], ["input in a dose", "negative CMT", "next", "estimated time"]),
    (["lobatto", "trapezoid", "shooting"], STRUCTURE),
    (["lobatto", "trapezoid", "shooting"], ["window on a state", "estimated time"]),
    (["shooting"], ["stiff"]),
    (["negative CMT"], ["negative CMT"]),
    (["increment", "increment of a stated span"], ["reset"]),
    (["discrete", "discrete sde"], STRUCTURE),
    (["sde"], ["delayed input", "RATE", "SS", "reset", "input in a dose", "negative CMT"]),
]


def is_refused_by_name(case, cause):
    return any(
        re.search(WORDS[feature], cause)
        for settings, features in REFUSED
        if set(settings) & set(case.features)
        for feature in set(features) & set(case.features)
    )
