"""A kernel gives the same bits as Python and as machine code."""

import ast
import itertools
import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import kktcov
from kktcov.compiler import interpreter, kernel
from kktcov.compiler.interpreter import AbandonedError, Interpreter

PROGRAM = """
import hashlib, numpy as np, pandas as pd, kktcov
t = np.arange(8.0)
data = pd.DataFrame({"t": t, "y": 3 * np.exp(-0.3 * t) + 0.05 * np.sin(9 * t)})
study = {"states": {"x": "-k*x"}, "parameters": {"k": 0.25}, "mesh": {"step": 1}}
study |= {"outputs": {"y": {"value": "x", "sigma": 0.05}}}
noisy = study | {"diffusion": {"x": 0.05}}
switched = study | {"states": {"x": "-k*z*where(x > 1, 1, 1.2)"}, "algebraic": {"z": "z^3 + z - x"}}
switched |= {"events": [{"when": "x < 1.5", "add": {"x": 0.5}}], "mesh": {}}
dosed = study | {"events": [{"at": 2.5, "add": {"x": 0.01}}], "mesh": {"tolerance": 0.1}}
for table in (
    kktcov.fit(study, data, starts=1).states,
    kktcov.fit(noisy, data, starts=1, covariance="hessian").states,
    kktcov.fit(dosed, data, starts=1).states,
    kktcov.simulate(switched, data).states,
    kktcov.track(noisy, data, horizon=2).states,
    kktcov.sample(study, data, starts=1, draws=10, chains=1).states,
):
    print(hashlib.sha256(table.select_dtypes("number").to_numpy().tobytes()).hexdigest())
"""


def test_every_engine_gives_the_same_bits_either_way():
    def printed(kernels):
        environment = os.environ | {"KKTCOV_KERNELS": kernels}
        return subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment).split()

    assert printed("python") == printed("compiled")


def test_kernels_use_nothing_that_numpy_and_numba_round_differently():
    exact = "concatenate copysign empty empty_like floor int64 isfinite isnan ndindex sign sqrt"
    allowed = {f"np.{name}" for name in (*exact.split(), "uint64", "zeros")}
    marks = {"kernel", "bare_kernel", "inline", "subroutine", "optional_subroutine"}
    trees = (ast.parse(file.read_bytes()) for file in Path(kktcov.__file__).parent.rglob("*.py"))
    functions = [x for tree in trees for x in ast.walk(tree) if isinstance(x, ast.FunctionDef)]
    kernels = [x for x in functions if marks & set(map(ast.unparse, x.decorator_list))]
    assert len(kernels) > 100
    for node in itertools.chain(*map(ast.walk, kernels)):
        if isinstance(node, ast.Call):
            name = ast.unparse(node.func)
            assert name in allowed or not name.startswith("np."), name
            assert name.rpartition(".")[2] not in ("sum", "mean", "dot"), name
        if isinstance(node, ast.BinOp | ast.AugAssign) and isinstance(node.op, ast.Pow):
            assert ast.unparse(node).endswith("** (-0.25)"), ast.unparse(node)
        assert not isinstance(node, ast.MatMult)


@kernel
def roots(values, count):
    for i in range(count):
        for _ in range(1):
            values[i] = math.sqrt(values[i])


def test_a_call_that_is_given_up_leaves_its_arguments_as_they_were(monkeypatch):
    monkeypatch.setattr(interpreter, "_PATIENCE", -1.0)
    values, answers = np.array([4.0, 9.0, 16.0]), iter([True, True, False])
    with pytest.raises(AbandonedError):
        Interpreter(roots, answers.__next__).run((values, 3))
    assert list(values) == [4, 9, 16]


def test_where_python_raises_the_machine_code_answers(monkeypatch, tmp_path):
    monkeypatch.setenv("KKTCOV_CACHE", str(tmp_path))
    monkeypatch.setenv("KKTCOV_KERNELS", "")
    roots(values := np.array([16.0, -1.0, 9.0]), 3)
    np.testing.assert_array_equal(values, [4, np.nan, 3])


def test_a_strict_run_shows_an_index_that_is_out_of_range():
    with pytest.raises(IndexError):
        Interpreter(roots, lambda: True, strict=True).run((np.ones(2), 3))
