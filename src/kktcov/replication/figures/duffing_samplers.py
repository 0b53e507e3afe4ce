"""The hybrid sampler beside HMC: traces, autocorrelation, and what an evaluation yields."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from kktcov.arrays import Floats
from kktcov.pipeline.files import load_table
from kktcov.replication.chains import Chains
from kktcov.replication.figures.export import article_figure, legend_above
from kktcov.replication.symbols import symbol
from kktcov.results.report.style import BLUE, GREY, VERMILION

_PARAMETER = "b"
_MOST_ITERATIONS, _MOST_LAGS = 1000, 300
# The name of a sampler's file gives its name in the tables, its label and its colour.
_SAMPLERS = {"hmc": ("hmc", "HMC", BLUE), "hybrid": ("gibbs_cholesky", "hybrid", VERMILION)}


def autocorrelation(draws: Floats, lags: int) -> Floats:
    """The autocorrelation of draws (chains × iterations), at the lags from 0 to `lags`.

    It is about the mean of all chains, so that chains which stay apart count as correlated.
    """
    away, length = draws - draws.mean(), draws.shape[1]
    products = np.array([np.mean(away[:, k:] * away[:, : length - k]) for k in range(lags + 1)])
    return products / products[0]


def draw(files: Any, outputs: Iterable[str]) -> None:
    mixing = load_table(files["mixing"], "sampler")
    draws = {name: Chains.load(files[name]).of([_PARAMETER])[:, :, 0] for name in _SAMPLERS}
    length = min(_MOST_ITERATIONS, *(chains.shape[1] for chains in draws.values()))
    lags = min(_MOST_LAGS, length // 2)
    with article_figure(outputs, height=4.1) as figure:
        traces, memory, yields = figure.subplots(3)
        memory.plot([0, lags], [0, 0], color=GREY, linewidth=0.5)
        for name, (sampler, label, colour) in _SAMPLERS.items():
            width = 0.3 if name == "hmc" else 0.9
            traces.plot(draws[name][0, :length], color=colour, linewidth=width, label=label)
            memory.plot(autocorrelation(draws[name], lags), color=colour, linewidth=0.8)
            rows = mixing.loc[sampler]
            rate = rows["ess"] / rows["evaluations"]
            factor = np.exp(rows["ess_error"] / rows["ess"])
            yields.plot(range(len(rows)), rate, "o", color=colour, markersize=3)
            for place, ends in enumerate(zip(rate / factor, rate * factor, strict=True)):
                if np.isfinite(ends).all():
                    yields.plot([place] * 2, ends, color=colour)
        traces.set(xlabel="iteration", ylabel=symbol(_PARAMETER), xlim=(0, length))
        memory.set(xlabel="lag, in iterations", ylabel="autocorrelation", xlim=(-0.01 * lags, lags))
        yields.set(ylabel="ESS per evaluation", yscale="log", xlim=(-0.5, len(rows) - 0.5))
        yields.set_xticks(range(len(rows)), [symbol(name) for name in rows["estimate"]])
        yields.margins(y=0.2)
        legend_above(traces)
        figure.align_ylabels()
