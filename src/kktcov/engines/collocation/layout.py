"""Where things lie in z, the vector of all unknowns.

z is the estimates, then each experiment's path: a node, the noise and the stages of the interval
that follows it, the next node, and so on. The constraints are every experiment's initial state,
then the intervals in the same order.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kktcov.arrays import Floats, Ints


@dataclass(frozen=True)
class Segment:
    """One experiment's part of the problem. The integer arrays but `row_nodes` are indices in z."""

    mesh: Floats  # node times from the experiment's start
    times: Floats  # the same, as the data count them
    states: Ints  # (nodes, states)
    noise: Ints  # (intervals, noisy states)
    stages: Ints  # (intervals, stages, states)
    row_nodes: Ints
    parameters: dict[str, int]
    initial: dict[str, int]  # the estimated initial states
    row_data: Floats  # time, inputs and constants, as a sensor takes them
    node_data: Floats
    jumps: dict[int, tuple[int, float]]  # the kind and the amount, by the interval that each takes

    def sensor_index(self, nodes: Ints) -> Ints:
        """A sensor's variables at each of these nodes."""
        parameters = np.array(list(self.parameters.values()), dtype=np.int64)
        return np.hstack([self.states[nodes], np.tile(parameters, (len(nodes), 1))])

    def node_table(self, z: Floats) -> Floats:
        """A row for each node: the states, the parameters, the time, inputs and constants."""
        return np.hstack([z[self.sensor_index(np.arange(len(self.mesh)))], self.node_data])


class VariableNames(Sequence[str]):
    """A name for every entry of z, made when it is asked for."""

    def __init__(
        self, estimates: list[str], states: list[str], segments: dict[str, Segment]
    ) -> None:
        self._estimates, self._states, self._segments = estimates, states, list(segments.items())
        self._ends = np.array([segment.states[-1, -1] + 1 for segment in segments.values()])

    def __len__(self) -> int:
        return int(self._ends[-1])

    def __getitem__(self, index: Any) -> Any:
        index = range(len(self))[index]
        if isinstance(index, range):
            return [self[i] for i in index]
        if index < len(self._estimates):
            return self._estimates[index]
        experiment, segment = self._segments[np.searchsorted(self._ends, index, "right")]
        n_states, n_noise = len(self._states), segment.noise.shape[1]
        stride = n_states * (1 + segment.stages.shape[1]) + n_noise
        node, within = divmod(index - int(segment.states[0, 0]), stride)
        if within < n_states:
            what = self._states[within]
        elif within < n_states + n_noise:
            what = f"noise {within - n_states + 1}"
        else:
            stage, state = divmod(within - n_noise, n_states)
            what = f"{self._states[state]} stage {stage}"
        name = f"{what} at t={segment.times[node]:.15g}"
        return f"{name} [{experiment}]" if experiment else name
