import re
from pathlib import Path

from kktcov.readers.functions import FUNCTIONS
from kktcov.study import limits

PAGE = (Path(__file__).parents[2] / "docs/reference/study-file.md").read_text(encoding="utf-8")


def test_the_manual_states_every_limit():
    section = PAGE[PAGE.index("## Limits") :]
    stated = {
        float(digits.replace(",", "")) * (10**6 if megabytes else 1)
        for digits, megabytes in re.findall(r"(\d[\d,]*(?:e\d+)?)( MB)?", section)
    }
    assert {
        value for name, value in vars(limits).items() if name.isupper() and type(value) is not str
    } <= stated


def test_the_manual_names_every_function():
    named = set(re.findall(r"`(\w+)[`(]", PAGE))
    assert {name.replace("arc", "a") for name in FUNCTIONS} <= named
