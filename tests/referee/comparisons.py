"""For each command, what kktcov gives beside what the reference gives."""

import numpy as np
from referee.case import read_rows, write_rows
from referee.drawing import free_names, holding, stem, steps
from referee.reference.derivatives import Neighbourhood
from referee.reference.experiments import estimates, guesses
from referee.reference.model import UndecidedError
from referee.reference.outputs import log_likelihood, outputs

import kktcov

# A simulated value, as a share of the output's largest.
VALUE, ROUNDING = 2e-5, 1e-12
# A fit's mesh may move a figure by 0.005 of its std, so these are a few times that.
IN_STDS = 0.02
STD = 0.01
# Under Laplace noise the Hessian is Fisher's information but for the model's own curvature.
STD_AT_KINKS = 0.1
LOG_LIKELIHOOD = 0.02
# An SDE's mesh is of second order, and is not refined for the log-likelihood's own sake.
MARGINAL_LOG_LIKELIHOOD = 0.1
# A tracked state, as a share of its largest.
TRACKED = 1e-3
# The step of the differences at an optimum, in conditional stds.
STEP = 0.02


class DisagreementError(AssertionError):
    """kktcov's answer is not the reference's."""


def agree(what, found, expected, tolerance):
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    if found.shape != expected.shape:
        raise DisagreementError(f"{what}: {found.size} values, not {expected.size}")
    if not np.isfinite(expected).all():
        raise UndecidedError(f"the reference has no {what}")
    excess = np.ravel(np.nan_to_num(np.abs(found - expected) / tolerance, nan=np.inf))
    if excess.size and excess.max() > 1:
        worst = excess.argmax()
        pair = f"{found.flat[worst]:.8g}, not {expected.flat[worst]:.8g}"
        raise DisagreementError(f"{what}: {pair} (entry {worst}, {excess[worst]:.3g} tolerances)")


def rows_of(table, name, measured_only=True):
    """One output's rows of a result."""
    rows = table[table["output"] == name]
    return rows[rows["measured"].notna()] if measured_only else rows


def largest(values):
    return np.nanmax(np.abs(values), initial=1e-300)


def with_table(case, table):
    """The case with a table that kktcov wrote in place of its data."""
    rows = read_rows(table.to_csv(index=False))
    if not isinstance(case.study["data"], list):
        return case.with_files({case.study["data"]: write_rows(rows)})
    return case.with_files(
        {
            entry["file"]: write_rows([row for row in rows if row["experiment"] == entry["name"]])
            for entry in case.study["data"]
        }
    )


def agree_on_likelihood(case, result, expected):
    tolerance = MARGINAL_LOG_LIKELIHOOD if "diffusion" in case.study else LOG_LIKELIHOOD
    agree("log-likelihood", result.log_likelihood, log_likelihood(expected), tolerance)


def same_experiment(what, written, given):
    """A data file that kktcov wrote must describe the experiment that it was given."""
    again = outputs(written, guesses(written))
    for name, output in given.items():
        expected = output.fitted[output.is_measured]
        found = again[name].fitted[again[name].is_measured]
        agree(f"{name} by {what}", found, expected, VALUE * largest(expected))


def simulate(case, study):
    result = kktcov.simulate(study)
    # A simulation takes an initial state's guess as exact, where a marginal fit integrates it out.
    known = holding(case, set(map(stem, guesses(case).keys() - set(free_names(case)))))
    expected = outputs(known, guesses(case))
    if "diffusion" not in case.study:
        for name, output in expected.items():
            values = output.fitted[output.is_measured]
            # Where every value is zero, rounding is measured against a count or the noise.
            unit = 1 if output.noise.counts else largest(output.noise.call("std"))
            tolerance = VALUE * largest(values) + ROUNDING * np.nan_to_num(unit, posinf=0)
            agree(name, rows_of(result.outputs, name)["fitted"], values, tolerance)
        same_experiment("data.csv", with_table(case, result.data), expected)
    agree_on_likelihood(case, result, expected)


def fitted(study):
    return kktcov.fit(study, covariance="hessian", starts=1, processes=1)


def around_fit(case, result, step):
    names = free_names(case)
    if missing := set(guesses(case)) ^ set(result.estimates.index):
        raise DisagreementError(f"the estimates differ in {sorted(missing)}")
    covariance = result.covariance.loc[names, names].to_numpy()
    if not np.isfinite(covariance).all():
        require_smooth_optimum(case)
        require_inner_optimum(case, result)
        raise DisagreementError("an estimate has no std")
    stds = np.sqrt(np.diag(covariance))
    conditional = stds / np.sqrt(np.diag(np.linalg.inv(covariance / np.outer(stds, stds))))
    values = result.estimates["value"].to_dict()
    return Neighbourhood(case, values, dict(zip(names, step * conditional, strict=True)))


