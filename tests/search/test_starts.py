import numpy as np
import pytest
from scipy.optimize import curve_fit
from studies import study_of

from kktcov.engines.collocation.starts import starts
from kktcov.engines.local import ipopt_available
from kktcov.errors import ConvergenceError, CovarianceError
from kktcov.search import failure, joint
from kktcov.search.optimise import optimise
from kktcov.search.options import SearchOptions

# A search that is bound to fail need not be long.
IMPATIENT = SearchOptions(starts=8)
T = np.linspace(0, 5, 30)
Y = 2 * np.exp(-0.7 * T) + 0.03 * np.random.default_rng(0).standard_normal(30)
BEST = curve_fit(lambda t, k, x0: x0 * np.exp(-k * t), T, Y, xtol=1e-13, ftol=1e-13)[0]


def decay(rate="-k*x", value="x", t=T, y=Y, **parameters):
    return study_of(
        {"t": t, "y": y},
        states={"x": rate},
        outputs={"y": {"value": value, "sigma": "s"}},
        parameters={"s": 0.1} | (parameters or {"k": 1}),
    )


@pytest.mark.parametrize(
    ("origin", "second", "size", "guess"),
    [
        (0, 1, 1, 21),
        (0, 1, 1, 0.02),
        (0, 1, 1, -20),
        (0, 1, 1, 0),
        (1.7e9, 3600, 1, 1e-2),
        (0, 1e10, 1e-12, 1e-10),
        (0, 1e-9, 1e9, 1e8),
    ],
)
def test_units_and_guesses_change_nothing(origin, second, size, guess):
    rate, initial = optimise(decay(t=origin + second * T, y=size * Y, k=guess)).solution.estimates[
        1:
    ]
    np.testing.assert_allclose([rate * second, initial / size], BEST, rtol=1e-6)


def test_a_guess_where_the_model_is_undefined_is_left_behind():
    solution = optimise(decay("-sqrt(k - 2)*x")).solution
    assert solution.estimates[1] == pytest.approx(2 + BEST[0] ** 2, rel=1e-6)


def test_the_result_is_the_same_every_time():
    first, second = (optimise(decay("-sqrt(k - 2)*x")).solution.z for _ in range(2))
    np.testing.assert_array_equal(first, second)


def test_an_empty_row_is_as_good_as_deleted():
    holed = np.where(np.isin(np.arange(30), [3, 29]), np.nan, Y)
    kept = ~np.isnan(holed)
    deleted = optimise(decay(t=T[kept], y=Y[kept])).solution
    np.testing.assert_array_equal(optimise(decay(y=holed)).solution.z, deleted.z)
    assert optimise(decay(y=holed), keep_empty_rows=True).solution.problem.meshes[0][-1] == 5


@pytest.mark.parametrize(("guesses", "rates"), [((1, 0.1), (1.5, 0.2)), ((0.1, 1), (0.2, 1.5))])
def test_between_equal_optima_the_guesses_decide(guesses, rates):
    t = np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 24])
    study = study_of(
        {"t": t, "y": np.exp(-0.2 * t) - np.exp(-1.5 * t)},
        states={"gut": "-ka*gut", "x": "c*gut - ke*x"},
        outputs={"y": {"value": "x", "sigma": 0.01}},
        parameters={"ka": guesses[0], "ke": guesses[1], "c": 1},
        initial={"gut": 1, "x": 0},
        start=0,
    )
    np.testing.assert_allclose(optimise(study).solution.estimates[:2], rates, rtol=1e-4)


def test_a_rival_optimum_is_reported_but_a_change_of_sign_is_not():
    found = optimise(decay("-(k - 2)^2*x", t=T[::3], y=Y[::3], k=2.2))
    rate = found.solution.estimates[1]
    assert rate > 2
    (warning,) = found.warnings
    assert (warning.kind, warning.names) == ("other_optimum", ["k"])
    assert f"k = {4 - rate:.4g}" in warning.message
    assert not optimise(decay("-k^2*x", t=T[::3], y=Y[::3], k=0.2)).warnings


@pytest.mark.parametrize(
    ("study", "names"),
    [
        (decay("-a*b*x", a=1, b=2), ["a", "b"]),
        (decay("-(a + b)*x", a=1, b=2), ["a", "b"]),
        (decay(value="c*x", k=1, c=3), ["c", "x(0)"]),
    ],
)
def test_an_unidentifiable_model_names_its_parameters(study, names):
    with pytest.raises(CovarianceError) as raised:
        optimise(study, "newton")
    assert raised.value.names == names


@pytest.mark.parametrize(
    ("study", "cause"),
    [
        (
            decay("-sqrt(-1 - k^2)*x"),
            "undefined at the guesses.*right-hand side of x is nan at t = 0",
        ),
        (decay(value="log(-1 - x^2)"), "undefined at the guesses.*value of output y is nan"),
        (decay(t=T[:2], y=Y[:2]), r"through the samples exactly.*\(s\) falls to zero"),
    ],
)
def test_a_failure_names_its_cause(study, cause):
    with pytest.raises(ConvergenceError, match=cause):
        optimise(study, "newton", IMPATIENT)


class TestWhenNewtonsMethodAlwaysFails:
    @pytest.fixture(autouse=True)
    def _break_newton(self, monkeypatch):
        def solve(problem, start, solver="newton", **options):
            if solver == "newton":
                raise ConvergenceError("it gave up")
            return working(problem, start, solver, **options)

        working = starts.solve
        monkeypatch.setattr(starts, "solve", solve)
        monkeypatch.setattr(joint, "has_alternative", lambda *_, **__: False)

    def test_the_error_says_what_was_tried_and_how_to_add_ipopt(self, monkeypatch):
        for module in (starts, failure):
            monkeypatch.setattr(module, "ipopt_available", lambda: False)
        with pytest.raises(
            ConvergenceError, match=r"8 starts.*relaxed.*it gave up.*install cyipopt"
        ):
            optimise(decay(), "auto", IMPATIENT)

    def test_a_flat_direction_is_still_named(self):
        with pytest.raises(CovarianceError) as raised:
            optimise(decay("-a*b*x", a=1, b=2), "newton", IMPATIENT)
        assert raised.value.names == ["a", "b"]

    @pytest.mark.skipif(not ipopt_available(), reason="cyipopt is not installed")
    def test_ipopt_takes_over(self):
        np.testing.assert_allclose(
            optimise(decay(), "auto", IMPATIENT).solution.estimates[1:], BEST, rtol=1e-6
        )
