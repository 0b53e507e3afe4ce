"""Newton's method on the equations of one implicit step, for its stages and its last node."""

import numpy as np

from kktcov.arrays import Floats, Ints
from kktcov.compiler import call, inline
from kktcov.compiler.lu import factorise, solve

_ITERATIONS = 25
_TOLERANCE = 1e-9  # on the last correction, whose square is about the error that remains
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