def require_inner_optimum(case, result):
    """An estimate that the reference, too, holds at an edge of zero has no std to compare."""
    values = result.estimates["value"].to_dict()
    diffusions = case.study.get("diffusion", {}).values()
    zeros = (x for x in free_names(case) if not values[x])
    edge = [x for x in zeros if "prior" in estimates(case)[x] or x in diffusions]
    around = Neighbourhood(case, values, steps(case, edge, 1e-3))
    if edge and max(map(around.log_posterior, around.both_ways)) < around.log_posterior():
        raise UndecidedError("a diffusion or an estimate with a prior is at zero")


def has_kinks(case):
    return any("laplace" in entry.get("noise", "") for entry in case.study["outputs"].values())


def fit(case, study):
    result = fitted(study)
    around = around_fit(case, result, STEP)
    agree_on_likelihood(case, result, around.outputs())
    if has_kinks(case):
        agree_on_kinked_optimum(result, around)
    else:
        try:
            agree_on_optimum(result, around)
        except DisagreementError:
            require_smooth(around)
            raise
    if "diffusion" not in case.study:
        agree_on_bands(result.outputs, result, around, measured_only=True)


def agree_on_optimum(result, around):
    curvature = around.curvature(around.log_posterior)
    stds = around.stds(curvature)
    if not np.isfinite(stds).all():
        raise DisagreementError("the estimates are at no maximum")
    agree("std", result.estimates["std"][around.names], stds, STD * stds)
    newton = np.linalg.solve(curvature, around.slopes(around.log_posterior)) * around.steps
    values = result.estimates["value"][around.names]
    agree("estimate", values, values + newton, IN_STDS * stds)


def agree_on_kinked_optimum(result, around):
    """Under Laplace noise no nearby point may be better, and the model's stds are Fisher's."""
    moves = [sign * 10 * unit for unit in around.units for sign in (-1, 1)]
    gain = max(map(around.log_posterior, moves)) - around.log_posterior()
    agree("gain beside the optimum", max(gain, 0), 0, LOG_LIKELIHOOD)
    found = around.outputs().values()
    if all("laplace" in output.kind and not output["side"].any() for output in found):
        near = around.curvature(around.log_prior)
        far = around.curvature(lambda move: around.log_prior(4 * move)) / 16
        information = around.information()
        sigmas = np.ix_(*2 * [[name.startswith("sigma") for name in around.names]])
        observed = around.curvature(lambda move: log_likelihood(around.outputs(move)))
        information[sigmas] = observed[sigmas]
        stds, others = (around.stds(information + prior) for prior in (near, far))
        if (abs(others / stds - 1) > STD).any():
            raise UndecidedError("an estimate is on its prior's corner")
        reported = result.estimates["std"][around.names]
        if (abs(reported / stds - 1) > STD_AT_KINKS).any():
            bend = model_curvature(around)
            bend[sigmas[0]], bend[:, sigmas[1]] = 0, 0
            stds = around.stds(information + near + bend)
        agree("std", reported, stds, STD_AT_KINKS * stds)


def model_curvature(around):
    """The curvature of a Laplace likelihood whose measurements are moved clear of its corners."""
    clear = {
        name: output.noise.call("ppf", np.where(output["measured"] > output.fitted, 0.9, 0.1))
        for name, output in around.outputs().items()
    }
    return around.curvature(
        lambda move: sum(
            output.noise.log_density(clear[name])[output.is_measured].sum()
            for name, output in around.outputs(move).items()
        )
    )


def require_smooth(around):
    """A likelihood with a kink or a jump at the estimates has no Hessian to compare."""
    near = around.curvature(around.log_posterior)
    far = around.curvature(lambda move: around.log_posterior(4 * move)) / 16
    scale = np.sqrt(np.abs(np.diag(near)))
    if not (np.abs(far - near) < STD * np.outer(scale, scale)).all():
        raise UndecidedError("the likelihood is not smooth at the optimum")
    # Correlated estimates magnify what little error the differences have.
    if (abs(around.stds(far) / around.stds(near) - 1) > STD / 2).any():
        raise UndecidedError("the reference's stds depend on the step of its differences")


def require_smooth_optimum(case):
    """A fit may only fail if Newton's method, on the reference, finds no optimum nearby either."""
    if has_kinks(case):
        if any("when" in event for event in case.study.get("events", [])):
            raise UndecidedError("the likelihood has kinks, and may have jumps")
        return
    values, names, share = guesses(case), free_names(case), 3e-3
    for _ in range(20):
        around = Neighbourhood(case, values, steps(case, names, share))
        gradient = around.slopes(around.log_posterior)
        curvature = around.curvature(around.log_posterior)
        if not np.isfinite(curvature).all():
            break
        if np.linalg.eigvalsh(curvature).min() <= 0:
            curvature = around.information()
        if np.linalg.matrix_rank(curvature) < len(names):
            raise UndecidedError("the data do not determine an estimate")
        move = np.linalg.solve(curvature, gradient)
        if gradient @ move < 1e-4:
            return require_smooth(around)
        # The first try moves no estimate by more than its room. A jump ends the climb.
        tries = [move / max(1, np.abs(move).max() * share) / 2**halved for halved in range(4)]
        gains = (move for move in tries if around.log_posterior(move) > around.log_posterior())
        if (move := next(gains, None)) is None:
            break
        values = around.moved(move)
    raise UndecidedError("the likelihood has no smooth optimum near the guesses")


