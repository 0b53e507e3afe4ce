"""What macOS and Windows lack, taken away here: `fork`, Unix's modules, and UTF-8 by default."""

import json
import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from decay_study import RATE, decay, decay_data, write_study

import kktcov
from kktcov import processes
from kktcov.pipeline import guard

# It has no `if __name__ == "__main__"`, which a plain fit must not need.
SCRIPT = """
import sys, warnings
sys.modules.update(dict.fromkeys(["fcntl", "grp", "pwd", "resource", "termios"]))
warnings.filterwarnings("error", category=EncodingWarning, module="kktcov")
import kktcov, kktcov.pipeline.guard, kktcov.processes
kktcov.processes.START_METHOD = "spawn"
print("started")
kktcov.fit("study.yaml", starts=8).save("out")
kktcov.predict("study.yaml", fit="out")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
def test_linux_forks():
    assert list(processes.map_in_processes(lambda n: n + 1, [1, 2], 2)) == [2, 3]


def test_spawned_workers_give_the_results_of_one_process(monkeypatch):
    monkeypatch.setattr(processes, "START_METHOD", "spawn")
    study, data = decay(), decay_data()

    def results(count):
        return [
            kktcov.fit(study, data, starts=8, processes=count).estimates,
            kktcov.calibrate(study, data, runs=6, processes=count).estimates,
            kktcov.sample(study, data, draws=20, chains=2, processes=count).draws,
        ]

    for spawned, alone in zip(results(2), results(1), strict=True):
        np.testing.assert_array_equal(spawned, alone)


def test_a_script_fits_without_fork_unix_modules_or_a_utf8_locale(tmp_path):
    write_study(tmp_path, decay(states={"x": "-μ*x"}, parameters={"μ": 1, "sigma": 0.1}))
    (tmp_path / "script.py").write_text(SCRIPT, encoding="utf-8")
    locale = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}

    command = [sys.executable, "-X", "warn_default_encoding", "script.py"]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | locale, capture_output=True)

    assert (done.returncode, done.stdout) == (0, b"started\n"), done.stderr.decode()
    rate = json.loads((tmp_path / "out/fit.json").read_bytes())["estimates"]["μ"]
    assert abs(rate["value"] - RATE) < 3 * rate["std"]
    assert "μ" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_without_symengines_llvm_the_plain_compiler_gives_the_same_fit(monkeypatch):
    expected = kktcov.fit(decay(), decay_data(), starts=1).estimates
    monkeypatch.setattr("symengine.have_llvm", False)
    monkeypatch.setattr("symengine.Lambdify", None)
    found = kktcov.fit(decay(states={"x": "-k*x*(1 + 1e-12*tanh(x))"}), decay_data(), starts=1)
    np.testing.assert_allclose(found.estimates, expected, rtol=1e-3)


def test_windows_finds_a_python_with_a_space_in_its_path_by_name(monkeypatch):
    monkeypatch.setattr(
        guard, "sys", SimpleNamespace(platform="win32", executable=r"C:\a b\python.exe")
    )
    monkeypatch.setenv("PATH", r"C:\Windows")
    assert (guard.shell_safe_python(), os.environ["PATH"]) == ("python.exe", r"C:\a b;C:\Windows")


def test_a_job_does_not_write_to_the_console_that_it_has_left(tmp_path):
    program = """
import io, sys, types
from kktcov.pipeline import job
class Console(io.StringIO):
    def fileno(self): return 1
sys.stdout = Console()
job(types.SimpleNamespace(rule="a", log=["a.log"]))
print("μ")
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    assert (tmp_path / "a.log").read_text(encoding="utf-8") == "μ\n"
