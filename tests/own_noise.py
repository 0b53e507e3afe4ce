"""Noise models that give nothing but their log density."""

import math

from symengine import cosh, exp, log

from kktcov.study.likelihoods import Likelihood
from kktcov.study.special import log_gamma


class Logistic(Likelihood):
    def log_density(self, measured, value, sigma):
        return -log(4 * sigma * cosh((measured - value) / sigma / 2) ** 2)


class Gumbel(Likelihood):
    """It is skewed, so its information links the value with sigma."""

    def log_density(self, measured, value, sigma):
        z = (measured - value) / sigma
        return -z - exp(-z) - log(sigma)


class Gamma(Likelihood):
    """It multiplies the value, and its shape changes with sigma, the coefficient of variation."""

    def log_density(self, measured, value, sigma):
        shape, ratio = sigma**-2, measured / value
        return shape * (log(shape * ratio) - ratio) - log(measured) - log_gamma(shape)


class HeavyTailed(Likelihood):
    takes_dof = True

    def log_density(self, measured, value, sigma):
        dof = self.dof
        constant = math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2) - math.log(dof * math.pi) / 2
        return (
            constant - log(sigma) - (dof + 1) / 2 * log(1 + ((measured - value) / sigma) ** 2 / dof)
        )


OWN = {"logistic": Logistic, "gumbel": Gumbel, "gamma": Gamma, "own_t": HeavyTailed}
