"""./run's choices, with the installers replaced by scripts that note how they were called."""

import fcntl
import os
import re
import shutil
import subprocess
import tomllib

import pytest
from builds import ROOT

from kktcov.pipeline import latex
from kktcov.pipeline.versions import lock_header

TOOLS = "bash sh cat cksum cp dirname flock grep mkdir rm sed uname"
NOTE = 'echo "${0##*/} $*" >> "$CALLS"'
# Both kinds of installer leave a python, whose LaTeX probe follows the files in $WORKING.
INSTALL = 'mkdir -p "$3/bin" && cp "$TEMPLATES"/* "$3/bin"'
CONDA = f'{NOTE}; [ ! -e "$WORKING/offline" ] && shift && {INSTALL}'
SYSTEM_PYTHON = f'if [ "$1" = -c ]; then echo "$0"; else {NOTE}; {INSTALL}; fi'
PYTHON = f'if [ "$2" = pip ]; then {NOTE}; else [ -e "$WORKING/$3" ]; fi'


class Machine:
    def __init__(self, folder):
        self.project, self.bin, self.working = folder / "a project", folder / "bin", folder / "ok"
        templates, self._calls = folder / "templates", folder / "calls"
        for path in (self.project / "workflow", self.bin, self.working, templates):
            path.mkdir(parents=True)
        for name in ["run", "workflow/setup.sh", "pyproject.toml", "environment.yml"]:
            shutil.copy(ROOT / name, self.project / name)
        for tool in filter(shutil.which, TOOLS.split()):
            (self.bin / tool).symlink_to(shutil.which(tool))
        self.install(templates / "python", PYTHON)
        self.install(templates / "snakemake", NOTE)
        (self.working / "latexmk").touch()
        self.variables = {
            "PATH": self.bin,
            "CALLS": self._calls,
            "TEMPLATES": templates,
            "WORKING": self.working,
        }

    def install(self, name, script):
        (self.bin / name).write_text(f"#!/bin/sh\n{script}\n")
        (self.bin / name).chmod(0o755)

    def run(self, *arguments):
        self._calls.write_text("")
        command = [self.project / "run", *arguments]
        result = subprocess.run(command, env=self.variables, capture_output=True, text=True)
        self.said, self.calls = result.stderr.splitlines(), self._calls.read_text().splitlines()
        return result.returncode


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


@pytest.mark.parametrize("tool", ["micromamba", "mamba", "conda"])
def test_the_environment_is_made_once_and_again_when_stale(machine, tool):
    machine.install(tool, CONDA)
    assert machine.run() == 0
    assert machine.calls[0].startswith(f"{tool} create")
    assert " numpy >=" in machine.calls[0]
    assert "snakemake[reports] >=" in (machine.project / ".conda/requirements.txt").read_text()

    machine.run("--config", "quick=true")
    assert machine.calls == ["snakemake --quiet=rules --cores=all --config quick=true"]

    with (machine.project / "environment.yml").open("a") as file:
        file.write("      - six\n")
    machine.run()
    assert machine.calls[0].startswith(f"{tool} create")

    machine.project = machine.project.rename(machine.project.with_name("moved"))
    machine.run()
    assert machine.calls[0].startswith(f"{tool} create")


def test_the_environment_behind_a_link_is_left_whole(machine):
    machine.install("micromamba", CONDA)
    machine.run()
    first, second = machine.project, machine.project.with_name("second")
    shutil.copytree(first, second, ignore=shutil.ignore_patterns(".conda"))
    (second / ".conda").symlink_to(first / ".conda")

    machine.project = second
    assert machine.run() == 0
    assert not (second / ".conda").is_symlink()

    machine.project = first
    machine.run()
    assert machine.calls == ["snakemake --quiet=rules --cores=all"]


