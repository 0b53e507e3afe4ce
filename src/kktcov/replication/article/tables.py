"""The article's tables, each a function of its name. Brackets hold a Monte Carlo error."""

from collections.abc import Sequence

import pandas as pd

from kktcov.pipeline.tex import (
    RULE,
    concise,
    concise_percent,
    count,
    exact,
    fixed,
    percent_plus_minus,
    scientific,
    spans,
    tabular,
)
from kktcov.replication.article.results import ArticleResults
from kktcov.replication.symbols import symbol

_TABLE_1 = ["std", "mean_reported_std", "std_reported_std"]
_GAP = r"\addlinespace[2pt]"
_SAMPLERS = {"gibbs_marginal": "marginal", "gibbs_cholesky": "Cholesky", "hmc": "HMC"}

TabularRows = list[Sequence[str] | str]


def _figure(row: pd.Series, column: str, decimals: int) -> str:
    return concise(row[column], row[f"{column}_error"], decimals)


def _share(row: pd.Series, column: str = "coverage95") -> str:
    return concise_percent(row[column], row[f"{column}_error"])


def _bias_and_coverage(tables: dict[str, pd.DataFrame]) -> str:
    """Two experiments side by side, under these titles."""
    first = next(iter(tables.values()))
    rows = [[symbol(name), exact(truth)] for name, truth in first["truth"].items()]
    for table in tables.values():
        for cells, (_, row) in zip(rows, table.iterrows(), strict=True):
            cells += [_figure(row, "bias", 2), _share(row)]
    header = [*spans(3, 2, tables), ["", "truth", *["bias", r"cover, \%"] * 2]]
    return tabular("lrrrrr", header, *rows)


def theorem_check(results: ArticleResults) -> str:
    table = results.read("theorem_check", "problem")
    return tabular(
        "lrr",
        [["", "Van der Pol", "Duffing"]],
        ["free variables, $n$", *map(count, table["free"])],
        ["all variables, $n + m$", *map(count, table["variables"])],
        RULE,
        [r"Theorem~\ref{th:main}", *map(scientific, table["theorem"])],
        [r"Lemma~\ref{le:all}", *map(scientific, table["lemma"])],
        ["control", *map(scientific, table["control"])],
    )


def operations(results: ArticleResults) -> str:
    table = results.read("operations")
    columns = table[["intervals", "factorisation", "selected_inverse", "by_columns"]]
    header = ["$N$", "factorisation", "selected inverse", "by columns"]
    return tabular("rrrr", [header], *([*map(count, row)] for row in columns.to_numpy()))


def van_der_pol(results: ArticleResults) -> str:
    published = results.read("comparison", "quantity", "name")["published"]
    rows: TabularRows = []
    for name, ours in results.read("van_der_pol", "estimate").iterrows():
        figures = [_figure(ours, column, 6) for column in _TABLE_1]
        rows.append([symbol(name), "ours", *figures, _share(ours)])
        rows.append(["", "Dutra", *(fixed(published[c, name], 6) for c in _TABLE_1), ""])
        rows.append(_GAP)
    header = ["", "", "s.d.", r"mean $\hat s$", r"s.d.\ $\hat s$", r"cover, \%"]
    return tabular("llllll", [header], *rows[:-1])


def loose_truth(results: ArticleResults) -> str:
    names = {"accurate truth": "van_der_pol", "loose truth": "loose_truth"}
    return _bias_and_coverage({key: results.read(name, "estimate") for key, name in names.items()})


def duffing_setup(results: ArticleResults) -> str:
    values = results.read("duffing_setup", "name")["value"]
    return tabular("c" * len(values), [list(map(symbol, values.index))], list(map(exact, values)))


def acceptance(results: ArticleResults) -> str:
    rows = []
    for step, readings in results.read("acceptance", "reading").groupby("step", sort=False):
        rows.append([exact(step)])
        for _, row in readings.loc[["cholesky", "marginal"]].iterrows():
            rows[-1] += [_share(row, "acceptance"), fixed(100 * row["predicted"], 1)]
    header = [*spans(2, 2, ["Cholesky", "marginal"]), ["$h$", *["measured", "predicted"] * 2]]
    return tabular("lrrrr", header, *rows)


def samplers(results: ArticleResults) -> str:
    rows = []
    for name, row in results.read("samplers", "sampler").iterrows():
        accepted = percent_plus_minus(row["acceptance"], row["acceptance_error"])
        mixing = _figure(row, "min_ess", 0), fixed(row["max_rhat"], 3)
        rows.append([_SAMPLERS[name], count(row["evaluations"]), accepted, *mixing])
    return tabular("lrrrr", [["", "evaluations", "accepted", "ESS", r"$\hat R$"]], *rows)


def duffing(results: ArticleResults) -> str:
    rows = []
    for name, row in results.read("duffing", "estimate").iterrows():
        mode = [fixed(row[column], 4) for column in ("map", "map_std")]
        moments = [_figure(row, column, 4) for column in ("posterior_mean", "posterior_std")]
        rows.append([symbol(name), exact(row["truth"]), *mode, *moments])
    titles = spans(3, 2, ["joint MAP", "posterior"])
    return tabular("lrrrrr", [*titles, ["", "truth", "value", "s.d.", "mean", "s.d."]], *rows)


def estimators(results: ArticleResults) -> str:
    table = results.read("estimators", "estimator", "estimate")
    return _bias_and_coverage({name: table.loc[name] for name in ("joint", "marginal")})


def coloured_noise(results: ArticleResults) -> str:
    rows: TabularRows = []
    for name, table in results.read("coloured_noise", "estimate").groupby("noise", sort=False):
        parts = results.settings["noises"][name].items()
        process = [f"{kind.upper()}({', '.join(map(exact, values))})" for kind, values in parts]
        title = [" ".join(process) or "white", _share(table.iloc[0], "warned")]
        for estimate, row in table.iterrows():
            coverages = [_share(row, f"{kind}_coverage95") for kind in ("hessian", "auto")]
            rows.append([*title, symbol(estimate), exact(row["truth"]), *coverages])
            title = ["", ""]
        rows.append(_GAP)
    header = ["noise", "flagged", "", "truth", "Hessian", "corrected"]
    return tabular("lrlrrr", [header], *rows[:-1])
