"""`kktcov.Tracker`: estimates that follow the samples as they arrive."""

import uuid
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from kktcov.commands.arguments import FitSource, as_stored
from kktcov.errors import Caveat, InputError
from kktcov.inference.stored import StoredFit, parse_fit, read_json, stored_fit_warnings
from kktcov.inference.tracking.horizon import LONGEST_HORIZON, Memory, MovingHorizon
from kktcov.inference.tracking.judgement import tracking_warnings
from kktcov.inference.tracking.samples import SampleReader
from kktcov.inference.tracking.stored import read_memory
from kktcov.readers.bare import load_bare
from kktcov.results.report import write_json
from kktcov.search.options import check_count
from kktcov.verdict import Colour, verdict_of

_FORMATS = (1, 2)
_COLUMNS = pd.Index(["value", "std"])


class Tracker:
    """Estimates a study's states and parameters as the samples arrive. It needs no data file.

    Each update fits the last `horizon` samples again, and the earlier ones enter by their arrival
    cost. With a `fit`, or its folder, the parameters start from that fit's values and covariance.
    """

    def __init__(
        self,
        study: str | PathLike[str] | Mapping[str, Any],
        fit: FitSource | None = None,
        horizon: int = 20,
    ) -> None:
        self._prepare(study, None if fit is None else as_stored(fit), horizon)

    def _prepare(self, study: Any, stored: StoredFit | None, horizon: int) -> None:
        check_count("horizon", horizon, 1, LONGEST_HORIZON)
        self.study, source = load_bare(study, stored.fitted_starts() if stored else None)
        for name in (name for name, hold in self.study.model.inputs.items() if hold == "spline"):
            raise InputError(
                f"the spline through {name} depends on samples that are yet to come; give it "
                "`hold: linear` for a tracker"
            )
        self._origin = {"study": source, "fit": stored and stored.document, "horizon": int(horizon)}
        # Without a data file, the time has no label to check.
        self._inherited = stored_fit_warnings(stored and replace(stored, time_label=""), self.study)
        self._estimator = MovingHorizon(self.study, stored, int(horizon))
        self._memory: Memory | None = None
        self._figures = np.empty((0, 2))
        self._index = pd.Index(self._estimator.names, name="name")
        self._reader = SampleReader(self.study, self._estimator.actions)

    @property
    def time(self) -> float | None:
        """The time of the last sample that was taken."""
        return None if self._memory is None else float(self._memory.window.rows[-1, 0])

    @property
    def warnings(self) -> list[Caveat]:
        """The warnings about the latest estimates, and about all the samples so far."""
        if self._memory is None:
            return list(self._inherited)
        return self._inherited + tracking_warnings(self._estimator, self._memory, self._figures)

    @property
    def verdict(self) -> Colour:
        return verdict_of(self.warnings)

    def update(self, t: float, values: Mapping[str, Any]) -> pd.DataFrame:
        """The `value` and `std` of each state at `t`, and of each parameter, given all samples.

        `values` has outputs and inputs, by name or by column. An output that is left out, None or
        NaN is not measured, and such an input keeps its last value. A dose is given as in a data
        file, by its amount's column and any of CMT, RATE, ADDL and II. What the samples do not yet
        determine has an infinite std. After an InputError or a ConvergenceError, the tracker is as
        it was.
        """
        last = None if self._memory is None else self._memory.window.rows[-1]
        row, actions = self._reader.read(t, values, last)
        self._memory, self._figures, _ = self._estimator.update(self._memory, row, actions)
        return pd.DataFrame(self._figures, self._index.view(), _COLUMNS.view(), copy=True)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one JSON file, which holds the study too. It replaces an earlier one atomically."""
        document: dict[str, Any] = {"tracker": _FORMATS[-1], **self._origin, "memory": None}
        if memory := self._memory:
            parts = {"window": memory.window._asdict(), "anchors": memory.anchors}
            document |= {"memory": memory._asdict() | parts, "figures": self._figures}
        file = Path(path)
        partial = file.parent / f".kktcov-{uuid.uuid4().hex}"
        try:
            write_json(partial, document)
            partial.replace(file)
        except OSError as error:
            partial.unlink(missing_ok=True)
            raise InputError(f"cannot save the tracker: {error.strerror}", file) from None

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """A tracker that goes on exactly as the saved one would have."""
        file, tracker = Path(path), cls.__new__(cls)
        document = read_json(file, "tracker")
        if not isinstance(document, dict) or document.get("tracker") not in _FORMATS:
            raise InputError("this is not a saved tracker of format 1 or 2", file)
        try:
            stored = None if document["fit"] is None else parse_fit(document["fit"], file)
            tracker._prepare(dict(document["study"]), stored, document["horizon"])
            if document["memory"] is not None:
                tracker._restore(document)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, IndexError):
            raise InputError("the saved tracker is damaged", file) from None
        return tracker

    def _restore(self, document: Any) -> None:
        memory, version = document["memory"], document["tracker"]
        self._memory = read_memory(memory, self._estimator, self._reader, version)
        figures = np.array(document["figures"], dtype=float).reshape(len(self._index), 2)
        self._figures = np.nan_to_num(figures, nan=np.inf)
