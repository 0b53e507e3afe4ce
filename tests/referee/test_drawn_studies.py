"""kktcov against the reference, on drawn studies.

The long mode judges as many as it is asked to, and saves each one that is wrong:

    KKTCOV_REFEREE_STUDIES=5000 KKTCOV_REFEREE_SEED=0 pytest tests/referee -k long_mode

Each seed has studies of its own, so that a run can be split over processes. A saved study is
judged again by `KKTCOV_REFEREE_RERUN=build/referee/NUMBER pytest tests/referee -k saved`.
"""

import os
import time
from collections import Counter
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from referee.case import Case
from referee.drawing import numbered
from referee.reference.model import UndecidedError
from referee.verdicts import REFUSED, RIGHT, UNDECIDED, WRONG, Verdict, compare, judge

QUICK_STUDIES = 100
QUICK_BATCH = 20
STUDIES_PER_SEED = 1_000_000
# More undecided studies than this would mean that the referee looks away.
MOST_UNDECIDED = 0.15


def verdicts(numbers):
    for number in numbers:
        try:
            case = numbered(number)
        except UndecidedError as error:
            yield number, None, Verdict(UNDECIDED, str(error))
            continue
        with TemporaryDirectory() as folder:
            yield number, case, judge(case, Path(folder))


@pytest.mark.parametrize("first", range(0, QUICK_STUDIES, QUICK_BATCH))
def test_drawn_studies_are_right_or_refused_by_name(first, tmp_path):
    outcomes, wrong = Counter(), []
    for number, case, verdict in verdicts(range(first, first + QUICK_BATCH)):
        outcomes[verdict.outcome] += 1
        if verdict.outcome == WRONG:
            wrong.append(f"{case.save(tmp_path / str(number)).parent}: {verdict.reason}")
    assert not wrong, "\n".join(wrong)
    assert outcomes[RIGHT] > QUICK_BATCH / 2


@pytest.mark.skipif("KKTCOV_REFEREE_STUDIES" not in os.environ, reason="it is run by hand")
def test_long_mode(capsys, pytestconfig):
    wanted = int(os.environ["KKTCOV_REFEREE_STUDIES"])
    first = STUDIES_PER_SEED * int(os.environ.get("KKTCOV_REFEREE_SEED", "0"))
    saved = pytestconfig.rootpath / "build" / "referee"
    outcomes, details, began = Counter(), Counter(), time.process_time()
    with capsys.disabled():
        for number, case, verdict in verdicts(count(first)):
            outcomes[verdict.outcome] += 1
            if verdict.outcome == WRONG:
                folder = case.save(saved / str(number)).parent
                print(f"\n{folder} ({', '.join(case.features)})\n  {verdict.reason}", flush=True)
            else:
                detail = verdict.reason if verdict.outcome == UNDECIDED else case.command
                details[verdict.outcome, detail] += 1
            if outcomes.total() - outcomes[UNDECIDED] == wanted:
                break
        print(f"\n{wanted} studies, in {time.process_time() - began:.0f} s of processor time")
        for outcome in (RIGHT, REFUSED, WRONG, UNDECIDED):
            print(f"{outcomes[outcome]:6} {outcome}" + ", and replaced" * (outcome == UNDECIDED))
            for (kind, detail), number in details.most_common():
                if kind == outcome:
                    print(f"{number:12} {detail}")
    assert not outcomes[WRONG]
    assert outcomes[UNDECIDED] <= MOST_UNDECIDED * wanted


@pytest.mark.skipif("KKTCOV_REFEREE_RERUN" not in os.environ, reason="it is run by hand")
def test_a_saved_study(tmp_path):
    compare(Case.load(Path(os.environ["KKTCOV_REFEREE_RERUN"])), tmp_path)