def agree_on_bands(table, result, around, measured_only):
    """The outputs at the estimates, and the stds that the fit's covariance gives them."""
    covariance = result.covariance.loc[around.names, around.names].to_numpy()
    covariance = covariance / np.outer(around.steps, around.steps)
    for name, output in around.outputs().items():
        rows = rows_of(table, name, measured_only)
        if measured_only:
            compared = output.is_measured
        else:
            agree(f"times of {name}", rows["t"], output["t"], 1e-9 * largest(output["t"]))
            compared = output["is_sample"] & ~np.isnan(output.fitted)
            rows = rows[compared]
        slopes = around.slopes(lambda move, name=name: around.outputs(move)[name].fitted)
        std = np.sqrt(np.einsum("ir,ij,jr->r", slopes, covariance, slopes))[compared]
        values, noise = output.fitted[compared], output.noise.call("std")[compared]
        floor = VALUE * largest(values)
        agree(name, rows["fitted"], values, IN_STDS * std + floor)
        is_off = abs(rows["fitted_std"].to_numpy() - std) > STD * std + floor
        require_no_corner(around, name, np.flatnonzero(compared)[is_off])
        agree(f"std of {name}", rows["fitted_std"], std, STD * std + floor)
        if output.kind in ("normal", "student_t", "laplace"):
            total = np.hypot(std, noise)
            agree(f"prediction std of {name}", rows["prediction_std"], total, STD * total)


def require_no_corner(around, name, rows):
    """An optimum may put a sample on a corner or a jump, where its two slopes differ."""
    fitted = np.array([around.outputs(move)[name].fitted[rows] for move in around.both_ways])
    ahead, behind = np.split(fitted - around.outputs()[name].fitted[rows], 2)
    if (
        len(rows)
        and (abs(ahead + behind).max(axis=0) > 0.1 * abs(ahead - behind).max(axis=0)).all()
    ):
        raise UndecidedError("a sample lies on a corner that the estimates move")


def predict(case, study):
    """Fit the study, and predict its experiments from their times, inputs and doses alone."""
    result = fitted(study)
    files = {
        file: write_rows(
            [
                {column: row[column] for column in row if column not in case.study["outputs"]}
                for row in read_rows(text)
            ]
        )
        for file, text in case.files.items()
    }
    unmeasured = case.with_files(files)
    prediction = kktcov.predict(unmeasured.save(study.parent / "unmeasured"), fit=result)
    around = around_fit(unmeasured, result, STEP)
    agree_on_bands(prediction.outputs, result, around, measured_only=False)


def planned_stds(case):
    def at(share):
        around = Neighbourhood(case, guesses(case), steps(case, free_names(case), share))
        return around.stds(around.information() + around.curvature(around.log_prior))

    # A sample may be chosen just beside a corner that moves, which a long step would straddle.
    stds = at(5e-4)
    for share in (1e-4, 2e-5):
        coarser, stds = stds, at(share)
        if not (abs(coarser / stds - 1) > STD / 2).any():
            return free_names(case), coarser
    raise UndecidedError("the reference's stds depend on the step of its differences")


def design(case, study):
    result = kktcov.design(study, starts=1)
    names, stds = planned_stds(case)
    agree("planned std", result.estimates["planned"][names], stds, STD * stds)
    plan = with_table(case, result.plan)
    for name, output in outputs(plan, guesses(case)).items():
        expected, cells = output.fitted[output.is_measured], output["measured"][output.is_measured]
        rounding = 0.5 if output.noise.counts else 0
        agree(f"{name} in plan.csv", cells, expected, rounding + 10 * VALUE * largest(expected))
    if "design" in case.study:
        names, stds = planned_stds(plan)
        agree("best std", result.estimates["best"][names], stds, STD * stds)
    else:
        same_experiment("plan.csv", plan, outputs(case, guesses(case)))


def track(case, study):
    """With exact data and known parameters, the tracker's states are the model's own."""
    table = kktcov.track(study).states
    output = next(iter(outputs(case, guesses(case)).values()))
    # Of the rows that share a time, the last has seen all that happens then.
    expected = {(record["experiment"], record["t"]): record["state"] for record in output.records}
    found = table.drop_duplicates(["experiment", "t"], keep="last")
    times = [time for _, time in expected]
    agree("times", found["t"], times, 1e-9 * largest(times))
    for state, path in zip(case.study["states"], np.array(list(expected.values())).T, strict=True):
        agree(state, found[state], path, TRACKED * largest(path))


COMPARISONS = {
    "simulate": simulate,
    "fit": fit,
    "predict": predict,
    "design": design,
    "track": track,
}
