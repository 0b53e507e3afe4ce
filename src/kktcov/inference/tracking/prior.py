"""What is known before the first sample.

An estimate with a flat prior is anchored: it gets a normal one around its guess, which keeps the
first windows' optima finite. Being a constant, it can be released from that anchor afterwards, so
what is reported has the flat prior.
"""

from dataclasses import dataclass

import numpy as np
import symengine

from kktcov.arrays import Floats, Ints
from kktcov.arrow import Inverse
from kktcov.engines import Estimates
from kktcov.errors import InputError
from kktcov.inference.prediction.held import Held
from kktcov.inference.stored import StoredFit
from kktcov.study import Model, Study, likelihood_of
from kktcov.study.roles import Roles
from kktcov.words import in_words

# An initial state with no guess is anchored this many times as widely as the first samples are big.
_UNGUESSED = 10
# Where the samples add less than this share to an anchor's information, they say nothing.
_SILENT = 1e-10
# A quantity is undetermined if a silent direction makes up more of its anchored std than this.
_TOUCHED = 1e-3
# An estimate this many of its anchor's widths away, beyond doubt, has outgrown the anchor.
_OUTGROWN = 3


@dataclass(frozen=True)
class Anchors:
    """Places in s, and the centre and the width of each one's normal prior."""

    places: Ints
    centres: Floats
    widths: Floats

    def placed(self, prior: Floats) -> Floats:
        prior = prior.copy()
        prior[self.places, 0], prior[self.places, 1 + self.places] = self.centres, self.widths
        return prior

    def release(self, gaussian: Floats) -> tuple[Floats, Floats]:
        """The Gaussian without them, and its stds, which are infinite where it is flat."""
        root = gaussian[:, 1:]
        if not len(self.places):
            return gaussian, np.sqrt((root * root).sum(axis=1))
        own = root[self.places] / self.widths[:, None]
        shares, directions = np.linalg.eigh(own.T @ own)
        silent = shares > 1 - _SILENT
        stretch = np.where(silent, 1.0, 1 - shares) ** -0.5
        root = root @ (directions * stretch)
        pull = ((gaussian[self.places, 0] - self.centres) / self.widths) @ own @ directions
        stds = np.sqrt((root * root).sum(axis=1))
        if shares[-1] > 1 - _SILENT:
            anchored = np.linalg.norm(gaussian[:, 1:], axis=1)
            stds[np.linalg.norm(root[:, silent], axis=1) > _TOUCHED * anchored] = np.inf
        mean = gaussian[:, 0] + root @ (pull * stretch * ~silent)
        return np.column_stack([mean, root]), stds

    def widened(self, values: Floats, stds: Floats) -> "Anchors | None":
        """Wider anchors for the estimates that have outgrown theirs, if any has."""
        distance = abs(values[self.places] - self.centres)
        outgrown = distance > _OUTGROWN * (self.widths + stds[self.places])
        if not outgrown.any():
            return None
        return Anchors(self.places, self.centres, np.where(outgrown, distance, self.widths))


class FirstPrior:
    """`gaussian` is [mean, root] of s, but for the anchors. `fixed` maps noise levels to stds."""

    def __init__(self, study: Study, roles: Roles, stored: StoredFit | None) -> None:
        self._study, model = study, study.model
        estimates, n = Estimates.of(study), len(model.states)
        names = [*model.parameters, *(f"{state}(0)" for state in estimates.initial)]
        self._unknowns, self._initial = estimates.unknowns, estimates.initial
        held = _from_fit(study, stored)
        self.fixed = _noise_levels(model, roles, held)
        self.gaussian = np.zeros((n + len(names), 1 + n + len(names)))
        self.bounds = np.tile([[-np.inf], [np.inf]], n + len(names))
        self._flat, self.approximated = [], []
        for place, (name, unknown) in enumerate(zip(names, self._unknowns, strict=True), n):
            self.bounds[:, place] = unknown.lower, unknown.upper
            if name in held.values:
                continue
            if unknown.prior is None:
                self._flat.append(place)
            else:
                self.gaussian[place, [0, 1 + place]] = unknown.prior.centre, unknown.prior.width
                self.approximated += [name] if unknown.prior.kind != "normal" else []
        places = n + np.array([names.index(name) for name in held.values], dtype=np.int64)
        varies = np.array([name not in self.fixed for name in held.values], dtype=bool)
        self.gaussian[places, 0] = list(held.values.values())
        root = held.inverse.root.toarray() * varies[:, None]
        self.gaussian[np.ix_(places, 1 + places[: root.shape[1]])] = root

    def anchors(self, measured: Floats) -> Anchors:
        """The first row's measurements are all that shows the size of the states."""
        model = self._study.model
        outputs, first = model.outputs.values(), len(model.states) + len(model.parameters)
        seen = {str(o.value): y for o, y in zip(outputs, measured, strict=True) if not np.isnan(y)}
        # Noise that needs a positive value has none at zero.
        neutral = float(any(likelihood_of(output).limits[0] == 0 for output in outputs))
        centres, widths = [], []
        for place in self._flat:
            guess = self._unknowns[place - len(model.states)].guess
            width = abs(guess or 1.0)
            if place >= first:
                width = max(width, _UNGUESSED * np.nanmax([*abs(measured), 0.0]))
            if guess is None:
                guess = seen.get(self._initial[place - first]) or neutral
            centres.append(np.clip(guess, *self.bounds[:, place]))
            widths.append(width)
        return Anchors(np.array(self._flat, dtype=np.int64), np.array(centres), np.array(widths))


def _from_fit(study: Study, stored: StoredFit | None) -> Held:
    """The shared parameters that the fit determined."""
    if stored is None:
        return Held.exactly({})
    names = stored.determined(study.model)
    return Held({name: stored.values[name] for name in names}, Inverse.of(stored.block(names)))


def _noise_levels(model: Model, roles: Roles, held: Held) -> dict[str, float]:
    """A window's most probable path takes up the noise, so it cannot estimate the noise's size."""
    names = [name for name in model.parameters if symengine.Symbol(name) in roles.noise]
    if unknown := [name for name in names if name not in held.values]:
        raise InputError(
            f"the tracker cannot estimate the size of a noise, such as {in_words(unknown)}. "
            "Give it as a number, or run `kktcov fit` on earlier data and pass that with --fit "
            "(fit= in Python)"
        )
    stds = dict(zip(held.values, held.stds.tolist(), strict=True))
    return {name: stds[name] for name in names}
