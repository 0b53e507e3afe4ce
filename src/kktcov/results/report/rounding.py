"""Numbers with no more digits than their uncertainty supports."""

import math
from decimal import Context, Decimal

MISSING = "-"
# These words stand for the end of a profile interval that has no limit.
OPEN_ENDS = {"bound": "open", "flat": "open", "unresolved": "unknown"}

# This precision is so high that shifting the point of a double never rounds it.
_EXACT = Context(prec=800)
# The end of an interval of more standard deviations than this has only two digits that count.
_LOPSIDED = 100
_NOTHING = 1e-9  # This share of a standard deviation is the solver's own error.


def rounded(value: float, std: float) -> tuple[str, str]:
    """The standard deviation to two digits, and the value to the same place and power of ten."""
    if not (math.isfinite(value) and math.isfinite(std) and std > 0):
        return significant(value, 6), significant(std, 2)
    short = Decimal(f"{std:.1e}")
    leading = max(Decimal(float(value)).adjusted(), short.adjusted()) if value else short.adjusted()
    place = short.adjusted() - 1
    if leading - place > 15:  # The value's own precision ends first.
        return significant(value, 16), significant(std, 2)
    power = 0 if leading >= -3 and place <= 3 else leading

    def write(number: Decimal) -> str:
        digits = number.quantize(Decimal(f"1e{place}"), context=_EXACT).scaleb(-power, _EXACT)
        return f"{digits:zf}" + (f"e{power}" if power else "")

    if _NOTHING * std < abs(value) < 10.0**place * 1.5:
        # To the deviation's place, it would read as nothing, or as up to twice its size.
        return significant(value, 2), write(short)
    return write(Decimal(float(value))), write(short)


def span(lower: float, upper: float, std: float) -> str:
    """The ends to the place of the standard deviation, but to two digits if that would hide one."""
    if not lower < upper:
        return MISSING
    if not std > 0:  # An estimate on a bound has only its profile.
        return f"{significant(lower, 3)} to {significant(upper, 3)}"

    def write(end: float) -> str:
        hidden = lower > 0 and end < std / 2
        far = upper - lower > _LOPSIDED * std and abs(end) > _LOPSIDED * std
        return significant(end, 2) if hidden or far else rounded(end, std)[0]

    return f"{write(lower)} to {write(upper)}"


def significant(value: float, digits: int = 3) -> str:
    """A number that has no uncertainty of its own."""
    if math.isnan(value):
        return MISSING
    if 10**digits <= abs(value) < 1e6:
        return f"{value:.0f}"
    mantissa, _, power = f"{value:z.{digits}g}".partition("e")
    return f"{mantissa}e{int(power)}" if power else mantissa
