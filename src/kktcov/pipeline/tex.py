"""Numbers, tables and macros as the article's LaTeX wants them."""

import math
from collections.abc import Iterable, Mapping, Sequence

RULE = r"\midrule"
_MISSING = r"\textrm{--}"


def fixed(value: float, decimals: int) -> str:
    return _maths(f"{value:z,.{decimals}f}") if math.isfinite(value) else _MISSING


def count(value: float) -> str:
    return fixed(value, 0)


def how_many(value: float) -> str:
    """A count for use in a sentence."""
    return count(value) if value else "none"


def percent(fraction: float, decimals: int = 1) -> str:
    return fixed(100 * fraction, decimals) + (r"\%" if math.isfinite(fraction) else "")


def exact(value: float) -> str:
    """A setting, with the digits that it was given."""
    return _powers(f"{value:z.12g}")


def scientific(value: float) -> str:
    """The value in scientific notation, to two significant digits."""
    return _powers(f"{value:.1e}") if value else count(0)


def upwards(value: float, decimals: int) -> float:
    """The value rounded up, so that "at most" stays true."""
    return math.ceil(value * 10**decimals) / 10**decimals if math.isfinite(value) else value


def tabular(columns: str, header: Sequence[Sequence[str] | str], *rows: Sequence[str] | str) -> str:
    """A booktabs table. A row is a list of cells, or a finished line such as `RULE`."""
    lines = [r"\toprule", *header, RULE, *rows, r"\bottomrule"]
    body = [line if isinstance(line, str) else " & ".join(line) + r" \\" for line in lines]
    return "\n".join([rf"\begin{{tabular}}{{@{{}}{columns}@{{}}}}", *body, r"\end{tabular}", ""])


def spans(first: int, width: int, titles: Iterable[str]) -> list[Sequence[str] | str]:
    """Header rows with each title over `width` columns, from column `first`, counted from 1."""
    cells = [rf"\multicolumn{{{width}}}{{c}}{{{title}}}" for title in titles]
    starts = range(first, first + width * len(cells), width)
    rules = "".join(rf"\cmidrule(l){{{start}-{start + width - 1}}}" for start in starts)
    return [[""] * (first - 1) + cells, rules]


def macros(results: Mapping[str, str], *, draft: bool) -> str:
    lines = [rf"\defineresult{{{key}}}{{{text}}}" for key, text in results.items()]
    return "\n".join([r"\drafttrue" if draft else r"\draftfalse", *lines, ""])


def _powers(text: str) -> str:
    mantissa, _, exponent = text.partition("e")
    if not exponent:
        return _maths(mantissa)
    power = f"10^{{{int(exponent)}}}"
    return _maths(power if mantissa == "1" else rf"{mantissa} \times {power}")


def _maths(text: str) -> str:
    return r"\ensuremath{" + text.replace(",", "{,}") + "}"


def plus_minus(value: float, error: float, decimals: int) -> str:
    """A figure with its Monte Carlo error, which is rounded up, and left out if it is unknown."""
    return _joined(fixed(value, decimals), fixed(upwards(error, decimals), decimals), error)


def percent_plus_minus(fraction: float, error: float) -> str:
    return _joined(percent(fraction), percent(upwards(error, 3)), error)


def concise(value: float, error: float, decimals: int) -> str:
    """A table's figure, whose error follows in brackets, in units of the last digit."""
    digits = f"({math.ceil(error * 10**decimals):,})" if math.isfinite(error + value) else ""
    return fixed(value, decimals) + digits


def concise_percent(fraction: float, error: float) -> str:
    """A percentage as `concise` writes it. The per cent sign is in the column's heading."""
    return concise(100 * fraction, 100 * error, 1)


def _joined(value: str, spread: str, error: float) -> str:
    """The value ± its spread, in a group of its own, within which TeX breaks no line."""
    return rf"\ensuremath{{{{{value} \pm {spread}}}}}" if math.isfinite(error) else value
