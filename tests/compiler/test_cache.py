"""A cache entry that is damaged or stale costs a recompilation, and nothing else."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import kktcov

KERNELS = """
from kktcov.compiler.jit import kernel
from kktcov.factor import FACTOR

@kernel
def double(x):
    return FACTOR * x

@kernel
def square(x):
    return x * x
"""
PROGRAM = """
from kktcov.kernels import double, square
print(double(3), square(3), len(double.stats.cache_hits) + len(square.stats.cache_hits))
"""
COMPILED, LOADED = "6 9 0", "6 9 2"


@pytest.fixture
def home(tmp_path):
    """A copy of the package with two more kernels, which a test may edit."""
    shutil.copytree(Path(kktcov.__file__).parent, tmp_path / "kktcov")
    (tmp_path / "kktcov/kernels.py").write_text(KERNELS, encoding="utf-8")
    (tmp_path / "kktcov/factor.py").write_text("FACTOR = 2", encoding="utf-8")
    return tmp_path


def start(home, program=PROGRAM):
    environment = os.environ | {"PYTHONPATH": str(home), "KKTCOV_CACHE": str(home / "cache")}
    command = [sys.executable, "-B", "-c", program]
    return subprocess.Popen(command, env=environment, cwd=home, stdout=subprocess.PIPE, text=True)


def said(process):
    words = process.communicate(timeout=120)[0].strip()
    assert process.returncode == 0
    return words


def test_damaged_entries_are_compiled_again_and_replaced(home):
    assert said(start(home)) == COMPILED
    first, second = entries = sorted((home / "cache").iterdir())
    whole = [entry.read_bytes() for entry in entries]
    zeroed = [
        entry[: len(entry) // 4] + bytes(512) + entry[len(entry) // 4 + 512 :] for entry in whole
    ]
    for damaged in (zeroed, whole[::-1], [b"", whole[1][:-100]]):
        first.write_bytes(damaged[0])
        second.write_bytes(damaged[1])
        assert said(start(home)) == COMPILED
    assert said(start(home)) == LOADED


def test_processes_that_fill_one_cache_at_once_leave_it_whole(home):
    processes = [start(home), start(home)]
    assert all(said(process).startswith("6 9 ") for process in processes)
    assert len(list((home / "cache").iterdir())) == 2
    assert said(start(home)) == LOADED


def test_a_cache_that_cannot_be_written_is_done_without(home):
    (home / "cache").touch()
    assert said(start(home)) == COMPILED


def test_no_entry_outlives_a_change_to_any_module_even_while_a_process_runs(home):
    factor = home / "kktcov/factor.py"
    change = "import kktcov.compiler.jit; open('kktcov/factor.py', 'w').write('FACTOR = 5')"
    assert said(start(home, change + PROGRAM)) == "15 9 0"
    factor.write_text("FACTOR = 2", encoding="utf-8")
    assert said(start(home)) == COMPILED
    factor.write_text("FACTOR = 4", encoding="utf-8")
    assert said(start(home)) == "12 9 0"
