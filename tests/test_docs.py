"""The manual's examples run: each page in one process, beside a copy of examples/.

manual.py has the conventions. Anchors are checked when docs/build makes the site.
"""

import inspect
import re
import shutil
import subprocess
import sys
from pathlib import Path
from pkgutil import iter_modules

import manual
import pytest

import kktcov
from kktcov import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *ROOT.glob("[er]*/README.md")]
PAGES += sorted(ROOT.glob("docs/**/*.md"))
MARKS = {"file", "needs", "status", "numbers"}


def name(page):
    return page.relative_to(ROOT).as_posix()


def follow(page, folder):
    shutil.copytree(ROOT / "examples", folder / "examples")
    command = [sys.executable, manual.__file__, page]
    return subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8")


@pytest.mark.parametrize("page", [page for page in PAGES if any(manual.blocks(page))], ids=name)
def test_examples_run(page, tmp_path):
    result = follow(page, tmp_path)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_no_block_escapes_the_test_by_a_slip(page):
    for block in manual.blocks(page):
        assert block.language not in ("", "bash", "shell", "py"), f"line {block.line}"
        assert set(block.marks) <= MARKS, f"line {block.line}"


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)[^)]*\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_leads_to_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [name(page) for page in PAGES[1:] if f"]({name(page)})" not in readme] == []


def test_the_synopsis_has_every_command_with_its_options():
    page = ROOT / "docs/reference/commands.md"
    synopsis = next(block.text for block in manual.blocks(page) if block.language == "text")
    entries = synopsis.split("kktcov ")[1:]
    shown = {entry.split()[0]: set(re.findall(r"--[\w-]+", entry)) for entry in entries}

    commands = [module.name for module in iter_modules(cli.__path__) if module.name[0] != "_"]
    usages = {command: manual.run(f"kktcov {command} --help")[1] for command in commands}
    assert shown == {
        command: set(re.findall(r"--[\w-]+", usage.split("\n\n")[0]))
        for command, usage in usages.items()
    }


def test_the_reference_has_every_function_with_its_signature():
    page = (ROOT / "docs/reference/python.md").read_text(encoding="utf-8")
    functions = [getattr(kktcov, name) for name in kktcov.__all__]
    for function in [*filter(inspect.isfunction, functions), kktcov.Tracker]:
        parameters = inspect.signature(function).parameters.values()
        bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
        assert f"`{function.__name__}{bare}`".replace("'", '"') in page


@pytest.mark.parametrize(
    "block",
    [
        "```python\n1 / 0\n```",
        "```sh\nkktcov fit --misspelt\n```",
        "```console\n$ echo 1.25\n1.2\n```",
        "<!-- numbers: vary -->\n```console\n$ echo red 1\ngreen 2\n```",
    ],
)
def test_a_wrong_example_is_caught(block, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(block, encoding="utf-8")
    with pytest.raises((AssertionError, ZeroDivisionError)):
        manual.follow(page)
