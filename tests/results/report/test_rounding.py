import math
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kktcov.results.report import rounded, significant


@pytest.mark.parametrize(
    ("value", "std", "expected"),
    [
        (1.98957, 0.006088, ("1.9896", "0.0061")),
        (1111.67, 63.4, ("1112", "63")),
        (123456.0, 2345.0, ("123500", "2300")),
        (-1e-5, 0.0996, ("-1e-5", "0.10")),
        (-1e-15, 0.0996, ("0.00", "0.10")),
        (28.65, 14979.0, ("29", "15000")),
        (5.9258e-5, 4.76e-7, ("5.926e-5", "0.048e-5")),
        (3e12, 4e9, ("3.0000e12", "0.0040e12")),
        (1700000000.1234, 0.01, ("1700000000.123", "0.010")),
        (2.0, 5e7, ("2", "5.0e7")),
        (-5.0, math.nan, ("-5", "-")),
        (0.25, 0.0, ("0.25", "0")),
        (1.5, math.inf, ("1.5", "inf")),
    ],
)
def test_value_is_rounded_to_its_uncertainty(value, std, expected):
    assert rounded(value, std) == expected


@settings(derandomize=True, database=None, deadline=None)
@given(st.floats(-1e300, 1e300), st.floats(1e-300, 1e300))
def test_rounding_loses_under_a_twentieth_of_a_standard_deviation(value, std):
    shown, shown_std = map(Decimal, rounded(value, std))
    value, std = Decimal(value), Decimal(std)
    assert abs(shown - value) <= std / 19 + abs(value) / 10**15
    assert abs(shown_std - std) <= std / 19


def test_significant_digits():
    numbers = [0.12345, 1234.5678, 1.5e-7, 2e9, -0.0, math.nan]
    assert list(map(significant, numbers)) == ["0.123", "1235", "1.5e-7", "2e9", "0", "-"]
