"""When a search has done enough: its budget of work, and the rule that ends it sooner."""

from dataclasses import dataclass

import numpy as np

from kktcov.problem import Collocated
from kktcov.search.effort import iteration_cost
from kktcov.search.ending import Ending
from kktcov.search.scene import Scene

# More kinds of estimate make more optima, so each adds to the budget, within these limits.
_PER_KIND, _LEAST, _MOST = 1.2e9, 4e9, 4e10
# However long the record, a poor fit gets the work of this many iterations.
_FEWEST_ITERATIONS = 600
_MOST_STARTS = 160
# Once the residuals look like noise, all the work is still due at this many samples to an estimate
# for each kind. It falls in proportion as there are more, since less is then left to gain.
_SCANT = 0.25
# After a poor or flat fit, this share of starts may still lead to an optimum not yet seen.
_UNSEEN_IF_POOR = 0.02
# After a good fit, the share is this much for each sample to an estimate, up to a limit.
_UNSEEN_PER_SAMPLE, _MOST_UNSEEN = 0.012, 0.4


@dataclass(frozen=True)
class Patience:
    """A search ends after so many `operations`, or once so small a share of starts is `unseen`."""

    operations: float
    unseen: float

    @classmethod
    def with_best(cls, scene: Scene, best: Ending | None) -> "Patience":
        problem, kinds = scene.problem, max(len(np.unique(scene.families[scene.free])), 1)
        budget = float(np.clip(_PER_KIND * kinds, _LEAST, _MOST))
        if best is not None and best.plausible:
            samples = len(problem.samples) / max(int(scene.free.sum()), 1)
            unseen = np.clip(_UNSEEN_PER_SAMPLE * samples, _UNSEEN_IF_POOR, _MOST_UNSEEN)
            share = _SCANT * kinds / max(samples, _SCANT * kinds)
            return cls(share * budget, _UNSEEN_IF_POOR if best.flat else unseen)
        if isinstance(problem, Collocated):
            budget = max(budget, _FEWEST_ITERATIONS * iteration_cost(problem))
        return cls(budget, _UNSEEN_IF_POOR)

    def is_spent(self, operations: float, starts: int, hits: list[int]) -> bool:
        """Whether to stop. `hits` counts the random starts at each optimum that any has reached.

        After n such hits on w optima, the share of starts that would lead to another is expected to
        be w(w + 1) / (n(n − 1)), by the Bayesian rule of Boender and Rinnooy Kan.
        """
        w, n = len(hits), sum(hits)
        explored = w * (w + 1) < self.unseen * n * (n - 1)
        return explored or operations > self.operations or starts >= _MOST_STARTS
