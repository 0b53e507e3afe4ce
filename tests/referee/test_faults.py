"""Each known fault, on the least study that shows it."""

import pytest
from referee.faults import FAULTS
from referee.verdicts import EXPECTED, REFUSED, RIGHT, Verdict, judge


class StillWrongError(Exception):
    """The study fails in the way that its fault describes."""


def expected_to_fail(fault):
    mark = pytest.mark.xfail(reason=fault.reason, strict=True, raises=StillWrongError)
    return pytest.param(fault, marks=mark, id=fault.name)


@pytest.mark.parametrize("fault", [expected_to_fail(fault) for fault in FAULTS])
def test_a_known_fault_is_mended(fault, tmp_path):
    verdict = judge(fault.example, tmp_path)
    if verdict == Verdict(EXPECTED, fault.name):
        raise StillWrongError(fault.reason)
    assert verdict.outcome in (RIGHT, REFUSED), verdict.reason
