"""`kktcov fit` from start to finish, report included, from an empty cache and then again.

    python benchmarks/whole_fit.py RUNS [STUDY.yaml ...]

With no study it fits the examples. To time another version, put its src/ on PYTHONPATH.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import ROOT

if __name__ == "__main__":
    studies = [Path(name) for name in sys.argv[2:]] or sorted(ROOT.glob("examples/*/study.yaml"))
    for study in studies:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "kktcov", "fit", study, "--out", Path(folder, "fit")]
            environment, times = os.environ | {"KKTCOV_CACHE": str(Path(folder, "cache"))}, []
            for _ in range(int(sys.argv[1])):
                began = time.perf_counter()
                subprocess.run(command, check=True, capture_output=True, env=environment)
                times.append(f"{time.perf_counter() - began:5.1f}")
        print(f"{study.parent.name:20} {' '.join(times)} s", flush=True)
