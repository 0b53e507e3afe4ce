"""What `kktcov.profile` returns."""

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from kktcov.arrays import Z95
from kktcov.errors import Caveat
from kktcov.results.fit import Fit
from kktcov.results.profile.curve import ProfileCurve
from kktcov.results.report import MISSING, ResultFolder, Section, Table, rounded, write_json
from kktcov.results.result import Headlines, Result

if TYPE_CHECKING:
    import pandas as pd

FILES = ("profile.json", "profile.html", "figures/profile-*")


class Profile(Result):
    """`estimates` has `value`, `std`, `lower95` and `upper95`, with NaN for an open end."""

    _HEADLINES = Headlines(
        green="The standard deviations describe the likelihood well",
        amber="The standard deviations describe the likelihood well, but read the warnings",
        red="Do not trust these intervals as they stand",
    )

    def __init__(self, fitted: Fit, curves: dict[str, ProfileCurve], inputs: list[Path]) -> None:
        self._study, self._curves, self._inputs = fitted.study, curves, inputs
        own = [warning for name, curve in curves.items() for warning in curve.warnings(name)]
        self.warnings: list[Caveat] = [*fitted.warnings, *own]

    @cached_property
    def estimates(self) -> "pd.DataFrame":
        import pandas as pd

        rows = [[c.value, c.std, c.lower.limit, c.upper.limit] for c in self._curves.values()]
        names = pd.Index(list(self._curves), name="name")
        return pd.DataFrame(rows, names, ["value", "std", "lower95", "upper95"])

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the files of `kktcov profile`: all of them, or none."""
        from kktcov.results.profile.figures import draw_profiles

        legend = (
            "Blue: the likelihood with that estimate held and the others fitted. Dashed: the "
            "parabola that its standard deviation stands for. Grey: the 95% level."
        )
        with ResultFolder(Path(folder), FILES, self._inputs) as staging:
            write_json(staging / "profile.json", self._document())
            pictures = draw_profiles(self._curves, staging / "figures")
            sections = [
                Section("Intervals", [self._table()]),
                Section("Profiles", [legend, *pictures]),
            ]
            title, subtitle = self._study.title, "Profile-likelihood intervals"
            self._write_page(staging / "profile.html", title, subtitle, sections)

    def _summary(self) -> list[str | Table]:
        return [f"Profiles of {self._study.title}", self._table()]

    def _document(self) -> dict[str, object]:
        estimates = {
            name: {
                "value": curve.value,
                "std": curve.std,
                "lower95": curve.lower.limit,
                "upper95": curve.upper.limit,
                "lower_end": curve.lower.end,
                "upper_end": curve.upper.end,
                "curve": dict(zip(("values", "rises"), curve.points, strict=True)),
            }
            for name, curve in self._curves.items()
        }
        return {"format": 1, "estimates": estimates, **self._judgement()}

    def _headline(self) -> str:
        kinds = {warning.kind for warning in self.warnings}
        if self.verdict == "red":
            return super()._headline()
        if "other_optimum" in kinds:
            return "There is another optimum, which these intervals may leave out"
        if "unresolved_interval" in kinds:
            return "Some profiles could not be followed to their ends"
        if not all(curve.is_quadratic for curve in self._curves.values()):
            return "The likelihood is not quadratic: quote the profile intervals"
        return super()._headline()

    def _table(self) -> Table:
        rows = []
        for name, curve in self._curves.items():
            sides = (curve.lower, curve.upper)
            reaches = [abs(side.limit - curve.value) / Z95 for side in sides]
            place = min((size for size in (curve.std, *reaches) if size > 0), default=np.nan)
            ends = [
                {"closed": rounded(side.limit, place)[0], "unresolved": "unknown"}.get(
                    side.end, "open"
                )
                for side in sides
            ]
            plain = [
                rounded(curve.value + sign * Z95 * curve.std, curve.std)[0] for sign in (-1, 1)
            ]
            quadratic = " to ".join(plain) if curve.std > 0 else MISSING
            rows.append([name, rounded(curve.value, place)[0], " to ".join(ends), quadratic])
        return Table(["estimate", "value", "95% profile interval", "value ± 1.96 std"], rows)
