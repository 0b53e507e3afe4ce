"""The Kalman filter of a linear model with process noise, whose drift matrix is constant."""

import numpy as np
from referee.reference.path import Path
from scipy.linalg import expm


class KalmanFilter(Path):
    """A path whose `x` is the mean of the state given the measurements so far."""

    def __init__(self, model):
        super().__init__(model)
        diffusion, initial = model.study["diffusion"], model.experiment.initial
        self.noise = np.diag([model.number(diffusion.get(name, 0)) ** 2 for name in model.states])
        self.drift = self.slopes(lambda x: model.rates(self.t, x))
        self.covariance = np.zeros_like(self.noise)
        for index, state in enumerate(model.states):
            if isinstance(initial[state], dict):
                self.x[index], std = initial[state]["prior"]["normal"]
                self.covariance[index, index] = std**2

    def slopes(self, function):
        """The matrix of a function that is linear in the state."""
        size, zero = self.model.case.size, np.zeros_like(self.x)
        moved = [function(step) for step in size * np.eye(len(zero))]
        return (np.array(moved) - function(zero)).T / size

    def advance(self, end):
        if end > self.t:
            transition, added = self.drift, self.noise
            if not self.model.study.get("discrete"):
                # Van Loan's block matrix gives both the transition and the noise of an interval.
                size, scale = len(self.x), self.model.case.size**2
                block = np.block([[-self.drift, self.noise / scale], [0 * added, self.drift.T]])
                exponential = expm(block * (end - self.t))
                transition = exponential[size:, size:].T
                added = scale * transition @ exponential[:size, size:]
            self.covariance = transition @ self.covariance @ transition.T + added
        super().advance(end)

    def apply(self, event):
        jump = self.slopes(lambda x: self.model.jumped(event, self.t, x))
        self.covariance = jump @ self.covariance @ jump.T
        super().apply(event)

    def update(self, output, row, sigma, measured):
        """Take a measurement in, and return the mean and the std of its forecast."""

        def value(x):
            self.model.move_to(self.t, x, row)
            return self.model.number(output["value"])

        slope, forecast = self.slopes(value), value(self.x)
        variance = slope @ self.covariance @ slope + sigma**2
        gain = self.covariance @ slope / variance
        self.x = self.x + gain * (measured - forecast)
        self.covariance = self.covariance - variance * np.outer(gain, gain)
        return forecast, np.sqrt(variance)
