"""Every number in the article's text, under the key by which `\\result` asks for it."""

import math

import numpy as np
import pandas as pd

from kktcov.pipeline.config import read_yaml
from kktcov.pipeline.files import load_json
from kktcov.pipeline.tex import (
    count,
    exact,
    fixed,
    how_many,
    macros,
    percent,
    percent_plus_minus,
    plus_minus,
    scientific,
    upwards,
)
from kktcov.replication.article.claims import Claim
from kktcov.replication.article.results import (
    DRIFT,
    DYNAMICS,
    ArticleResults,
    Departure,
    departures,
    largest,
)
from kktcov.replication.sampling_error import NOMINAL, coverage_allowance, share_error
from kktcov.replication.symbols import symbol

_MOST_LISTED = 8
_FAR = 5  # time units, beyond which the text quotes the velocity's largest correlation

Texts = dict[str, str]


def article_macros(results: ArticleResults, claims: list[Claim]) -> str:
    texts = {"seed": exact(results.settings["seed"])} | _outcomes(results, claims)
    for part in (
        _theory,
        _van_der_pol,
        _band,
        _loose,
        _duffing,
        _samplers,
        _estimators,
        _colour,
        _situations,
    ):
        texts |= part(results)
    return macros(texts, draft=results.settings["quick"])


def _outcomes(results: ArticleResults, claims: list[Claim]) -> Texts:
    """What `\\ifholds` reads, and the departures that the first page lists."""
    defaults = read_yaml(results.files["defaults"])
    altered = departures(results.settings, defaults, results.source_departures)
    facts = {claim.name: claim.holds for claim in claims} | {
        "setting": not altered,
        "setting/van_der_pol": results.as_published("van_der_pol"),
        "setting/duffing": results.as_published("duffing", "gibbs"),
        "band/whole": results.band_exceptions.empty,
    }
    return {f"holds/{name}": str(int(fact)) for name, fact in facts.items()} | {
        "setting/departures": _listed([_departure(departure) for departure in altered]),
        "claims/all": count(len(claims)),
        "claims/held": how_many(sum(claim.holds for claim in claims)),
    }


def _departure(departure: Departure) -> str:
    key = r"\texttt{" + departure.key.replace("_", r"\_") + "}"
    if all(isinstance(value, int | float) for value in (departure.used, departure.wanted)):
        return f"{key} is {exact(departure.used)} (for {exact(departure.wanted)})"
    return f"{key} differs"


