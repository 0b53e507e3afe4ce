# The checked config, and the names of the files that the rules share.

import sys
from pathlib import Path

from kktcov.errors import InputError
from kktcov.replication.settings import checked, has_ipopt


configfile: str(ROOT / "workflow/config.yaml")


if str(config["quick"]).lower() == "true":

    configfile: str(ROOT / "workflow/quick.yaml")


try:
    config.update(checked(config, ROOT / "workflow/config.schema.yaml"))
except InputError as error:
    sys.exit(str(error))

RESULTS = "results/quick" if config["quick"] else "results"


def study_file(name):
    return near(ROOT / f"workflow/studies/{name}.yaml")


# Each Monte Carlo experiment: its study, and the config keys of its size and of its chunks' size.
EXPERIMENTS = {
    "van_der_pol": ("van_der_pol", "runs", "chunk_size"),
    "loose_truth": ("van_der_pol", "loose_runs", "chunk_size"),
    "joint": ("duffing", "estimator_runs", "estimator_chunk_size"),
    "marginal": ("duffing", "estimator_runs", "estimator_chunk_size"),
}


def runs_of(experiment):
    _, runs, size = EXPERIMENTS[experiment]
    names = chunks(config[runs], config[size])
    return [f"{RESULTS}/runs/{experiment}/{name}.npz" for name in names]


def chunk_minutes(wildcards):
    """Compilation on a cold cache, and some ten times what the fits take."""
    seconds = {"joint": 0.5, "marginal": 3}.get(wildcards.experiment)
    seconds = seconds or (1 if config["solver"] == "ipopt" else 0.03)
    return 5 + round(seconds * len(chunk_range(wildcards.chunk)) / 60)


# Priorities. Long jobs go first, with those they wait for, so that no core is left idle at the end.
LONG, LONGEST = 1, 2

SAMPLERS = ["gibbs_marginal", "gibbs_cholesky", "hmc"]
CHAINS = [f"{RESULTS}/chains/{sampler}.npz" for sampler in SAMPLERS]

# Each figure, and what its script reads.
FIGURES = {
    "van_der_pol_data": {
        "data": f"{RESULTS}/data/van_der_pol.csv",
        "truth": f"{RESULTS}/data/van_der_pol_truth.csv",
    },
    "van_der_pol_histograms": {
        "estimates": f"{RESULTS}/fits/van_der_pol_estimates.csv",
        "table": table("van_der_pol"),
    },
    "van_der_pol_bands": {
        "path": f"{RESULTS}/fits/van_der_pol_path.csv",
        "truth": f"{RESULTS}/data/van_der_pol_truth.csv",
    },
    "van_der_pol_coverage": {"bands": table("van_der_pol_bands")},
    "duffing_path": {
        "data": f"{RESULTS}/data/duffing.csv",
        "truth": f"{RESULTS}/data/duffing_truth.csv",
        "path": f"{RESULTS}/fits/duffing_path.csv",
    },
    "duffing_correlations": {"correlations": f"{RESULTS}/fits/duffing_correlations.csv"},
    "duffing_samplers": {
        "hybrid": f"{RESULTS}/chains/gibbs_cholesky.npz",
        "hmc": f"{RESULTS}/chains/hmc.npz",
        "mixing": table("mixing"),
    },
    "situations": {"situations": table("situations")},
}
FIGURE_FILES = [
    f"{RESULTS}/figures/{figure}.{suffix}" for figure in FIGURES for suffix in ("pdf", "png", "tex")
]

TABLE_NAMES = (
    "van_der_pol loose_truth duffing_setup duffing samplers comparison theorem_check estimators "
    "coloured_noise situations fit_counts failed_fits van_der_pol_bands operations acceptance mixing"
).split()
TABLES = [table(name) for name in [*TABLE_NAMES, "claims"]]

TEX_TABLES = (
    "theorem_check van_der_pol loose_truth duffing_setup samplers duffing estimators coloured_noise "
    "operations acceptance"
).split()
PAPER_SOURCES = sorted((ROOT / "paper").rglob("*.tex"))
PAPER_GENERATED = [
    *(f"{RESULTS}/figures/{figure}.pdf" for figure in FIGURES),
    *(f"{RESULTS}/tex/{name}.tex" for name in ["macros", "claims", *TEX_TABLES]),
]

# Each file, by the name under which LaTeX finds it.
ARTICLE_FILES = {
    **{str(file.relative_to(ROOT / "paper")): near(file) for file in PAPER_SOURCES},
    **{str(Path(file).relative_to(RESULTS)): file for file in PAPER_GENERATED},
}

# Snakemake notices a stale intermediate file only if a target asks for it, so `all` lists these.
COMPUTED = [
    *(file for inputs in FIGURES.values() for file in inputs.values()),
    *(file for experiment in EXPERIMENTS for file in runs_of(experiment)),
    *CHAINS,
    f"{RESULTS}/data/duffing.csv",
    f"{RESULTS}/data/duffing_truth.csv",
    f"{RESULTS}/data/van_der_pol_loose_truth.csv",
    f"{RESULTS}/fits/duffing_map.json",
    f"{RESULTS}/fits/loose_truth_estimates.csv",
]


wildcard_constraints:
    experiment="|".join(EXPERIMENTS),
    figure="|".join(FIGURES),
