import multiprocessing
import os
import subprocess
import sys
import time
from contextlib import closing

import pytest

from kktcov.errors import InputError, KktcovError
from kktcov.processes import map_in_processes


def square_and_pid(number):
    return number**2, os.getpid()


def fail_or_hang(number):
    if number == 0:
        raise InputError("no good", "study.yaml", 3)
    time.sleep(3600)


@pytest.mark.parametrize("processes", [1, 3])
def test_results_come_in_order(processes):
    squares, pids = zip(*map_in_processes(square_and_pid, range(20), processes), strict=True)
    assert squares == tuple(n**2 for n in range(20))
    assert (os.getpid() in pids) == (processes == 1)


def test_an_error_arrives_whole_and_stops_the_other_workers():
    with pytest.raises(InputError, match=r"study\.yaml, line 3: no good"):
        list(map_in_processes(fail_or_hang, range(4), 2))


def test_workers_can_be_stopped_while_they_send_their_results():
    for _ in range(5):
        with closing(map_in_processes(bytes, [1_000_000] * 40, 2)) as results:
            assert next(results) == bytes(1_000_000)
        assert not multiprocessing.active_children()


def test_a_dead_worker_is_an_error():
    with pytest.raises(KktcovError, match="worker process died"):
        list(map_in_processes(os._exit, [1, 1], 2))


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_workers_leave_with_a_killed_parent():
    script = """
import os, time
from kktcov.processes import map_in_processes
list(map_in_processes(lambda _: (os.write(1, b"working\\n"), time.sleep(3600)), range(2), 2))
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as parent:
        assert [parent.stdout.readline() for _ in range(2)] == [b"working\n"] * 2
        parent.kill()
        # The workers share the pipe, so it ends only when they do.
        assert parent.communicate(timeout=60)[0] == b""


@pytest.mark.skipif(sys.platform != "linux", reason="needs affinity")
def test_affinity_limits_the_cores():
    script = """
import os
from kktcov.processes import usable_cores
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
print(usable_cores())
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "1\n"


def test_threads_may_fit_one_model_at_once():
    program = """
from concurrent.futures import ThreadPoolExecutor
import kktcov
study = {"states": {"x": "-k*x"}, "parameters": {"k": 1}}
study["outputs"] = {"y": {"value": "x", "sigma": 1}}
data = kktcov.simulate(study | {"initial": {"x": 90}}, times=range(9)).data
def rate(_):
    return kktcov.fit(study, data, starts=1, processes=2).estimates.value["k"]
with ThreadPoolExecutor(4) as pool:
    assert len(set(pool.map(rate, range(4)))) == 1
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)
