"""The Hessian in the estimates, which has a block for each experiment: its step and its inverse."""

from kktcov.arrow.blocks import CovarianceBlocks
from kktcov.arrow.inverse import Inverse, invert
from kktcov.arrow.matrix import Arrow, diagonal_of, step_in_region
