"""What `kktcov.fit` returns."""

import json
from collections.abc import Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from kktcov.arrays import Floats
from kktcov.arrow import CovarianceBlocks
from kktcov.engines import Solution
from kktcov.errors import CovarianceError
from kktcov.inference.candidates import comparison_entry
from kktcov.inference.checks import fit_warnings, interval_warnings
from kktcov.inference.derived import Quantity, derive, derived_warnings
from kktcov.inference.errorbars.lack_of_fit import allowance_text
from kktcov.inference.errorbars.misfit import advice_on_dispersion
from kktcov.inference.estimate import Estimate
from kktcov.inference.fingerprint import fingerprint
from kktcov.inference.prediction.straying import straying
from kktcov.inference.stored import record_entry, width_entry
from kktcov.inference.stored_covariance import covariance_entry, format_for, inverse_entry
from kktcov.inference.tracks import TableColumns, Track
from kktcov.results.base import PathResult, quantity_frame, quantity_table, reading_notes
from kktcov.results.population import Population
from kktcov.results.prediction import Prediction
from kktcov.results.report import Report, Section, TextTable, significant, write_csv, write_latex
from kktcov.results.report.files import json_text
from kktcov.results.result import Frame, Headlines, frame
from kktcov.words import counted, in_words


class Fit(PathResult):
    """A converged fit: `estimates`, `derived`, `intervals`, `covariance`, `states`, `outputs`."""

    # A fit replaces an earlier prediction whole, as their tables have the same names.
    FILES = (
        "fit.json",
        "estimates.tex",
        "random.csv",
        "figures/fit-*.pdf",
        "figures/fit-*.png",
        *Prediction.FILES,
    )
    PETAB_FILES = ("parameters.tsv", "simulations.tsv")
    log_likelihood: float
    solution: Solution
    _HEADLINES = Headlines(
        green="No check found a reason to doubt this fit",
        amber="Usable, once you have read the warnings",
        red="Do not trust these error bars as they stand",
    )

    def __init__(self, estimate: Estimate) -> None:
        self.inference = estimate
        self.solution = solution = estimate.solution
        problem = solution.problem
        _check_variances(estimate)
        intervals = estimate.intervals
        rows = np.column_stack([solution.estimates, np.sqrt(intervals.variances), *intervals.ends])
        reported = np.flatnonzero(problem.estimates.reported)
        estimates = {problem.names[index]: Quantity(*rows[index].tolist()) for index in reported}
        self._derived = derive(estimate.uncertainty, intervals)
        self.log_likelihood = solution.log_likelihood
        tracks = [
            Track(problem, solution.z, partial(estimate.band_variances, e), e, widths)
            for e, widths in enumerate(intervals.bands)
        ]
        self._population = Population(estimate, tracks) if problem.study.model.random else None
        check = self._population.check if self._population else None
        warnings = [
            *(check.warnings if check and solution.correction is None else ()),
            *fit_warnings(estimate),
            *interval_warnings(estimate),
            *derived_warnings(self._derived),
        ]
        super().__init__(problem.study.as_written, tracks, estimates, warnings)

    @cached_property
    def derived(self) -> Frame:
        """The study's derived quantities, indexed by name: `value` and `std`."""
        return quantity_frame(self._derived)

    @cached_property
    def intervals(self) -> Frame:
        """`lower95` and `upper95`, indexed by the estimates and then the derived quantities."""
        return quantity_frame(self._estimates | self._derived, ("lower95", "upper95"))

    @cached_property
    def covariance(self) -> Frame:
        """The estimates' covariance, with NaN in the row and column of any that is on a bound."""
        names = list(self._estimates)
        return frame(self._covariance().copy(), index=names, columns=names)

    @cached_property
    def random(self) -> Frame:
        """The table of random.csv, with each effect's `experiment`, `name`, `value` and `std`."""
        columns = self._population.effect_columns() if self._population else None
        return frame(columns, columns=["experiment", "name", "value", "std"])

    def _write_tables(self, folder: Path) -> None:
        super()._write_tables(folder)
        if self._population:
            write_csv(folder / "random.csv", self._population.effect_columns())
        table = quantity_table("Quantity", self._estimates | self._derived)
        header = ["Quantity", "Estimate", "Standard deviation", "95% interval"]
        write_latex(folder / "estimates.tex", TextTable(header, table.rows))

    def _document(self) -> dict[str, Any]:
        names, estimate = list(self._estimates), self.inference
        covariance = covariance_entry(names, self._covariance, self._blocks)
        gap, later_bands = estimate.joint_bias, estimate.intervals.later_bands()
        if self.solution.flat.any() and not self._population:
            covariance |= inverse_entry(names, estimate.uncertainty.generalised_inverse())
        return {
            "format": format_for(names),
            "study": self.study.title,
            "log_likelihood": self.log_likelihood,
            "estimates": self._estimates,
            "derived": self._derived,
            "covariance": covariance
            | {"kind": estimate.covariance_kind, "allows_for": estimate.uncertainty.allows_for},
            **({"random": self._population.document()} if self._population else {}),
            **self._judgement(),
            "estimator": self.study.estimator,
            "corrected_by_sampling": self.solution.correction is not None,
            "off_bounds": [
                dict(zip(self.solution.problem.names, move.tolist(), strict=False))
                for move in estimate.off_bounds.T
            ],
            "holds": self.study.model.inputs,
            "profiled": [self.solution.problem.names[index] for index in estimate.profiled.sides],
            **({"joint_bias": {"marginal": gap.marginal, "in_stds": gap.bias}} if gap else {}),
            "solver": {"name": self.solution.solver, "iterations": self.solution.iterations},
            "search": estimate.optimum.search,
            "mesh": _mesh_facts(self.inference),
            "time": {"label": self.study.time_label},
            "data": self.study.readings,
            "conventions": self.study.conventions,
            "notes": [*self.study.notes, *self.study.hold_notes],
            "experiments": [
                {"name": e.name, "start": e.start, "dates": e.dates, "unstable": is_unstable}
                | record_entry(self.study, e)
                for e, is_unstable in zip(self.study.experiments, self._unstable, strict=True)
            ],
            "scores": self._scores,
            "reaches": {name: width_entry(width) for name, width in later_bands.items()},
            "comparison": comparison_entry(self.solution.problem),
            "model": fingerprint(self.study),
        }

    @cached_property
    def _unstable(self) -> list[bool]:
        return straying(self.solution)

    def _blocks(self) -> CovarianceBlocks:
        return self.inference.uncertainty.blocks.only(self.solution.problem.estimates.reported)

    def _covariance(self) -> Floats:
        if self._population:
            return self._blocks().among(np.arange(len(self._estimates)))
        return self.inference.uncertainty.covariance

    def _output_columns(self) -> TableColumns:
        columns = super()._output_columns()
        if self._population:
            typical = (values for own in self._population.predictions for values in own.values())
            columns["population_fitted"] = np.concatenate(list(typical))
        return columns

    def as_stored(self) -> Any:
        """The content of fit.json, as it would be read back."""
        return json.loads(json_text(self._document()))

    def _report(self, folder: Path) -> Report:
        from kktcov.results import pages, zoom

        estimate, population = self.inference, self._population
        figures = pages.figures_of(folder, "fit", self.tracks)
        derived = quantity_table("derived", self._derived)
        tables = [pages.estimate_table(self.solution, self._estimates), derived]
        remarks = [allowance_text(estimate.uncertainty), self._profiled_text()]
        sections = pages.side_by_side(
            lambda: Section("Estimates", [*(x for x in tables if x.rows), *filter(None, remarks)]),
            lambda: Section("Notes", reading_notes(self.study)),
            lambda: Section("Data and fit", [pages.BANDS, *figures.outputs(), self._score_table()]),
            lambda: zoom.zoom_section(self.tracks),
            lambda: population.section(folder) if population else Section("Population", []),
            lambda: Section("Inputs", figures.inputs()),
            lambda: pages.state_section(figures),
            lambda: pages.residual_section(estimate, figures),
            lambda: pages.correlation_section(estimate, figures),
            lambda: pages.search_section(estimate.optimum.search, folder),
            lambda: Section("Method", [_method_table(estimate)]),
            self._study_section,
        )
        return Report(self.study.title, f"A kktcov fit to {self._extent()}", sections)

    def _notes(self) -> Sequence[str]:
        notes, estimates = reading_notes(self.study), self._estimates.items()
        if outside := [name for name, q in estimates if q.value < q.lower95 or q.value > q.upper95]:
            notes.append(
                f"The value of {in_words(outside)} lies outside its interval. The estimates take "
                "up so much of the noise that the most likely one is smaller than the true one, "
                "and the interval corrects that."
            )
        lacking = [name for name, quantity in estimates if np.isnan(quantity.std)]
        return [*notes, *filter(None, [advice_on_dispersion(self.study, lacking)])]

    def _profiled_text(self) -> str:
        names = [
            self.solution.problem.names[index] for index in sorted(self.inference.profiled.sides)
        ]
        return f"The intervals of {in_words(names)} follow the profile likelihood." * bool(names)

    def _detail(self) -> str:
        if self.warnings:
            return ""
        return (
            "The solver converged to a strict optimum, and the covariance exists. "
            "No check can show that the model is right, so look at the residuals too."
        )

    def _summary(self) -> list[str | TextTable]:
        method = f"Log-likelihood {self.log_likelihood:.2f}; {_mesh_text(self.inference)}"
        if self.study.model.diffusion or self._population:
            method += f"; {self.study.estimator} estimator"
        if self.solution.correction is not None:
            method += ", corrected by importance sampling"
        if (kind := self.inference.covariance_kind) != "auto":
            method += f"; {kind} covariance"
        return [
            f"Fit of {self.study.title} to {self._extent()}",
            quantity_table("estimate", self._estimates),
            quantity_table("derived", self._derived),
            *([self._population.shrinkage_table()] if self._population else []),
            f"{method}.",
            *filter(None, [allowance_text(self.inference.uncertainty), self._profiled_text()]),
        ]


