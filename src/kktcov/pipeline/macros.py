"""A result's JSON file as LaTeX: a macro for each of its figures, and its table."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from kktcov.pipeline import tex
from kktcov.results.report import OPEN_ENDS, rounded, significant
from kktcov.results.report.latex import latex_number, latex_text
from kktcov.results.report.rounding import span

Document = Mapping[str, Any]

# A table's columns: the field, and its heading.
_COLUMNS = {
    "fit": {"value": "Estimate", "std": "Standard deviation", "interval": r"95\% interval"},
    "profile": {"value": "Estimate", "interval": r"95\% profile interval"},
    "sample": {
        "mean": "Mean",
        "std": "Standard deviation",
        "interval": r"95\% interval",
        "ess": "ESS",
        "rhat": r"$\hat R$",
    },
    "calibrate": {
        "truth": "Truth",
        "mean": "Mean",
        "std": "Scatter",
        "mean_reported_std": "Mean error bar",
        "interval_coverage95": "Coverage",
    },
    "predict": {"bias": "Bias", "rmse": "RMS error", "coverage95": r"In the 95\% band"},
    "simulate": {"value": "Value"},
    "track": {"value": "Last estimate", "std": "Standard deviation"},
    "design": {"value": "Value", "planned": "Error bar as planned", "best": "With the best plan"},
    "compare": {
        "estimates": "Estimates",
        "log_likelihood": "Log-likelihood",
        "aicc": "AICc",
        "bic": "BIC",
        "weight": "Weight",
    },
}
# Fields on the estimate's own scale, which are rounded to the place of its standard deviation.
_LOCATIONS = ("value", "truth", "mean", "median", "lower95", "upper95")


def macros(document: Document) -> Iterator[tuple[tuple[str, ...], str]]:
    """The parts of each key, and its text. Of two equal keys the later is meant: an estimate's."""
    kinds = dict.fromkeys(warning["kind"] for warning in document["warnings"])
    yield ("verdict",), document["verdict"]
    yield ("warnings",), latex_text(", ".join(kinds) or "none")
    yield from (((field,), text) for field, text in _formatted(document).items())
    for name, fields in _scores(document).items():
        yield from ((("scores", name, field), text) for field, text in fields.items())
    for test in document.get("tests", []):
        pair = "tests", test["smaller"], test["larger"]
        yield from (((*pair, field), text) for field, text in _formatted(test).items())
    for name, fields in _rows(document).items():
        if main := fields.get("value") or fields.get("mean"):
            yield (name,), main
        yield from (((name, field), text) for field, text in fields.items())


def table(analysis: str, document: Document) -> str | None:
    rows = _scores(document) if analysis == "predict" else _rows(document)
    first = {"predict": "Output", "compare": "Model"}.get(analysis, "Quantity")
    columns = {
        field: heading
        for field, heading in _COLUMNS[analysis].items()
        if all(field in row for row in rows.values())
    }
    cells = [[latex_text(name), *(row[field] for field in columns)] for name, row in rows.items()]
    header = [[first, *columns.values()]]
    return tex.tabular("l" + "r" * len(columns), header, *cells) if cells else None


def _rows(document: Document) -> dict[str, dict[str, str]]:
    """The fields of each estimate, or of each model in a comparison."""
    if "fits" in document:
        return {fit["name"]: _formatted(fit) for fit in document["fits"]}
    if "values" in document:  # Those at which a simulation or a design was made.
        rows = {name: {"value": _digits(value)} for name, value in document["values"].items()}
        for plan in document.keys() & ("planned", "best"):
            for name, std in document[plan]["std"].items():
                rows.setdefault(name, {"value": _digits(None)})[plan] = _error_bar(std)
        return {name: dict(sorted(fields.items())) for name, fields in rows.items()}
    entries = {**document.get("estimates", {}), **document.get("derived", {})}
    return {name: _fields(entry) for name, entry in entries.items()}


def _scores(document: Document) -> dict[str, dict[str, str]]:
    scores = document.get("scores", [])
    several = len({score["experiment"] for score in scores}) > 1
    named = {}
    for score in scores:
        name = score["output"] + (f"[{score['experiment']}]" if several else "")
        named[name] = dict(score)
        if score["rmse"]:  # A bias that is only rounding error should read as zero.
            named[name]["bias"] = float(rounded(score["bias"], score["rmse"] / 10)[0])
    return {name: _formatted(score) for name, score in named.items()}


def _fields(entry: Document) -> dict[str, str]:
    numbers = {field: math.nan if entry[field] is None else entry[field] for field in entry}
    centre, std = numbers["value" if "value" in entry else "mean"], numbers["std"]
    # The nearer end of a lopsided interval must not be rounded onto the estimate.
    half_widths = [abs(numbers[end] - centre) for end in ("lower95", "upper95") if end in entry]
    place = min((size for size in (std, *half_widths) if size > 0), default=math.nan)
    fields = {f: _number(rounded(numbers[f], place)[0]) for f in _LOCATIONS if f in entry}
    plain, plain_std = rounded(centre, std)
    fields |= {"std": _number(plain_std), "plain": plain, "plain_std": plain_std}
    fields["pm"] = rf"\ensuremath{{{_number(plain)} \pm {fields['std']}}}"
    if half_widths:
        if len(ends := span(numbers["lower95"], numbers["upper95"], place).split(" to ")) == 2:
            fields["lower95"], fields["upper95"] = map(_number, ends)
        for side in ("lower", "upper"):
            if word := OPEN_ENDS.get(entry.get(f"{side}_end", "")):
                fields[f"{side}95"] = rf"\textrm{{{word}}}"
        fields["interval"] = rf"\ensuremath{{[{fields['lower95']}, {fields['upper95']}]}}"
    return fields | _formatted(entry)


def _formatted(entry: Document) -> dict[str, str]:
    return {
        field: write(math.nan if entry[field] is None else entry[field])
        for field, write in _FORMATS.items()
        if isinstance(entry.get(field, ""), int | float | None)
    }


def _number(text: str) -> str:
    """A number as LaTeX that can stand in text and in mathematics alike."""
    written = latex_number(text)
    return rf"\ensuremath{{{written[1:-1]}}}" if written[0] == "$" else rf"\textrm{{{written}}}"


def _error_bar(std: float | None) -> str:
    return _number(rounded(0.0, math.nan if std is None else std)[1])


def _digits(number: float | None, count: int = 3) -> str:
    return _number(significant(math.nan if number is None else number, count))


_FORMATS: dict[str, Callable[[float], str]] = {
    "mean_reported_std": _error_bar,
    "p_value": lambda number: _digits(number, 2),
    "coverage95": tex.percent,
    "interval_coverage95": tex.percent,
    "acceptance": tex.percent,
    "ess": tex.count,
    **dict.fromkeys(("bias", "rmse"), _digits),
    **dict.fromkeys(("rhat", "r_squared", "weight"), lambda number: tex.fixed(number, 3)),
    **dict.fromkeys(
        ("log_likelihood", "aic", "aicc", "bic", "statistic"), lambda number: tex.fixed(number, 2)
    ),
    **dict.fromkeys(("estimates", "dof"), tex.count),
    **dict.fromkeys(("runs", "failed", "chains", "draws", "divergences", "samples"), tex.count),
}
