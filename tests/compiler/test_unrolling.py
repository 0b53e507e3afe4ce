"""Loops that are recorded once and run as machine code."""

import ctypes

import numpy as np

from kktcov.compiler.unrolling.tracing import Argument, Loop


def test_a_row_may_be_a_plain_copy_from_a_later_array():
    loop = Loop((Argument((3,), step=3), Argument((3,))))
    row, source = loop.arrays
    row[:] = source
    engine, rows, given = loop.compile(), np.zeros((2, 3)), np.array([1.5, 2.5, 3.5])
    signature = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)
    signature(engine.get_function_address("loop"))(2, rows.ctypes.data, given.ctypes.data)
    np.testing.assert_array_equal(rows, [given, given])
