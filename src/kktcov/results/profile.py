"""What `kktcov.profile` returns."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from kktcov.arrays import Z95
from kktcov.inference.derived import Quantity
from kktcov.inference.profile import ProfileCurve
from kktcov.results.base import quantity_frame
from kktcov.results.fit import Fit
from kktcov.results.report import MISSING, OPEN_ENDS, Report, Section, TextTable, rounded
from kktcov.results.result import Frame, Headlines, Result
from kktcov.study import Study


class Profile(Result):
    """`estimates` has `value`, `std`, `lower95` and `upper95`, with NaN for an open end."""

    study: Study
    FILES = ("profile.json", "profile.html", "figures/profile-*")
    _HEADLINES = Headlines(
        green="The standard deviations describe the likelihood well",
        amber="The standard deviations describe the likelihood well, but read the warnings",
        red="Do not trust these intervals as they stand",
    )

    def __init__(self, fitted: Fit, curves: dict[str, ProfileCurve]) -> None:
        self.study, self._curves = fitted.study, curves
        self._quantities = {
            name: Quantity(curve.value, curve.std, curve.lower.limit, curve.upper.limit)
            for name, curve in curves.items()
        }
        own = [warning for name, curve in curves.items() for warning in curve.warnings(name)]
        self.warnings = [*fitted.warnings, *own]

    @cached_property
    def estimates(self) -> Frame:
        return quantity_frame(self._quantities, ("value", "std", "lower95", "upper95"))

    def _report(self, folder: Path) -> Report:
        from kktcov.results.estimate_figures import draw_profiles

        legend = (
            "Blue: the likelihood with that estimate held and the others fitted. Dashed: the "
            "parabola that its standard deviation stands for. Grey: the 95% level."
        )
        sections = [
            Section("Intervals", [self._table()]),
            Section("Profiles", [legend, *draw_profiles(self._curves, folder)]),
        ]
        return Report(self.study.title, "Profile-likelihood intervals", sections)

    def _summary(self) -> list[str | TextTable]:
        return [f"Profiles of {self.study.title}", self._table()]

    def _document(self) -> dict[str, Any]:
        estimates = {
            name: {
                **vars(self._quantities[name]),
                "lower_end": curve.lower.end,
                "upper_end": curve.upper.end,
                "curve": dict(zip(("values", "rises"), curve.points, strict=True)),
            }
            for name, curve in self._curves.items()
        }
        return {"estimates": estimates, **self._judgement()}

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

    def _table(self) -> TextTable:
        rows = []
        for name, curve in self._curves.items():
            sides = (curve.lower, curve.upper)
            half_widths = [abs(side.limit - curve.value) / Z95 for side in sides]
            place = min((size for size in (curve.std, *half_widths) if size > 0), default=np.nan)
            ends = [OPEN_ENDS.get(side.end) or rounded(side.limit, place)[0] for side in sides]
            plain = [
                rounded(curve.value + sign * Z95 * curve.std, curve.std)[0] for sign in (-1, 1)
            ]
            quadratic = " to ".join(plain) if curve.std > 0 else MISSING
            rows.append([name, rounded(curve.value, place)[0], " to ".join(ends), quadratic])
        return TextTable(["estimate", "value", "95% profile interval", "value ± 1.96 std"], rows)
