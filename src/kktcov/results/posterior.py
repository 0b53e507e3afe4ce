"""Finished chains: their draws, summary, warnings and files."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from kktcov.arrays import Floats
from kktcov.engines import Solution
from kktcov.errors import Caveat, KktcovError
from kktcov.inference.derived import evaluate_derived
from kktcov.inference.sampling.chain import MAX_STEPS
from kktcov.inference.sampling.diagnostics import summarise
from kktcov.inference.sampling.judgement import funnel_warnings, judge
from kktcov.inference.sampling.sampler import ChainRun
from kktcov.inference.tracks import Curve, TableColumns, state_columns
from kktcov.results.report import MISSING, Report, Section, TextTable, rounded, write_csv
from kktcov.results.result import Headlines, Result
from kktcov.study import Study
from kktcov.words import counted

_QUANTILES = {"lower95": 0.025, "median": 0.5, "upper95": 0.975}
_ONLY_PATH = "Only the path is unknown: see `states`, or sample-states.csv."


class Posterior(Result):
    """Draws from a study's posterior: `estimates`, `derived`, `draws`, `states`, `warnings`."""

    study: Study
    FILES = (
        "sample.json",
        "draws.csv",
        "sample-states.csv",
        "sample.html",
        "figures/sample-*.pdf",
        "figures/sample-*.png",
    )
    _HEADLINES = Headlines(
        green="The chains agree and have mixed well",
        amber="The chains agree, but read the warnings",
        red="Do not rely on these draws",
    )

    def __init__(self, solution: Solution, chains: ChainRun, seed: int) -> None:
        """The figures compare the draws with the `solution`, whose mesh may be coarser."""
        self.solution, self.study, self.seed = solution, chains.reference.problem.study, seed
        self._paths, self._caveats = chains.reference.reported_paths(), chains.warnings
        self._chains = chains
        self.problem, self.records = chains.reference.problem, chains.records
        self.sampling_seconds, self.evaluations = chains.seconds, chains.evaluations
        # A subject's standardised random effects are sampled too, but are not reported.
        self._reported = self.problem.estimates.reported
        self.names = list(itertools.compress(self.problem.names, self._reported))

    @cached_property
    def draws(self) -> Floats:
        """An array of the shape chains × draws × names."""
        return self._stacked("draws")[..., self._reported]

    @cached_property
    def states(self) -> pd.DataFrame:
        """The mean and the standard deviation of each state at every node, laid out as in a fit."""
        return pd.DataFrame(self._state_columns())

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """Each estimate has a row, with its mean, std, ess, rhat, lower95, median and upper95."""
        return _describe(self.draws, self.names)

    @cached_property
    def derived(self) -> pd.DataFrame:
        """The study's derived quantities, with the columns of `estimates`."""
        if not self._derived:
            return self.estimates.iloc[:0]
        return _describe(np.stack(list(self._derived.values()), axis=-1), list(self._derived))

    @property
    def acceptance(self) -> float:
        """The mean probability of accepting a trajectory."""
        return float(self._stacked("acceptance").mean())

    @property
    def divergences(self) -> int:
        return int(self._stacked("diverging").sum())

    @cached_property
    def warnings(self) -> list[Caveat]:  # type: ignore[override]
        steps = self._stacked("steps")
        free = (self.problem.lower < self.problem.upper)[self._reported]
        cut_short = int((steps >= MAX_STEPS).sum())
        watched = self.estimates[free] if free.any() else _describe(*self._log_density)
        mixing = judge(watched, steps.size, self.divergences, cut_short)
        undefined = [
            Caveat("undefined", [name], f"{name} has no finite value in some of the draws.")
            for name, values in self._derived.items()
            if not np.isfinite(values).all()
        ]
        funnels = funnel_warnings(self.problem, self.estimates)
        return [*self._caveats, *mixing, *funnels, *undefined]

    def to_arviz(self) -> Any:
        """An `xarray.DataTree` with `posterior`, `sample_stats`, `log_likelihood` and the data."""
        try:
            import arviz_base
        except ImportError:
            raise KktcovError("this needs ArviZ's base package: pip install arviz-base") from None
        values = dict(zip(self.names, np.moveaxis(self.draws, -1, 0), strict=True)) | self._derived
        statistics = {
            "acceptance_rate": self._stacked("acceptance"),
            "diverging": self._stacked("diverging"),
            "lp": self._stacked("log_density"),
            "n_steps": self._stacked("steps"),
        }
        # A DataTree reads a slash in a name as a path.
        posterior = {_column(name).replace("/", "∕"): array for name, array in values.items()}
        samples, each = self.problem.samples, self._chains.log_likelihoods()
        outputs = (name.replace("/", "∕") for name in self.study.model.outputs)
        own = {name: samples.output == k for k, name in enumerate(outputs) if k in samples.output}
        groups = {
            "posterior": posterior,
            "sample_stats": statistics,
            "log_likelihood": {name: each[..., rows] for name, rows in own.items()},
            "observed_data": {name: samples.value[rows] for name, rows in own.items()},
        }
        return arviz_base.from_dict(groups)

    def _write_tables(self, folder: Path) -> None:
        chain, draw = np.indices(self.draws.shape[:2]).reshape(2, -1)
        flat = self.draws.reshape(len(chain), len(self.names))
        columns = dict(zip(map(_column, self.names), flat.T, strict=True))
        write_csv(folder / "draws.csv", {"chain": chain, "draw": draw, **columns})
        write_csv(folder / "sample-states.csv", self._state_columns())

    def _notes(self) -> Sequence[str]:
        return self.study.notes

    def _detail(self) -> str:
        return "The draws describe the posterior around the fit; a distant mode would not show."

    @cached_property
    def _derived(self) -> dict[str, Floats]:
        found = evaluate_derived(self.problem, self._stacked("draws"))
        return {name: values[..., 0] for name, _, values in found}

    @property
    def _log_density(self) -> tuple[Floats, list[str]]:
        """Its draws and its name, which show the mixing where only the path is unknown."""
        return self._stacked("log_density")[..., None], ["the log density"]

    def _stacked(self, name: str) -> np.ndarray:
        return np.stack([getattr(record, name) for record in self.records])

    def _state_columns(self) -> TableColumns:
        means = self._stacked("path_mean")
        mean, variance = means.mean(axis=0), self._stacked("path_variance").mean(axis=0)
        variance += means.var(axis=0)
        std, paths, first = np.sqrt(variance.clip(0)), [], 0
        for names, times in self._paths:
            rows, first = slice(first, first + len(times)), first + len(times)
            curves = {x: Curve(times, mean[rows, k], std[rows, k]) for k, x in enumerate(names)}
            paths.append(curves)
        return state_columns(self.study, paths)

    def _document(self) -> dict[str, Any]:
        return {
            "study": self.study.title,
            "estimates": self.estimates.to_dict("index"),
            "derived": self.derived.to_dict("index"),
            "acceptance": self.acceptance,
            "divergences": self.divergences,
            "sampling_seconds": self.sampling_seconds,
            "chains": self.draws.shape[0],
            "draws": self.draws.shape[1],
            "seed": self.seed,
            "warmup": [record.warmup for record in self.records],
            "step_size": [record.step_size for record in self.records],
            "evaluations": self.evaluations,
            **self._judgement(),
            "notes": self.study.notes,
        }

    def _summary(self) -> list[str | TextTable]:
        return [
            f"Posterior of {self.study.title}: {self._extent()}",
            _table("estimate", self.estimates) if self.names else _ONLY_PATH,
            _table("derived", self.derived),
            f"Acceptance {self.acceptance:.0%}; {counted(self.divergences, 'divergence')}; "
            f"{self._stacked('steps').mean():.1f} steps a draw.",
        ]

    def _report(self, folder: Path) -> Report:
        from kktcov.results.estimate_figures import draw_marginals, draw_traces

        marginals = draw_marginals(self.draws, self.solution, folder)
        traced, names = (self.draws, self.names) if self.names else self._log_density
        traces = draw_traces(traced, self._stacked("diverging"), names, folder)
        legend = (
            "Blue: the draws. Black: the fit's Gaussian approximation, or a line where its "
            "estimate lies on a bound."
        )
        sections = [
            Section("Estimates", [p for p in self._summary()[1:] if getattr(p, "rows", True)]),
            Section("Marginals", [legend, *marginals] if marginals else []),
            Section("Traces", ["A colour for each chain. Black ticks mark divergences.", *traces]),
        ]
        subtitle = f"Hamiltonian Monte Carlo: {self._extent()}, seed {self.seed}"
        return Report(self.study.title, subtitle, sections)

    def _extent(self) -> str:
        chains, draws, _ = self.draws.shape
        return f"{counted(chains, 'chain')} of {counted(draws, 'draw')}"


def _column(name: str) -> str:
    """A study may call a parameter what the index is called."""
    return f"{name} (estimate)" if name in ("chain", "draw") else name


def _describe(draws: Floats, names: list[str]) -> pd.DataFrame:
    with np.errstate(all="ignore"):
        quantiles = np.quantile(draws, list(_QUANTILES.values()), axis=(0, 1))
        return summarise(draws, names).assign(**dict(zip(_QUANTILES, quantiles, strict=True)))


def _table(heading: str, moments: pd.DataFrame) -> TextTable:
    rows = []
    for name, row in moments.iterrows():
        ends = [rounded(row[end], row["std"])[0] for end in ("lower95", "upper95")]
        ess = MISSING if np.isnan(row["ess"]) else f"{row['ess']:,.0f}"
        rhat = MISSING if np.isnan(row["rhat"]) else f"{row['rhat']:.3f}"
        rows.append([str(name), *rounded(row["mean"], row["std"]), *ends, ess, rhat])
    return TextTable([heading, "mean", "std", "2.5%", "97.5%", "ESS", "R-hat"], rows)
