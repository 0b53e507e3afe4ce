"""A user's studies in the workflow: what came of each, and the table of them all.

A fault of the study is an outcome, to be listed with the others. A fault of the machine, such as a
full disk, fails the job, so that the next run tries again.
"""

import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from kktcov.errors import KktcovError
from kktcov.pipeline.files import load_json, save_json
from kktcov.results.report import TextTable, rounded
from kktcov.results.report.tables import summary
from kktcov.results.result import Result

Done = TypeVar("Done")
StudyOutcome = dict[str, Any]

_NOTHING: StudyOutcome = {"estimates": {}, "warnings": [], "error": ""}
_CALIBRATION_COLUMNS = {
    "calibration_runs": "runs",
    "calibration_std": "std",
    "mean_reported_std": "mean_reported_std",
    "coverage95": "coverage95",
}
# An error advises a command's flag, which a build does not take.
_IN_THE_CONFIG = {
    "--allow-flat": "In a project's config, that flag is `fit: {allow_flat: true}`.",
    "--starts": "In a project's config, that flag is `fit: {starts: N}`.",
    "--fit": "In a project's config, `track: {data: NEW_FILE}` starts from the study's fit.",
}


def attempt(work: Callable[[], Done]) -> Done | str:
    """The result, or why there is none."""
    try:
        return work()
    except (OSError, MemoryError):
        raise
    except KktcovError as error:
        print(error)
        hints = (hint for flag, hint in _IN_THE_CONFIG.items() if flag in str(error))
        return "\n".join([str(error), *hints])
    except Exception as error:
        traceback.print_exc()
        return f"a bug in kktcov, traced in the job's log: {type(error).__name__}: {error}"


def record(job: Any, analysis: str, kind: type[Result], work: Callable[[], Result]) -> None:
    """Do a Snakemake job's analysis, save that `kind` of result, and write the outcome."""
    folder, files = Path(job.output[0]).parents[1], kind.FILES + kind.PETAB_FILES
    main = folder / files[0]
    outcome = _NOTHING | {"study": job.wildcards[0], "analysis": analysis, "file": main.as_posix()}
    result = attempt(work)
    if isinstance(result, str):
        # What an earlier version of the study left must not pass for this one's.
        for stale in (file for pattern in files for file in folder.glob(pattern)):
            stale.unlink()
        outcome["error"] = result
    else:
        print(result)
        result.save(folder)
        saved = load_json(main)
        outcome["estimates"] = saved.get("estimates", {}) | saved.get("derived", {})
        outcome["warnings"] = [warning.kind for warning in result.warnings]
        drawn = {
            file for pattern in files for file in folder.glob(pattern) if file.suffix == ".pdf"
        }
        outcome["figures"] = sorted(file.as_posix() for file in drawn)
    save_json(job.output[0], outcome)


def fit_folder(outcome: str | None = None) -> Path | None:
    """Where the fit with this outcome was saved."""
    if outcome and load_json(outcome)["error"]:
        raise KktcovError(f"it needs the fit of {load_json(outcome)['study']}, which failed")
    return Path(outcome).parents[1] if outcome else None


def summary_rows(outcomes: Sequence[StudyOutcome]) -> list[dict[str, Any]]:
    """A row for each estimate and derived quantity, or a single one for a study without a fit."""
    studies: dict[str, dict[str, StudyOutcome]] = {}
    for outcome in outcomes:
        studies.setdefault(outcome["study"], {})[outcome["analysis"]] = outcome
    calibrated = any("calibrate" in analyses for analyses in studies.values())
    rows = []
    for study, analyses in studies.items():
        fit, calibration = (analyses.get(name, _NOTHING) for name in ("fit", "calibrate"))
        errors = (
            f"{name}: {outcome['error']}" for name, outcome in analyses.items() if outcome["error"]
        )
        error = fit["error"] or "; ".join(errors)
        kinds = dict.fromkeys(kind for outcome in analyses.values() for kind in outcome["warnings"])
        for name, figures in (fit["estimates"] or {"": {}}).items():
            row = {"study": study, "status": "failed" if error else "ok", "estimate": name}
            row |= {key: figures.get(key) for key in ("value", "std")}
            if calibrated:
                checked = calibration["estimates"].get(name, {})
                row |= {column: checked.get(key) for column, key in _CALIBRATION_COLUMNS.items()}
            rows.append(row | {"warnings": " ".join(kinds), "error": error})
    return rows


def describe(rows: list[dict[str, Any]]) -> str:
    """The summary as a terminal shows it."""
    nan = float("nan")
    lines = []
    for row in rows:
        if row["estimate"]:
            figures = rounded(*(nan if row[key] is None else row[key] for key in ("value", "std")))
            lines.append([row["study"], row["estimate"], *figures, row["warnings"]])
    table = TextTable(["study", "estimate", "value", "std", "warnings"], lines, words=(0, 1, 4))
    errors = {row["study"]: row["error"] for row in rows if row["error"]}
    total = len({row["study"] for row in rows})
    verdict = f"Studies: {total - len(errors)} done, {len(errors)} failed."
    return summary(table, *(f"FAILED {name}: {why}" for name, why in errors.items()), verdict)