@pytest.mark.parametrize("arguments", ["--cores 1", "-j1", "--profile workflow/profiles/slurm"])
def test_cores_are_left_to_those_who_choose(machine, arguments):
    machine.install("micromamba", CONDA)
    machine.run(*arguments.split())
    assert machine.calls[-1] == f"snakemake --quiet=rules {arguments}"


@pytest.mark.parametrize("option", ["-n", "--dry-run", "--verbose"])
def test_jobs_are_listed_for_those_who_ask(machine, option):
    machine.install("micromamba", CONDA)
    machine.run(option)
    assert machine.calls[-1] == f"snakemake --cores=all {option}"


def test_the_lock_is_used_until_the_bounds_change(machine):
    bounds = machine.project / "environment.yml"
    lock = f"{lock_header(bounds)}\ndependencies:\n  - numpy=2.5.4=h0\n"
    (machine.project / "environment.lock.yml").write_text(lock)
    machine.install("micromamba", CONDA)
    machine.run()
    assert machine.calls[0].endswith(" numpy=2.5.4=h0")

    bounds.write_text("dependencies:\n  - numpy <2\n")
    machine.run()
    assert machine.calls[0].endswith(" numpy <2")


def test_a_failed_set_up_says_so_and_is_tried_again(machine):
    machine.install("micromamba", CONDA)
    (machine.working / "offline").touch()
    assert machine.run() == 1
    assert re.search("could not make .conda/.*run again", machine.said[-1])

    (machine.working / "offline").unlink()
    assert machine.run() == 0


def test_without_conda_it_is_a_virtual_environment_or_one_line(machine):
    assert machine.run() == 1
    assert len(machine.said) == 1
    assert "apt-get install python3-venv" in machine.said[0]

    machine.install("python3", SYSTEM_PYTHON)
    assert machine.run() == 0
    assert machine.calls[0].startswith("python3 -m venv")
    assert "coinor-libipopt-dev" in machine.said[-1]


@pytest.mark.skipif(not shutil.which("flock"), reason="needs flock")
def test_a_live_run_keeps_its_environment(machine):
    machine.install("micromamba", CONDA)
    machine.run()
    (machine.project / "environment.yml").write_text("dependencies:\n  - python\n")
    with (machine.project / ".snakemake/environment.lock").open() as live:
        fcntl.flock(live, fcntl.LOCK_SH)
        assert machine.run() == 1
    assert "another run is live" in machine.said[0]
    assert machine.calls == []


def test_without_latexmk_it_is_tectonic_or_one_line(machine):
    machine.install("micromamba", CONDA)
    (machine.working / "latexmk").rename(machine.working / "tectonic")
    machine.run()
    assert "tectonic" in machine.said[-1]

    (machine.working / "tectonic").unlink()
    machine.run()
    assert len(machine.said) == 1
    assert machine.said[0].endswith(latex.INSTALL_COMMAND)


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_root_installs_debians_latex_and_says_so(machine):
    machine.install("micromamba", CONDA)
    machine.install("apt-get", f'{NOTE}; : > "$WORKING/latexmk"')
    (machine.working / "latexmk").unlink()
    machine.run()
    assert "installing Debian's latexmk" in machine.said[-1]
    assert re.match("apt-get install .* latexmk", machine.calls[-2])


def test_the_lock_is_current_and_names_no_host_or_path():
    lock = (ROOT / "environment.lock.yml").read_text()
    checksum = lock_header(ROOT / "environment.yml").split(", ")[1]
    assert checksum in lock, "run: .conda/bin/python -m kktcov.pipeline.versions"
    assert "/" not in lock[lock.index("name:") :]


def test_the_environment_has_all_that_the_package_asks_for():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"].values()
    asked = {*project["dependencies"], *(name for extra in extras for name in extra)}
    listed = re.sub(
        r" |python-(?!libsbml)|-base(?= >=3)", "", (ROOT / "environment.yml").read_text()
    )
    assert {requirement for requirement in asked if f"-{requirement}\n" not in listed} == set()
