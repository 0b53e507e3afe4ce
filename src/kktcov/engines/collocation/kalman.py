"""A Kalman filter on an SDE that is linearised along its fitted path."""

import numpy as np

from kktcov.arrays import Floats
from kktcov.compiler import kernel
from kktcov.engines.collocation.newton.packing import Stages
from kktcov.engines.collocation.newton.riccati import Riccati
from kktcov.engines.collocation.newton.variances import carry_covariance
from kktcov.engines.collocation.problem import Collocated
from kktcov.engines.problem import OtherNoise
from kktcov.errors import CovarianceError
from kktcov.study import likelihood_of


def filtered(
    problem: Collocated, z: Floats, residuals: Floats, first: Floats, noise: OtherNoise | None
) -> tuple[Floats, Floats]:
    """Return the innovations and their spread, as `Problem.innovations` describes them."""
    states, n_states = problem.study.model.states, len(problem.equations.states)
    first_variances = np.zeros((len(problem.segments), n_states))
    for own, segment in zip(first_variances, problem.segments, strict=True):
        own[list(map(states.index, segment.initial))] = first[list(segment.initial.values())]
    slopes, variances = np.zeros((len(residuals), n_states)), np.empty(len(residuals))
    likelihoods = map(likelihood_of, problem.equations.outputs)
    for likelihood, (sensor, chosen, _, reading) in zip(
        likelihoods, problem.readings(z), strict=True
    ):
        unit = likelihood.unit(reading[:, 0], reading[:, 1])
        for column, variable in enumerate(sensor.slopes, start=2):
            if variable < n_states:
                slopes[chosen, variable] = reading[:, column] / unit
        # A heavy-tailed sample counts as a normal one, as wide as its residual suggests.
        variances[chosen] = 1 / likelihood.weight(residuals[chosen])
    slopes[problem.samples.side != 0] = 0.0  # A limit hardly says where the state is.
    factors = np.ones(len(problem.equations.noisy))
    if noise:
        white, factors = noise.whitened(np.column_stack([residuals, slopes])), noise.diffusions
        residuals, slopes = white[:, 0].copy(), white[:, 1:].copy()

    riccati = Riccati(problem)
    if not riccati.factorise(z, np.zeros(problem.n_constraints), fisher=True, force=True):
        raise CovarianceError("the innovations cannot be computed at this solution")
    path_noise = z[np.vstack([segment.noise for segment in problem.segments])]
    steps = np.concatenate([np.diff(mesh) for mesh in problem.meshes])
    noise_variance = np.ones(len(steps)) if problem.study.model.discrete else 1 / steps
    intervals = riccati.factor.state_gains, path_noise, np.outer(noise_variance, factors**2)
    return _kalman(riccati.stages, first_variances, intervals, (residuals, slopes, variances))


@kernel
def _kalman(
    stages: Stages,
    first_variance: Floats,
    intervals: tuple[Floats, Floats, Floats],
    samples: tuple[Floats, Floats, Floats],
) -> tuple[Floats, Floats]:
    """The filter's state is the departure from the path, whose own noise is `noise`."""
    gains, noise, noise_variance = intervals
    residuals, slopes, variances = samples
    innovations, spread = np.empty(len(residuals)), np.empty(len(residuals))
    n, n_noise = first_variance.shape[1], noise.shape[1]
    last, first_noise = gains.shape[1] - n, gains.shape[2] - n_noise
    mean, moved, gain = np.empty(n), np.empty(n), np.empty(n)
    covariance, across = np.empty((n, n)), np.empty((n, n))
    cursor = 0
    for e in range(len(first_variance)):
        for i in range(n):
            mean[i] = 0.0
            for j in range(n):
                covariance[i, j] = first_variance[e, i] if i == j else 0.0
        first, end = stages.first_interval[e], stages.first_interval[e + 1]
        for k in range(first, end + 1):
            node = stages.first_node[e] + (k - first) * (n_noise + gains.shape[1])
            while cursor < len(residuals) and stages.sample_node[cursor] == node:
                sample = stages.sample_source[cursor]
                surprise, variance = residuals[sample], variances[sample]
                for i in range(n):
                    gain[i] = 0.0
                    for j in range(n):
                        gain[i] += covariance[i, j] * slopes[sample, j]
                    surprise -= slopes[sample, i] * mean[i]
                    variance += slopes[sample, i] * gain[i]
                for i in range(n):
                    mean[i] += gain[i] * surprise / variance
                    for j in range(n):
                        covariance[i, j] -= gain[i] * gain[j] / variance
                spread[sample] = np.sqrt(variance)
                innovations[sample] = surprise / spread[sample]
                cursor += 1
            if k == end:
                break
            for i in range(n):
                moved[i] = gains[k, last + i, 0]
                for j in range(n):
                    moved[i] += gains[k, last + i, 1 + j] * mean[j]
                for a in range(n_noise):
                    moved[i] -= gains[k, last + i, first_noise + a] * noise[k, a]
            carry_covariance(gains[k, last:], covariance, across, covariance)
            for i in range(n):
                mean[i] = moved[i]
                for j in range(n):
                    for a in range(first_noise, first_noise + n_noise):
                        kicks = gains[k, last + i, a] * gains[k, last + j, a]
                        covariance[i, j] += kicks * noise_variance[k, a - first_noise]
    return innovations, spread
