"""The noise models and the priors, as SciPy's distributions with their arguments."""

import copy

import numpy as np
from scipy import stats

# The keys of an output that its distribution depends on.
ARGUMENTS = ["value", "sigma", "dof", "dispersion", "trials"]

NOISES = {
    "normal": (stats.norm, lambda value, sigma: (value, sigma)),
    "lognormal": (stats.lognorm, lambda value, sigma: (sigma, 0, value)),
    "student_t": (stats.t, lambda value, sigma, dof: (dof, value, sigma)),
    "laplace": (stats.laplace, lambda value, sigma: (value, sigma)),
    "log_laplace": (stats.loglaplace, lambda value, sigma: (1 / sigma, 0, value)),
    "poisson": (stats.poisson, lambda value: (value,)),
    "negative_binomial": (
        stats.nbinom,
        lambda value, dispersion: (dispersion, dispersion / (dispersion + value)),
    ),
    "binomial": (stats.binom, lambda value, trials: (trials, value)),
}

PRIORS = {
    "normal": lambda x, mean, sd: stats.norm.logpdf(x, mean, sd),
    "laplace": lambda x, centre, scale: stats.laplace.logpdf(x, centre, scale),
    "lognormal": lambda x, mean, sd: stats.lognorm.logpdf(x, sd, 0, np.exp(mean)),
    "log_laplace": lambda x, centre, scale: stats.loglaplace.logpdf(
        x, 1 / scale, 0, np.exp(centre)
    ),
    "gamma": lambda x, shape, rate: stats.gamma.logpdf(x, shape, 0, 1 / rate),
    "exponential": lambda x, rate: stats.expon.logpdf(x, 0, 1 / rate),
    "beta": lambda x, a, b: stats.beta.logpdf(x, a, b),
}


class Noise:
    """The distributions of one output's measurements, one in each row."""

    def __init__(self, kind, arguments):
        self.distribution, converted = NOISES[kind]
        self.arguments = converted(**arguments)
        self.counts = isinstance(self.distribution, stats.rv_discrete)

    def toward(self, other, share):
        """The distributions with each argument moved this share of the way to the other's."""
        moved, pairs = copy.copy(self), zip(self.arguments, other.arguments, strict=True)
        moved.arguments = [own + share * (theirs - own) for own, theirs in pairs]
        return moved

    def call(self, method, *first, **options):
        return getattr(self.distribution, method)(*first, *self.arguments, **options)

    def log_density(self, y):
        return self.call("logpmf" if self.counts else "logpdf", y)

    def log_likelihoods(self, y, side):
        """A censored measurement, with a side of -1 or 1, lies strictly beyond `y`."""
        terms = self.log_density(y)
        if side.any():
            terms = np.where(side < 0, self.call("logcdf", y - self.counts), terms)
            terms = np.where(side > 0, self.call("logsf", y), terms)
        return terms

    def quadrature(self):
        """Measurements and their weights, down the first axis, for an expectation in each row."""
        if self.counts:
            y = np.arange(np.nanmax(self.call("isf", 1e-9)) + 1)[:, None]
            return y, np.exp(self.log_density(y))
        z = np.linspace(-6, 6, 200)[:, None]
        return self.call("ppf", stats.norm.cdf(z)), stats.norm.pdf(z) * (z[1] - z[0])


def log_prior(prior, x):
    ((kind, arguments),) = prior.items()
    return PRIORS[kind](x, *np.atleast_1d(arguments))
