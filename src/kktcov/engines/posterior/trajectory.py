"""A Hamiltonian trajectory's steps, by a leapfrog that is exact on a unit Gaussian.

With drifts of sin ε and half kicks of tan(ε/2), a step in a unit Gaussian is a rotation by ε. The
energy then errs only by how far the posterior is from Gaussian, so the steps stay long however many
noise variables there are. Like any leapfrog, it is reversible and keeps volume.

The metric acts on a position's first `n_free` entries. Any others are already white.
"""

import math

import numpy as np

from kktcov.arrays import Floats
from kktcov.compiler import bare_kernel, kernel
from kktcov.engines.posterior.metric import Metric
from kktcov.engines.posterior.reference import Phase

# An energy error past this, as in Stan, shows that the integrator has lost the trajectory.
DIVERGENT = 1000.0


@kernel
def draw_momentum(rng: np.random.Generator, size: int) -> Floats:
    """The numbers of `rng.standard_normal(size)`, in half the time."""
    momentum = np.empty(size)
    for i in range(size):
        momentum[i] = rng.standard_normal()
    return momentum


@bare_kernel
def kick(metric: Metric, n_free: int, angle: float, phase: Phase) -> float:
    """Kick the momentum for half a step, and return the kinetic energy after it."""
    (columns, own, roots), (_, gradient, momentum) = metric, phase
    size = math.tan(angle / 2)
    for e in range(len(columns)):
        for i in range(len(own)):
            for j in range(len(own) if columns[e, i] >= 0 and (own[i] or e == 0) else 0):
                if columns[e, j] >= 0:
                    momentum[columns[e, j]] -= size * roots[e, i, j] * gradient[columns[e, i]]
    speed, force = momentum[n_free:], gradient[n_free:]
    for i in range(len(speed)):
        speed[i] -= size * force[i]
    squared = 0.0
    for i in range(len(momentum)):
        squared += momentum[i] * momentum[i]
    return squared / 2


@bare_kernel
def kick_and_drift(metric: Metric, n_free: int, angle: float, phase: Phase) -> None:
    kick(metric, n_free, angle, phase)
    (columns, own, roots), (position, _, momentum) = metric, phase
    size = math.sin(angle)
    for e in range(len(columns)):
        for i in range(len(own)):
            for j in range(len(own) if columns[e, i] >= 0 and (own[i] or e == 0) else 0):
                if columns[e, j] >= 0:
                    position[columns[e, i]] += size * roots[e, i, j] * momentum[columns[e, j]]
    noise, speed = position[n_free:], momentum[n_free:]
    for i in range(len(noise)):
        noise[i] += size * speed[i]
