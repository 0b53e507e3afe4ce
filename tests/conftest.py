import os
from pathlib import Path

import pytest

# Nearly every kernel is hot in a run of the tests. Those of the compiler choose for themselves.
os.environ.setdefault("KKTCOV_KERNELS", "compiled")


@pytest.fixture(scope="session")
def cases():
    """The folder of reference studies with independently computed answers."""
    folder = os.environ.get("KKTCOV_CASES")
    if not folder:
        pytest.skip("KKTCOV_CASES is not set")
    return Path(folder)


@pytest.fixture
def inverse_hessian(monkeypatch):
    """Studies take `covariance: hessian`, which is what an exact answer's stds are."""
    monkeypatch.setattr("kktcov.study.Study.covariance", "hessian")
