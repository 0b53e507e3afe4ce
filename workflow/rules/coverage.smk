# How often intervals cover in harder cases. monte_carlo.smk runs the two Duffing estimators.


rule tabulate_estimators:
    input:
        code=code("tabulate_estimators"),
        joint=runs_of("joint"),
        marginal=runs_of("marginal"),
    output:
        reported_table("estimators"),
    log:
        f"{RESULTS}/logs/tabulate_estimators.log",
    localrule: True
    threads: 1
    resources:
        mem_mb=500,
        runtime=5,
    script:
        "../scripts/tabulate_estimators.py"


rule coloured_noise:
    input:
        code=code("coloured_noise"),
        study=study_file("decay"),
    output:
        reported_table("coloured_noise"),
    log:
        f"{RESULTS}/logs/coloured_noise.log",
    benchmark:
        f"{RESULTS}/benchmarks/coloured_noise.tsv"
    priority: LONGEST
    params:
        design=config["decay"],
        noises=config["noises"],
        runs=config["coloured_runs"],
        seed=config["seed"],
    threads: 1
    resources:
        mem_mb=800,
        runtime=5 + config["coloured_runs"] // 50,
    script:
        "../scripts/coloured_noise.py"


rule situations:
    input:
        code=code("situations"),
    output:
        reported_table("situations"),
    log:
        f"{RESULTS}/logs/situations.log",
    benchmark:
        f"{RESULTS}/benchmarks/situations.tsv"
    priority: LONGEST
    params:
        runs=config["situation_runs"],
        seed=config["seed"],
    threads: 1
    resources:
        mem_mb=800,
        runtime=10 + config["situation_runs"] // 20,
    script:
        "../scripts/situations.py"