def _listed(items: list[str]) -> str:
    if len(items) > _MOST_LISTED:
        items = [*items[: _MOST_LISTED - 1], f"{len(items) - _MOST_LISTED + 1} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def _share(row: pd.Series, column: str = "coverage95") -> str:
    return percent_plus_minus(row[column], row[f"{column}_error"])


def _range(key: str, rows: pd.DataFrame, column: str = "coverage95") -> Texts:
    ordered = rows.sort_values(column)
    return {
        f"{key}/least": _share(ordered.iloc[0], column),
        f"{key}/most": _share(ordered.iloc[-1], column),
    }


def _theory(results: ArticleResults) -> Texts:
    table, finest = results.read("theorem_check"), results.read("operations").iloc[-1]
    return {
        "check/span": exact(results.settings["check_end"]),
        "check/worst": scientific(table[["theorem", "lemma"]].max(axis=None)),
        "check/control": scientific(table["control"].min()),
        "cost/selected": fixed(results.growth["selected_inverse"], 2),
        "cost/columns": fixed(results.growth["by_columns"], 2),
        "cost/ratio": count(finest["by_columns"] / finest["selected_inverse"]),
    }


def _van_der_pol(results: ArticleResults) -> Texts:
    design, table = results.settings["van_der_pol"], results.read("van_der_pol", "estimate")
    fits = results.read("fit_counts", "experiment").loc["van_der_pol"]
    fitted, sigma = fits["runs"] - fits["failed"], table.loc["sigma"]
    texts = {
        **{f"vdp/truth/{name}": exact(value) for name, value in design["truth"].items()},
        **{f"vdp/{key}": exact(design[key]) for key in ("end", "period", "tolerance")},
        **{f"vdp/{key}": how_many(fits[key]) for key in ("runs", "failed", "newton", "ipopt")},
        **{f"vdp/coverage/{name}": _share(row) for name, row in table.iterrows()},
        **_range("vdp/coverage", table),
        "vdp/samples": count(len(results.read("data"))),
        "vdp/step": exact(results.studies["van_der_pol"]["mesh"]["step"]),
        "vdp/interval/sigma": _share(sigma, "interval_coverage95"),
        "vdp/fitted": count(fitted),
        "vdp/calibration": percent_plus_minus(*largest(results.calibration)),
        "vdp/mean/sigma": plus_minus(sigma["mean"], sigma["mean_error"], 5),
    }
    # The published figures have a Monte Carlo error too, which is ours scaled to their runs.
    both = math.sqrt(1 + fitted / results.published["setting"]["runs"])
    for column, values in results.published["van_der_pol"].items():
        theirs = pd.Series(values)
        gaps = {
            "gap": table[column] / theirs - 1,
            "error": both * table[f"{column}_error"] / theirs,
        }
        texts[f"vdp/gap/{column}"] = percent_plus_minus(*largest(pd.DataFrame(gaps)))
        texts[f"vdp/tolerance/{column}"] = percent(results.published["tolerances"][column])
    if fits["audited"]:
        texts["audit/runs"] = count(fits["audited"])
        texts["audit/worst"] = scientific(fits["worst_audit"])
    return texts


def _band(results: ArticleResults) -> Texts:
    bands, exceptions = results.read("van_der_pol_bands"), results.band_exceptions
    stds, runs = results.read("path")["x2_std"], bands["runs"].min()
    linear = bands.assign(linear_coverage95_error=share_error(bands["linear_coverage95"], runs))
    usual = bands.groupby("state")["mean_reported_std"].transform("median")
    narrowing = (bands["mean_reported_std"] / usual)[exceptions.index]
    places = [
        f"{symbol(row.state)} at $t = {exact(row.t)}$ ({_share(row)})"
        for _, row in exceptions.sort_values("coverage95").iterrows()
    ]
    return {
        "bands/narrowest": fixed(stds.min(), 4),
        "bands/widest": fixed(stds.max(), 3),
        "bands/points": count(len(bands)),
        "bands/nominal": count(len(bands) - len(exceptions)),
        "bands/lower": percent(NOMINAL - coverage_allowance(runs)),
        "bands/upper": percent(NOMINAL + coverage_allowance(runs)),
        "bands/median": percent(bands["coverage95"].median()),
        "bands/error": percent(upwards(share_error(NOMINAL, runs), 3)),
        "bands/exceptions": _listed(places),
        "bands/narrowing": percent(upwards(narrowing.max(), 2), 0),
        **_range("bands", bands),
        **_range("bands/linear", linear, "linear_coverage95"),
    }


def _loose(results: ArticleResults) -> Texts:
    mu = results.read("loose_truth", "estimate").loc["mu"]
    fits = results.read("fit_counts", "experiment").loc["loose_truth"]
    error = (results.read("loose")["x1"] - results.read("truth")["x1"]).abs().max()
    return {
        **{f"loose/{key}": how_many(fits[key]) for key in ("runs", "failed")},
        "loose/error": fixed(error, 3),
        "loose/mean/mu": plus_minus(mu["mean"], mu["mean_error"], 4),
        "loose/coverage/mu": _share(mu),
        "loose/change": percent_plus_minus(*largest(results.loose_change)),
    }


def _duffing(results: ArticleResults) -> Texts:
    mode, correlations = load_json(results.files["mode"]), results.read("correlations")
    middle, shift = len(correlations) // 2, results.mode_shift.loc["sigma_y"]
    far = correlations["middle"][(correlations["t"] - correlations["t"][middle]).abs() >= _FAR]
    return {
        **{f"duffing/{key}": count(mode[key]) for key in ("variables", "constraints")},
        "duffing/free": count(mode["variables"] - mode["constraints"]),
        "duffing/simulation_step": exact(results.settings["duffing"]["step"]),
        "duffing/step": exact(results.studies["duffing"]["mesh"]["step"]),
        "duffing/reference": exact(correlations["t"][middle]),
        "duffing/neighbour": fixed(correlations["middle"][middle + 1], 2),
        "duffing/far": exact(_FAR),
        "duffing/far/correlation": fixed(upwards(far.abs().max(), 2), 2),
        "duffing/parameter": fixed(upwards(correlations["b"].abs().max(), 2), 2),
        "duffing/drift/std_gap": percent_plus_minus(*largest(results.gaussian_gap.loc[DRIFT])),
        "duffing/drift/shift": plus_minus(*largest(results.mode_shift.loc[DRIFT]), 2),
        "duffing/sigma_y/shift": plus_minus(shift["gap"], shift["error"], 2),
    }


def _samplers(results: ArticleResults) -> Texts:
    settings = results.settings
    # On a fine mesh the ratio of a Cholesky scale to the room that the neighbours leave is √2.
    limit = 2 / np.pi * np.arctan(np.sqrt(2) / settings["gibbs"]["gibbs_scale"])
    coarsest = results.read("acceptance", "reading").loc[["cholesky"]].iloc[0]
    texts = {
        **{f"gibbs/{key}": exact(value) for key, value in settings["gibbs"].items()},
        **{key: count(settings[key]) for key in ("chains", "gibbs_cycles", "hmc_draws")},
        "published/acceptance": percent(results.published["acceptance"]),
        "gibbs/limit": percent(limit),
        "gibbs/coarse/step": exact(coarsest["step"]),
        "gibbs/coarse/acceptance": _share(coarsest, "acceptance"),
    }
    for name, row in results.read("samplers", "sampler").iterrows():
        rate, error = results.yields.loc[name]
        texts |= {
            f"{name}/acceptance": _share(row, "acceptance"),
            f"{name}/ess": plus_minus(row["min_ess"], row["min_ess_error"], 0),
            f"{name}/rhat": fixed(row["max_rhat"], 3),
            f"{name}/divergences": how_many(row["divergences"]),
            f"{name}/yield": plus_minus(rate, error, 0 if rate > 10 else 2),
        }
    return texts


def _estimators(results: ArticleResults) -> Texts:
    table = results.read("estimators", "estimator", "estimate")
    fits = results.read("fit_counts", "experiment").loc[["joint", "marginal"]]
    texts = {
        "estimators/runs": count(fits["runs"].max()),
        "estimators/failed": how_many(fits["failed"].sum()),
    }
    for name in fits.index:
        texts[f"estimators/{name}/sigma_y"] = _share(table.loc[name, "sigma_y"])
        texts |= _range(f"estimators/{name}/drift", table.loc[name].loc[DRIFT])
    return texts


def _situations(results: ArticleResults) -> Texts:
    table = results.read("situations", "situation")
    return {
        "situations/count": count(table.index.nunique()),
        "situations/runs": count(table["runs"].max()),
        **_range("situations/hessian", table, "hessian_coverage95"),
        **_range("situations/auto", table, "auto_coverage95"),
    }


def _colour(results: ArticleResults) -> Texts:
    table = results.read("coloured_noise", "estimate")
    coloured, design = table[table["noise"] != "white"], results.settings["decay"]
    lowest = coloured.loc["sigma"].sort_values("mean").iloc[0]
    return {
        **{f"coloured/truth/{name}": exact(value) for name, value in design["truth"].items()},
        "coloured/runs": count((table["runs"] + table["failed"]).max()),
        "coloured/failed": how_many(table.loc["k", "failed"].sum()),
        "coloured/samples": count(table["samples"].max()),
        "coloured/sigma/mean": plus_minus(lowest["mean"], lowest["mean_error"], 4),
        "coloured/level": percent(table["level"].max()),
        "coloured/period": exact(design["period"]),
        **_range("coloured/hessian", coloured, "hessian_coverage95"),
        **_range("coloured/dynamics", coloured.loc[DYNAMICS], "auto_coverage95"),
        **_range("coloured/sigma", coloured.loc["sigma"], "auto_coverage95"),
    }
