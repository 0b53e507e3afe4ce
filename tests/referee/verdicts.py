"""The verdict on one study."""

import traceback
from dataclasses import dataclass, replace

import numpy as np
from referee.comparisons import COMPARISONS, DisagreementError, require_smooth_optimum
from referee.reference.model import UndecidedError
from referee.refusals import is_refused_by_name

import kktcov

RIGHT, REFUSED, WRONG = "right", "refused by name", "wrong"
# The study is set aside, as there is no certain answer to hold kktcov to.
UNDECIDED = "undecided"


@dataclass(frozen=True)
class Verdict:
    outcome: str
    reason: str = ""


def described(error):
    return f"{type(error).__name__}: {error}"


def compare(case, folder):
    """Return if kktcov agrees with the reference, and otherwise raise."""
    study, comparison = case.save(folder), COMPARISONS[case.command]
    with np.errstate(all="ignore"):
        try:
            comparison(case, study)
        except DisagreementError:
            # The reference may itself have stepped over something, so it looks again, closely.
            comparison(replace(case, steps=10 * case.steps), study)
        except (kktcov.ConvergenceError, kktcov.CovarianceError):
            if case.command in ("fit", "predict"):
                require_smooth_optimum(case)
            raise


def judge(case, folder):
    try:
        compare(case, folder)
    except UndecidedError as error:
        return Verdict(UNDECIDED, str(error))
    except kktcov.InputError as error:
        if is_refused_by_name(case, error.cause):
            return Verdict(REFUSED, error.cause)
        reason = f"refused: {error.cause}"
    except (DisagreementError, kktcov.KktcovError) as error:
        reason = described(error)
    except Exception:
        reason = traceback.format_exc()
    else:
        return Verdict(RIGHT)
    return Verdict(WRONG, reason)
