"""A cache entry that is damaged or stale costs a recompilation, and nothing else."""

import os
import shutil
import subprocess
import sys
import time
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


def start(home, program=PROGRAM, kernels="compiled"):
    environment = os.environ | {"PYTHONPATH": str(home), "KKTCOV_CACHE": str(home / "cache")}
    environment["KKTCOV_KERNELS"] = kernels
    command = [sys.executable, "-B", "-c", program]
    return subprocess.Popen(command, env=environment, cwd=home, stdout=subprocess.PIPE, text=True)


def entries_in(home):
    return sorted(x for x in (home / "cache").iterdir() if x.suffix not in (".lock", ".spent"))


def said(process):
    words = process.communicate(timeout=120)[0].strip()
    assert process.returncode == 0
    return words


def test_damaged_entries_are_compiled_again_and_replaced(home):
    assert said(start(home)) == COMPILED
    first, second = entries = entries_in(home)
    whole = [entry.read_bytes() for entry in entries]
    zeroed = [
        entry[: len(entry) // 4] + bytes(512) + entry[len(entry) // 4 + 512 :] for entry in whole
    ]
    for damaged in (zeroed, whole[::-1], [b"", whole[1][:-100]]):
        first.write_bytes(damaged[0])
        second.write_bytes(damaged[1])
        assert said(start(home)) == COMPILED
    assert said(start(home)) == LOADED


def test_two_processes_never_compile_the_same_kernel(home):
    processes = [start(home), start(home)]
    loaded = [int(said(process).removeprefix("6 9 ")) for process in processes]
    assert (sum(loaded), len(entries_in(home))) == (2, 2)
    assert said(start(home)) == LOADED


def test_a_cache_that_cannot_be_written_is_done_without(home):
    (home / "cache").touch()
    assert said(start(home)) == COMPILED


def test_an_entry_goes_with_the_code_that_it_holds(home):
    assert said(start(home)) == COMPILED
    kernels = home / "kktcov/kernels.py"
    kernels.write_text(f"# A comment moves every line.\nOTHER = 1\n{KERNELS}", encoding="utf-8")
    assert said(start(home)) == LOADED
    change = "import kktcov.factor; open('kktcov/factor.py', 'w').write('FACTOR = 5')"
    assert said(start(home, change + PROGRAM)) == LOADED
    assert said(start(home)) == "15 9 1"


def test_an_entry_goes_with_the_order_of_a_tuples_fields(home):
    code = """
from collections import namedtuple
from kktcov.compiler.jit import kernel
Pair = namedtuple("Pair", "{}")
@kernel
def first(pair):
    return pair.a
"""
    program = "from kktcov.pairs import *; print(first(Pair(a=1, b=2)))"
    for fields in ("a b", "b a"):
        (home / "kktcov/pairs.py").write_text(code.format(fields), encoding="utf-8")
        assert said(start(home, program)) == "1"


def test_only_entries_that_were_long_unused_are_evicted(home):
    assert said(start(home)) == COMPILED
    (mine := home / "cache/notes.txt").touch()
    (stale := home / f"cache/kktcov.gone.kernel-{'0' * 32}").touch()
    for file in (home / "cache").iterdir():
        os.utime(file, (long_ago := time.time() - 40 * 24 * 3600, long_ago))
    assert said(start(home, PROGRAM + "square(0.5)")) == LOADED
    assert (mine.exists(), stale.exists()) == (True, False)
    assert said(start(home)) == LOADED


def test_a_kernel_is_compiled_only_once_it_has_run_for_long(home):
    assert said(start(home, kernels="")) == "6 9 0"
    assert not (home / "cache").exists()
    program = """
from kktcov.kernels import double
while not double.signatures:
    assert double(3) == 6
"""
    said(start(home, program, kernels=""))
    assert said(start(home, kernels="")) == "6 9 1"


def test_a_helper_compiles_beside_this_process_and_is_gone_afterwards(home):
    program = """
import multiprocessing
from kktcov.compiler.helpers import compiling_beside
from kktcov.kernels import double
with compiling_beside(2):
    while not double.signatures:
        double(3)
print(len(double.stats.cache_hits), multiprocessing.active_children())
"""
    assert said(start(home, program, kernels="")) == "1 []"
