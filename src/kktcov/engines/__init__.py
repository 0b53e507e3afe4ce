"""A study as a numerical problem: the interface, its two engines, and the choice between them."""

from kktcov.engines.choice import alternative, has_alternative, stepper_for, transcribe
from kktcov.engines.costs import sample_costs
from kktcov.engines.equations import Equations
from kktcov.engines.estimates import Estimates
from kktcov.engines.local import solve, solve_marginal
from kktcov.engines.problem import Problem, Trace
from kktcov.engines.refinement import settle_mesh
from kktcov.engines.samples import Samples
from kktcov.engines.solution import JointSolution, Solution
from kktcov.engines.work import Work
