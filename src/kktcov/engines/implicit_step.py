"""Newton's method on the equations of one implicit step, for its stages and its last node."""

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.compiler import call, inline, kernel
from kktcov.compiler.lu import factorise, solve

_ITERATIONS = 25
_TOLERANCE = 1e-9  # It bounds the last correction, whose square is about the remaining error.
# A correction this many times a decayed state leaves little of it but rounding error.
_CANCELLED = 1e3


@inline
def solve_interval(
    handle: Ints,
    pattern: Ints,
    inputs: Floats,
    outputs: Floats,
    matrix: Floats,
    defects: Floats,
    scale: Floats,
    n_given: int,
) -> bool:
    """Set out from the last of the variables in `inputs`, and leave the solution there.

    A correction is measured against its own state plus that state's `scale`.
    """
    n_solved, n_states = len(matrix), len(scale)
    for iteration in range(_ITERATIONS):
        call(handle, inputs, outputs)
        newton_correction(outputs, 2 * n_solved + n_given, pattern, n_given, matrix, defects)
        worst, cancelled = 0.0, False
        for i in range(n_solved):
            correction = -defects[i, 0]
            if not np.isfinite(correction):
                return False
            inputs[n_given + i] += correction
            own = abs(inputs[i % n_states]) + abs(inputs[n_given + i])
            worst = max(worst, abs(correction) / (scale[i % n_states] + own + 1e-300))
            cancelled |= abs(correction) > _CANCELLED * own
        if cancelled and iteration < _ITERATIONS - 1:
            continue
        # Rounding error in a stiff model can keep the corrections from falling any further.
        if worst <= _TOLERANCE or (iteration >= 8 and worst <= 1e3 * _TOLERANCE):
            return True
    return False


@inline
def newton_correction(
    outputs: Floats, first: int, pattern: Ints, n_given: int, matrix: Floats, correction: Floats
) -> None:
    """What to take from an interval's stages and last node, to first order, to cancel its defects.

    `outputs` begins with the defects, and has their Jacobian's entries from `first` on. Those of
    the first `n_given` variables do not count. `matrix` is left with the LU factors of the rest.
    """
    for i in range(len(matrix)):
        correction[i, 0] = outputs[i]
        for j in range(len(matrix)):
            matrix[i, j] = 0.0
    for entry in range(len(pattern)):
        if n_given == 0 or pattern[entry, 1] >= n_given:
            row, column = np.uint64(pattern[entry, 0]), np.uint64(pattern[entry, 1] - n_given)
            matrix[row, column] = outputs[first + entry]
    factorise(matrix)
    solve(matrix, correction)


@kernel
def solve_intervals(
    function: tuple[Ints, Ints, int],
    index: Ints,
    data: Floats,
    n_states: int,
    n_solved: int,
    guess: Floats,
    z: Floats,
) -> None:
    """Simulate one interval after another into z, which gets NaN from where that fails.

    `function` has the handle and pattern that `solve_interval` takes, and the number of outputs.
    """
    handle, pattern, n_outputs = function
    n_variables, n_data = index.shape[1], data.shape[1]
    inputs, outputs = np.zeros(n_variables + n_data + n_solved), np.empty(n_outputs)
    n_given = n_variables - n_solved
    matrix, defects = np.empty((n_solved, n_solved + 1)), np.empty((n_solved, 1))
    scale = np.zeros(n_states)
    for k in range(len(index)):
        for j in range(n_given):
            inputs[j] = z[index[k, j]]
        for j in range(n_data):
            inputs[n_variables + j] = data[k, j]
        # Start from the guess's own increments, and failing that from none.
        for attempt in range(2):
            for j in range(n_solved):
                increment = guess[index[k, n_given + j]] - guess[index[k, j % n_states]]
                inputs[n_given + j] = inputs[j % n_states] + (increment if attempt == 0 else 0.0)
            if solve_interval(handle, pattern, inputs, outputs, matrix, defects, scale, n_given):
                break
        else:
            inputs[n_given:n_variables] = np.nan
        for j in range(n_solved):
            z[index[k, n_given + j]] = inputs[n_given + j]
        for j in range(n_states):
            if abs(inputs[j]) > scale[j]:
                scale[j] = abs(inputs[j])
