"""The kinds of measurement noise, by the names that a study gives them."""

from kktcov.study.likelihoods.base import Likelihood
from kktcov.study.likelihoods.binomial import Binomial
from kktcov.study.likelihoods.laplace import DoubleExponential, LogDoubleExponential
from kktcov.study.likelihoods.negative_binomial import NegativeBinomial
from kktcov.study.likelihoods.normal import Lognormal, Normal
from kktcov.study.likelihoods.poisson import Poisson
from kktcov.study.likelihoods.student_t import StudentT

LIKELIHOODS: dict[str, type[Likelihood]] = {
    "normal": Normal,
    "lognormal": Lognormal,
    "student_t": StudentT,
    "laplace": DoubleExponential,
    "log_laplace": LogDoubleExponential,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
}
