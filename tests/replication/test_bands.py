import dataclasses
import math
from pathlib import Path

import numpy as np
import pytest

from kktcov.engines import solve
from kktcov.errors import KktcovError
from kktcov.inference.calibration.runs import Runs
from kktcov.replication.bands import ExactSum, _tangent_move, band_table
from kktcov.replication.experiments import simulator
from kktcov.replication.repeated import run_chunk

STUDY = str(Path(__file__).parents[2] / "workflow/studies/van_der_pol.yaml")
DESIGN = {"truth": {"mu": 2, "sigma": 0.1, "x1(0)": 0, "x2(0)": 1}, "end": 5, "period": 0.1}
RUNS = 30


@pytest.fixture(scope="module")
def chunks(tmp_path_factory):
    folder, plan = tmp_path_factory.mktemp("chunks"), {"design": DESIGN, "fit": {}, "bands": True}
    files = {}
    for first, stop in ((0, RUNS), (0, 7), (7, RUNS)):
        files[first, stop] = folder / f"{first}-{stop}.npz"
        run_chunk(STUDY, plan, 1, range(first, stop), files[first, stop])
    return files


@pytest.fixture(scope="module")
def fits():
    experiment = simulator(STUDY, DESIGN)
    realisations = [experiment.realise(1, run) for run in range(RUNS)]
    return realisations[0], [
        solve(realisation.problem, realisation.z.copy()) for realisation in realisations
    ]


def test_a_sum_is_right_in_any_order_where_a_floats_is_not():
    rng = np.random.default_rng(0)
    terms = rng.standard_normal((500, 20)) * 10.0 ** rng.integers(-4, 4, (500, 1))
    forwards, backwards = ExactSum((20,)), ExactSum((20,))
    for term, other in zip(terms, terms[::-1], strict=True):
        forwards.add(term)
        backwards.add(other)
    assert np.array_equal(forwards.value, backwards.value)
    assert not np.array_equal(sum(terms), sum(terms[::-1]))
    assert forwards.value == pytest.approx([math.fsum(column) for column in terms.T], abs=1e-9)


@pytest.mark.parametrize("term", [np.nan, -np.inf, 1e12])
def test_a_term_that_cannot_be_summed_is_refused(term):
    with pytest.raises(KktcovError, match="too large to be summed"):
        ExactSum((2,)).add(np.array([0.0, term]))


def test_the_table_is_that_of_all_the_paths_kept_whole(chunks, fits):
    (first, solutions), table = fits, band_table([chunks[0, RUNS]])
    nodes = first.problem.segments[0].states[::10]
    errors = np.array(
        [(solution.z[nodes] - first.exact[nodes]).T.ravel() for solution in solutions]
    )
    stds = np.array([solution.kkt.std()[nodes].T.ravel() for solution in solutions])
    assert list(table["state"]) == ["x1"] * 51 + ["x2"] * 51
    assert list(table["t"]) == pytest.approx(list(np.arange(51) / 10) * 2)
    assert list(table["std"]) == pytest.approx(errors.std(axis=0, ddof=1), rel=1e-4)
    assert list(table["mean_reported_std"]) == pytest.approx(stds.mean(axis=0), rel=1e-3)
    assert list(table["coverage95"]) == pytest.approx((abs(errors) <= 1.959964 * stds).mean(axis=0))


def test_chunks_change_no_bit_and_the_sums_do_not_grow(chunks):
    assert band_table([chunks[7, RUNS], chunks[0, 7]]).equals(band_table([chunks[0, RUNS]]))
    assert Runs.load(chunks[0, 7], chunks[7, RUNS]).counts()["newton"] == RUNS
    with np.load(chunks[0, 7]) as few, np.load(chunks[0, RUNS]) as many:
        assert few["band_sums"].shape == many["band_sums"].shape


@pytest.mark.parametrize("replaced", [{}, {"riccati": None}], ids=["swept", "factorised"])
def test_the_first_order_part_is_the_slope_of_a_simulation(fits, replaced):
    solution, change = dataclasses.replace(fits[1][0], **replaced), np.array([1, 0.2, -0.5, 0.3])
    step = 1e-5 * np.pad(change, (0, len(solution.z) - len(change)))
    ahead, behind = (solution.problem.propagate(solution.z + side * step) for side in (1, -1))
    assert _tangent_move(solution, change) == pytest.approx((ahead - behind) / 2e-5, abs=1e-4)
