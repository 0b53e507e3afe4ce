"""What a config asks of each study. Light to import."""

from collections.abc import Collection, Mapping
from typing import Any

from kktcov.errors import InputError
from kktcov.pipeline.jobs import MOST_CHUNKS
from kktcov.readers.spelling import suggestion

Options = dict[str, Any]

CALIBRATION_RUNS = 1000
# These take the values of the study's fit, if it has one.
FROM_FIT = ("predict", "simulate", "track", "design")
# These begin with a fit of their own, which must be the one that the paper reports.
_INHERITED = {
    "profile": ("guesses", "starts", "allow_flat", "covariance"),
    "sample": ("guesses", "starts", "allow_flat"),
    "calibrate": ("guesses", "starts", "allow_flat", "covariance"),
}


def requested(config: Mapping[str, Any], studies: Collection[str]) -> dict[str, dict[str, Options]]:
    """The options of each study's analyses. Every study is fitted unless it declines."""
    analyses = config.get("analyses", {})
    for key in ("analyses", "accept_red"):
        for name in config.get(key, ()):
            if str(name) not in studies:
                hint = suggestion(str(name), studies, "studies")
                raise InputError(f"{key}: no study is named {name!r}{hint}")
    asked = {str(name): wishes for name, wishes in analyses.items()}
    runs = config.get("calibration_runs")
    everywhere = {"fit": {}, "calibrate": {"runs": runs} if runs else False}
    plans = {
        study: _completed(study, everywhere | (asked.get(study) or {}), config) for study in studies
    }
    fitted = [study for study, plan in plans.items() if "fit" in plan]
    for study, plan in plans.items():
        for rival in plan.get("compare", {}).get("with", ()):
            if rival not in fitted:
                hint = suggestion(rival, fitted, "fitted studies")
                raise InputError(f"analyses.{study}: there is no fit of {rival!r} to compare{hint}")
    return plans


def _completed(
    study: str, wishes: Mapping[str, Any], config: Mapping[str, Any]
) -> dict[str, Options]:
    """`profile:`, `profile: true` and `profile: {}` all ask for a profile."""
    plan = {
        analysis: dict(options) if isinstance(options, Mapping) else {}
        for analysis, options in wishes.items()
        if options is not False
    }
    for analysis in plan.keys() & FROM_FIT:
        # A tracker that began at the fit and read the same data would count them twice.
        twice = analysis == "track" and "data" not in plan[analysis]
        plan[analysis].setdefault("fit", "fit" in plan and not twice)
    for analysis, options in plan.items():
        if "fit" not in plan and (options.get("fit") or analysis in ("predict", "compare")):
            raise InputError(f"analyses.{study}: {analysis} needs the fit")
    for analysis in plan.keys() & _INHERITED:
        ours = {k: v for k, v in plan.get("fit", {}).items() if k in _INHERITED[analysis]}
        plan[analysis] = ours | plan[analysis]
    if "calibrate" in plan:
        runs = plan["calibrate"].setdefault("runs", CALIBRATION_RUNS)
        if runs > MOST_CHUNKS * config["chunk_size"]:
            raise InputError(f"chunk_size: it cuts {study}'s runs into over {MOST_CHUNKS:,} jobs")
    return plan
