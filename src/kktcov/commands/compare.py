"""`kktcov.compare`: rank fits of the same measurements."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import cast

from kktcov.commands.arguments import FitSource, as_stored
from kktcov.errors import InputError
from kktcov.inference.candidates import ComparedFit, parse_candidate, read_outputs
from kktcov.inference.tracks import output_columns
from kktcov.results.comparison import Comparison
from kktcov.results.fit import Fit


def compare(
    fits: FitSource | Iterable[FitSource] | Mapping[str, FitSource],
    *more: FitSource,
    nested: bool = False,
) -> Comparison:
    """Rank fits of the same measurements by AIC, AICc and BIC. `nested` adds ratio tests.

    Each is a `Fit` or the folder of one. Give them one by one, as a list, or as a dict by name.
    Raises InputError for fits that cannot be compared.
    """
    if isinstance(fits, Mapping) and not more:
        named = {str(name): fit for name, fit in fits.items()}
    else:
        named = _named([fits, *more] if isinstance(fits, Fit | str | PathLike) else [*fits, *more])
    return Comparison([_candidate(name, fit) for name, fit in named.items()], nested)


def _named(fits: list[FitSource]) -> dict[str, FitSource]:
    """Name fits by title or folder; where those repeat, by the path or else with a number."""
    for fit in fits:
        if not isinstance(fit, Fit | str | PathLike):
            raise InputError(f"a fit is a Fit or its folder, not {type(fit).__name__}")

    def folder(path: Path) -> Path:
        return path.parent if path.name == "fit.json" else path

    short = [f.study.title if isinstance(f, Fit) else folder(Path(f)).resolve().name for f in fits]
    long = [f.study.title if isinstance(f, Fit) else str(folder(Path(f))) for f in fits]
    numbered = [f"{name} {number}" for number, name in enumerate(short, 1)]
    names = next(names for names in (short, long, numbered) if len(set(names)) == len(fits))
    return dict(zip(names, fits, strict=True))


def _candidate(name: str, fit: FitSource) -> ComparedFit:
    stored = as_stored(fit)
    if stored.file:
        return parse_candidate(name, stored, read_outputs(stored.file.with_name("outputs.csv")))
    return parse_candidate(name, stored, output_columns(cast(Fit, fit).tracks))
