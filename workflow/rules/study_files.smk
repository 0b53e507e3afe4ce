# What is asked of each of a user's studies, and the files and parameters of its jobs.

from kktcov.pipeline.requests import FROM_FIT, requested
from kktcov.pipeline.study_folder import checksum, find_studies

try:
    STUDIES = {} if config["studies"] is None else find_studies(Path(config["studies"]))
except InputError as error:
    sys.exit(f"config: studies: {error}")
try:
    REQUESTS = requested(config, STUDIES)
except InputError as error:
    sys.exit(f"config: {error}")

STUDY = f"{RESULTS}/studies/{{study}}"
APPLIED = f"{STUDY}/{{analysis}}/pipeline/applied.json"
# The file that says what came of each analysis. Its results are in the folder above that file's.
OUTCOME = {
    "fit": f"{STUDY}/pipeline/fitted.json",
    "calibrate": f"{STUDY}/pipeline/calibrated.json",
    "profile": f"{STUDY}/pipeline/profiled.json",
    "sample": f"{STUDY}/pipeline/sampled.json",
    "compare": f"{STUDY}/pipeline/compared.json",
    **{analysis: APPLIED.replace("{analysis}", analysis) for analysis in FROM_FIT},
}
# Snakemake sees an edited study only while it has its records, so their loss refits everything.
RECORDS = Path(".snakemake/records-began")
if STUDIES and workflow.is_main_process and not RECORDS.exists():
    RECORDS.touch()


def options_of(study, analysis):
    return REQUESTS[study].get(analysis, {})


def study_content(analysis):
    """A parameter, not an input: a name may hold braces, and replaced data may have an old date."""
    return lambda wildcards: checksum(
        STUDIES[wildcards.study], options_of(wildcards.study, analysis)
    )


def study_options(analysis, **more):
    """`runs` and `fit` choose a job's inputs. So more runs extend the chunks already done."""
    return lambda wildcards: more | {
        key: value
        for key, value in options_of(wildcards.study, analysis).items()
        if key not in ("runs", "fit")
    }


def study_path(wildcards):
    return near(STUDIES[wildcards.study])


def study_code(script):
    return [*code(script), RECORDS.as_posix()]


def study_fit(wildcards):
    wanted = options_of(wildcards.study, wildcards.analysis).get("fit")
    return [OUTCOME["fit"].format(study=wildcards.study)] if wanted else []


def compared_fits(wildcards):
    rivals = options_of(wildcards.study, "compare").get("with", [])
    return [OUTCOME["fit"].format(study=study) for study in (wildcards.study, *rivals)]


def calibration_runs(study):
    return options_of(study, "calibrate").get("runs", 0)


def calibration_chunks(study):
    names = chunks(calibration_runs(study), config["chunk_size"])
    return expand(f"{STUDY}/pipeline/{{chunk}}.npz", study=study, chunk=names)


STUDY_OUTCOMES = [
    OUTCOME[analysis].format(study=study) for study in STUDIES for analysis in REQUESTS[study]
]
CALIBRATED = [study for study in STUDIES if calibration_runs(study)]
STUDY_RESULTS = STUDIES and [
    *STUDY_OUTCOMES,
    *expand(f"{STUDY}/pipeline/plan.pickle", study=CALIBRATED),
    *(chunk for study in CALIBRATED for chunk in calibration_chunks(study)),
    table("studies"),
    f"{RESULTS}/studies/summary.txt",
    f"{RESULTS}/studies/done.txt",
]
