"""Each claim that the article rests on a computation, with the check that decides its wording.

The text asks for an outcome with `\\ifholds{NAME}`, and the article prints this whole list.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import pandas as pd

from kktcov.pipeline.tex import count, fixed, percent, scientific, tabular
from kktcov.replication.article.results import DRIFT, DYNAMICS, ArticleResults, largest
from kktcov.replication.sampling_error import NOMINAL, coverage_allowance

_SAME_STD = 0.05  # An error bar that is off by this share moves a coverage by about a point.
_SIMILAR_STD = 0.10  # This leaves room for the Monte Carlo error of a few thousand draws.
_UNDERCOVERS = 0.90  # An interval then misses twice as often as it claims to.
_MIXED, _UNMIXED = 1.01, 1.1  # The R-hat that Vehtari and others ask for, and the older, lax one.
_plain, _precise = partial(fixed, decimals=2), partial(fixed, decimals=3)


@dataclass(frozen=True)
class Claim:
    """It holds if `found` is at most the `limit`, or with `at_least`, at least that.

    One that does not apply to this build's setting is not `tested`. NaN never holds.
    """

    name: str
    statement: str
    measure: str
    found: float
    limit: float
    show: Callable[[float], str]
    at_least: bool = False
    tested: bool = True

    @property
    def holds(self) -> bool:
        margin = round(self.found - self.limit, 12)
        return self.tested and bool(margin >= 0 if self.at_least else margin <= 0)

    @property
    def outcome(self) -> str:
        return "holds" if self.holds else "fails" if self.tested else "not tested"


def check_claims(results: ArticleResults) -> list[Claim]:
    parts = _theory, _van_der_pol, _band, _acceptance, _posterior, _harder_cases
    return [claim for part in parts for claim in part(results)]


def claim_table(claims: list[Claim]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "claim": claim.name,
            "found": claim.found,
            "relation": "at least" if claim.at_least else "at most",
            "limit": claim.limit,
            "outcome": claim.outcome,
        }
        for claim in claims
    )


def claim_tabular(claims: list[Claim]) -> str:
    rows = [
        [
            claim.statement,
            claim.measure,
            claim.show(claim.found if claim.tested else math.nan),
            (r"$\ge$ " if claim.at_least else r"$\le$ ") + claim.show(claim.limit),
            claim.outcome if claim.holds else rf"\textbf{{{claim.outcome}}}",
        ]
        for claim in claims
    ]
    return tabular("llrrl", [["claim", "measure", "found", "needed", ""]], *rows)


def _points(fraction: float) -> str:
    return fixed(100 * fraction, 1)


def _nominal(name: str, statement: str, coverages: pd.Series, runs: pd.Series) -> Claim:
    distance = (coverages - NOMINAL).abs().max(skipna=False)
    measure = r"furthest coverage from 95\%, points"
    return Claim(name, statement, measure, distance, coverage_allowance(runs.min()), _points)


def _theory(results: ArticleResults) -> Iterator[Claim]:
    table = results.read("theorem_check")
    yield Claim(
        "theorem",
        r"$K^{-1}$ holds $H^{-1}$ and $\Sigma$",
        "gap to finite differences",
        table[["theorem", "lemma"]].max(axis=None),
        table["tolerance"].min(),
        scientific,
    )
    yield Claim(
        "control",
        "That check can fail",
        "smaller gap of the control",
        table["control"].min(),
        10 * table["tolerance"].max(),
        scientific,
        at_least=True,
    )
    exponent = results.growth["selected_inverse"]
    yield Claim("linear", "All variances cost $O(N)$", "power of $N$", exponent, 1.1, _plain)


def _van_der_pol(results: ArticleResults) -> Iterator[Claim]:
    table, loose = results.read("van_der_pol", "estimate"), results.read("loose_truth", "estimate")
    compared = results.read("comparison", "quantity").drop("acceptance")
    yield Claim(
        "table_1",
        "Dutra's Table~1 is reproduced",
        "largest gap over its tolerance",
        (compared["difference"].abs() / compared["tolerance"]).max(skipna=False),
        1,
        _plain,
        tested=results.as_published("van_der_pol"),
    )
    yield Claim(
        "calibrated",
        "Error bars match the scatter",
        "largest relative gap",
        largest(results.calibration)[0],
        _SAME_STD,
        percent,
    )
    yield _nominal("covers", "The estimates' intervals cover", table["coverage95"], table["runs"])
    yield Claim(
        "loose",
        r"A loose truth spoils the interval for $\mu$",
        "its coverage",
        loose["coverage95"]["mu"],
        _UNDERCOVERS,
        percent,
    )
    yield Claim(
        "loose_hidden",
        "The error bars do not show it",
        "largest relative change",
        largest(results.loose_change)[0],
        _SAME_STD,
        percent,
    )


def _band(results: ArticleResults) -> Iterator[Claim]:
    bands, exceptions = results.read("van_der_pol_bands"), results.band_exceptions
    yield Claim(
        "band",
        "The path's band covers almost everywhere",
        "share of points that are exceptions",
        len(exceptions) / len(bands),
        1 - NOMINAL,
        percent,
    )
    statement = "It covers the first-order error everywhere"
    yield _nominal("band_linear", statement, bands["linear_coverage95"], bands["runs"])
    yield Claim(
        "band_turns",
        "Its exceptions lie at turning points",
        "furthest from one, sampling periods",
        exceptions["from_turn"].max(),
        1,
        _plain,
        tested=not exceptions.empty,
    )


def _acceptance(results: ArticleResults) -> Iterator[Claim]:
    published, tested = results.published, results.as_published("duffing", "gibbs")
    gaps = (results.read("samplers", "sampler")["acceptance"] - published["acceptance"]).abs()
    tolerance, measure = published["tolerances"]["acceptance"], "gap to the published rate, points"
    yield Claim(
        "acceptance",
        "The Cholesky reading gives Dutra's acceptance",
        measure,
        gaps["gibbs_cholesky"],
        tolerance,
        _points,
        tested=tested,
    )
    yield Claim(
        "reading",
        "The marginal reading does not",
        measure,
        gaps["gibbs_marginal"],
        tolerance,
        _points,
        at_least=True,
        tested=tested,
    )
    meshes = results.read("acceptance", "reading")
    rates = meshes.loc[["cholesky"], "acceptance"]
    yield Claim(
        "mesh",
        "The acceptance depends on the mesh",
        "range over the meshes, points",
        rates.max() - rates.min(),
        tolerance,
        _points,
        at_least=True,
    )
    yield Claim(
        "formula",
        r"Equation~\eqref{eq:acceptance} predicts it",
        "largest gap, points",
        (meshes["acceptance"] - meshes["predicted"]).abs().max(skipna=False),
        tolerance,
        _points,
    )


def _posterior(results: ArticleResults) -> Iterator[Claim]:
    rhat = results.read("samplers", "sampler")["max_rhat"]
    yields, doubt = results.yields["min_ess"], 2 * results.yields["min_ess_error"].fillna(0)
    worst, mixed = r"largest $\hat R$", bool(rhat["hmc"] <= _MIXED)
    yield Claim("hmc_mixed", "HMC has mixed", worst, rhat["hmc"], _MIXED, _precise)
    yield Claim(
        "hybrid_unmixed",
        "The hybrid sampler has not",
        worst,
        rhat["gibbs_cholesky"],
        _UNMIXED,
        _precise,
        at_least=True,
    )
    yield Claim(
        "hmc_better",
        "HMC is far more efficient",
        "ratio of ESS per evaluation, less two errors",
        (yields - doubt)["hmc"] / (yields + doubt)["gibbs_cholesky"],
        10,
        count,
        at_least=True,
    )
    yield Claim(
        "gaussian",
        "$K^{-1}$ gives the posterior's spread",
        "largest relative gap in $a$, $b$, $d$",
        largest(results.gaussian_gap.loc[DRIFT])[0],
        _SIMILAR_STD,
        percent,
        tested=mixed,
    )
    yield Claim(
        "sigma_low",
        r"The mode understates $\sigma_y$",
        "mean less mode, standard deviations",
        results.mode_shift["gap"]["sigma_y"],
        1,
        _plain,
        at_least=True,
        tested=mixed,
    )


def _harder_cases(results: ArticleResults) -> Iterator[Claim]:
    table = results.read("estimators", "estimator", "estimate")
    marginal = table.loc["marginal"]
    yield Claim(
        "joint_fails",
        r"The joint interval for $\sigma_y$ fails",
        "its coverage",
        table["coverage95"]["joint", "sigma_y"],
        _UNDERCOVERS,
        percent,
    )
    statement = "The marginal estimator's intervals cover"
    yield _nominal("marginal_covers", statement, marginal["coverage95"], marginal["runs"])

    noises = results.read("coloured_noise", "estimate")
    coloured = noises[noises["noise"] != "white"]
    yield Claim(
        "colour_fails",
        "Coloured noise spoils the intervals",
        "best coverage",
        coloured["hessian_coverage95"].max(),
        _UNDERCOVERS,
        percent,
    )
    for name, which, estimates in (
        ("colour_mended", "$k$ and $x(0)$", DYNAMICS),
        ("colour_sigma", r"$\sigma$", ["sigma"]),
    ):
        rows = coloured.loc[estimates]
        statement = f"The correction mends them for {which}"
        yield _nominal(name, statement, rows["auto_coverage95"], rows["runs"])

    situations = results.read("situations", "situation")
    statement = "The default intervals cover on ordinary data"
    yield _nominal("defaults_cover", statement, situations["auto_coverage95"], situations["runs"])