def _check_variances(estimate: Estimate) -> None:
    """Only an estimate on a bound, or on a flat direction, may go without a standard deviation."""
    solution, variances = estimate.solution, estimate.uncertainty.blocks.variances
    faulty = ~(solution.at_bound | solution.flat | (np.isfinite(variances) & (variances >= 0)))
    if names := solution.named(faulty):
        raise CovarianceError(f"no variance exists for {', '.join(names)}", names)


def _mesh_facts(estimate: Estimate) -> dict[str, Any]:
    problem = estimate.solution.problem
    steps = np.concatenate([np.diff(mesh) for mesh in problem.meshes])
    return {
        "scheme": "discrete" if problem.study.model.discrete else problem.scheme.name,
        "intervals": len(steps),
        "shortest_step": steps.min() if len(steps) else None,
        "longest_step": steps.max() if len(steps) else None,
        "refined": estimate.optimum.refined,
        "discretisation_error": estimate.optimum.discretisation_error,
    }


def _mesh_text(estimate: Estimate) -> str:
    mesh, study = _mesh_facts(estimate), estimate.solution.problem.study
    if not (study.model.dynamics or study.model.algebraic):
        return "a regression with no state"
    if study.model.discrete:
        return f"{counted(mesh['intervals'], 'step')} of discrete time"
    origin = "chosen by refinement" if study.mesh.step is None else "of the given step"
    return f"{mesh['scheme']} mesh, {counted(mesh['intervals'], 'interval')} {origin}"


def _method_table(estimate: Estimate) -> TextTable:
    mesh, solution = _mesh_facts(estimate), estimate.solution
    study = solution.problem.study
    rows = [
        ["log-likelihood", f"{solution.log_likelihood:.2f}"],
        ["estimator", study.estimator if study.model.diffusion else "output error"],
        ["covariance", estimate.covariance_kind],
        [
            "solver",
            f"{solution.solver}, {counted(solution.iterations, 'iteration')} in its last run",
        ],
        ["discretisation", _mesh_text(estimate)],
    ]
    if study.model.dynamics and not study.model.discrete and mesh["intervals"]:
        steps = dict.fromkeys(significant(mesh[f"{end}_step"]) for end in ("shortest", "longest"))
        rows.append(["step", " to ".join(steps)])
        if np.isfinite(error := mesh["discretisation_error"]):
            rows.append(["discretisation error", f"{significant(error, 1)} standard deviations"])
    if (check := estimate.joint_bias) and check.bias:
        name, gap = max(check.bias.items(), key=lambda item: abs(item[1]))
        rows.append(["largest gap to the marginal estimate", f"{abs(gap):.2f} stds, in {name}"])
    return TextTable(["item", "value"], rows, (0, 1))
