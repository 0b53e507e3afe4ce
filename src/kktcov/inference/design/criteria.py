"""What makes one plan better than another."""

from dataclasses import dataclass

import numpy as np

from kktcov.arrays import Bools, Floats
from kktcov.errors import InputError
from kktcov.inference.design.information import Knowledge, PlanPrecision
from kktcov.readers.spelling import quoted, suggestion

# This share of a typical plan's information is added to each estimate's, so that a plan which
# leaves one undetermined has a loss that is large, but can still be improved on.
_RIDGE = 1e-9


@dataclass(frozen=True)
class Criterion:
    """The loss is the logarithm of a variance: the geometric mean along the principal axes for D,
    and otherwise the sum over the `targets`, which are gradients in the `free` estimates.
    """

    name: str
    free: Bools
    targets: Floats | None
    ridge: Floats

    @classmethod
    def named(cls, name: str, known: Knowledge, planned: PlanPrecision) -> "Criterion":
        """An estimate called D or A is still reached through a derived quantity."""
        free, targets = ~known.held, None
        if name == "A":
            targets = np.eye(free.sum())
        elif name in planned.gradients and name != "D":
            targets = planned.gradients[name][None, free]
            if not (targets.any() and np.isfinite(targets).all()):
                raise InputError(f"design.criterion: no experiment changes the std of {name}")
        elif name != "D":
            hint = suggestion(name, ["D", "A", *planned.gradients], "criteria")
            raise InputError(f"design.criterion: {quoted(name)} is unknown{hint}")
        # Where the given plan says nothing, an estimate's own size sets the scale.
        sizes = np.where(known.values == 0, 1.0, abs(known.values))
        diagonal = planned.information.diagonal()
        typical = np.where(diagonal > 0, diagonal, sizes**-2)
        return cls(name, free, targets, _RIDGE * typical[free])

    def loss(self, information: Floats) -> Floats:
        """The loss of a matrix in the free estimates, or of a stack. A NaN makes it infinite."""
        scaled, units = self._scaled(information)
        usable = np.isfinite(scaled).all(axis=(-2, -1))
        scaled = np.where(usable[..., None, None], scaled, np.eye(len(self.ridge)))
        if self.targets is None:
            loss = (2 * np.log(units).sum(axis=-1) - np.linalg.slogdet(scaled)[1]) / len(self.ridge)
        else:
            targets = self.targets.T * units[..., None]
            loss = np.log(abs((targets * np.linalg.solve(scaled, targets)).sum(axis=(-2, -1))))
        return np.where(usable, loss, np.inf)

    def directions(self, information: Floats) -> Floats:
        """Rows v, such that a change dM in the information changes the loss by −Σ vᵀ dM v."""
        scaled, units = self._scaled(information)
        values, vectors = np.linalg.eigh(scaled)
        root = units[..., None] * vectors / np.sqrt(values)[..., None, :]
        if self.targets is None:
            return root.mT / np.sqrt(len(self.ridge))
        along = self.targets @ root
        return along @ root.mT / np.linalg.norm(along, axis=(-2, -1), keepdims=True)

    def _scaled(self, information: Floats) -> tuple[Floats, Floats]:
        """Scale to a unit diagonal. A plan far better than the typical one needs its own ridge."""
        ridged = information + np.diag(self.ridge)
        with np.errstate(all="ignore"):
            units = ridged.diagonal(axis1=-2, axis2=-1) ** -0.5
            scaled = ridged * units[..., None] * units[..., None, :]
        return scaled + 1e-4 * _RIDGE * np.eye(len(self.ridge)), units
