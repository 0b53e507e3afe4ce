import errno
import shutil
import subprocess
import sys

import pytest

from kktcov.errors import InputError
from kktcov.results.report import refuse_bad_folder, staged

FILES = ["fit.json", "states.csv", "figures/fit-*.pdf"]
EARLIER = {"fit.json": "old", "states.csv": "old", "figures/fit-9.pdf": "old", "mine.txt": "mine"}
NEW = {"fit.json": "new", "states.csv": "new", "figures/fit-1.pdf": "new"}


def fill(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def contents(folder):
    return {str(p.relative_to(folder)): p.read_text() for p in folder.rglob("*") if p.is_file()}


def publish(folder, then=lambda: None):
    with staged(folder, FILES) as staging:
        fill(staging, NEW)
        then()


def interrupt():
    raise KeyboardInterrupt


def test_results_replace_stale_ones_and_spare_other_files(tmp_path):
    fill(tmp_path, EARLIER)
    publish(tmp_path)
    assert contents(tmp_path) == NEW | {"mine.txt": "mine"}


def test_an_interrupted_write_changes_nothing(tmp_path):
    fill(tmp_path, EARLIER)
    for folder in (tmp_path, tmp_path / "new" / "deep"):
        with pytest.raises(KeyboardInterrupt):
            publish(folder, interrupt)
    assert contents(tmp_path) == EARLIER
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize("failing", range(6))
def test_a_failure_at_any_move_restores_the_earlier_results(tmp_path, monkeypatch, failing):
    fill(tmp_path, EARLIER)
    move, calls = shutil.move, iter(range(99))

    def flaky(source, target):
        if next(calls) == failing:
            raise OSError(errno.ENOSPC, "No space left on device")
        move(source, target)

    monkeypatch.setattr(shutil, "move", flaky)
    with pytest.raises(InputError, match="No space left"):
        publish(tmp_path)
    assert contents(tmp_path) == EARLIER


def test_bad_folders_are_refused_before_the_work(tmp_path):
    fill(tmp_path, EARLIER)
    with pytest.raises(InputError, match="not a folder"):
        refuse_bad_folder(tmp_path / "mine.txt" / "out", FILES)
    with pytest.raises(InputError, match="overwrite this input"):
        refuse_bad_folder(tmp_path, FILES, inputs=[tmp_path / "figures" / ".." / "states.csv"])
    (tmp_path / "out" / "fit.json").mkdir(parents=True)
    with pytest.raises(InputError, match="name of a result file"):
        refuse_bad_folder(tmp_path / "out", FILES)


def test_a_killed_runs_staging_is_cleared_and_a_live_ones_is_not(tmp_path):
    script = (
        "import os, pathlib, sys; from kktcov.results.report.folder import staged\n"
        "with staged(pathlib.Path(sys.argv[1]), ['a']): os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path], check=False).returncode == 9
    assert len(list(tmp_path.iterdir())) == 1
    with staged(tmp_path, ["a"]) as live:
        (live / "a").write_text("first")
        with staged(tmp_path, ["b"]) as other:
            (other / "b").write_text("second")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b"]
