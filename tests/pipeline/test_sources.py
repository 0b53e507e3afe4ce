import pytest

from kktcov.pipeline.stamps import sources

LIBRARY = {
    "__init__.py": "def __getattr__(name):\n    from lib import unrelated",
    "unrelated.py": "",
    "plots/__init__.py": "from lib.plots.bars import bars",
    "plots/bars.py": "def bars():\n    from ..maths import sums",
    "plots/lines.py": "import numpy\nPAGE = 'x' + \"templates/page.html\"",
    "plots/templates/page.html": "",
    "maths/__init__.py": "",
    "maths/sums.py": "import lib.plots.bars",
}


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("import os", ""),
        (
            "from lib.plots import bars",
            "__init__.py maths/__init__.py maths/sums.py plots/__init__.py plots/bars.py",
        ),
        (
            "from lib.plots.lines import PAGE",
            "__init__.py plots/__init__.py plots/lines.py plots/templates/page.html",
        ),
        ("import lib", "__init__.py unrelated.py"),
    ],
)
def test_sources_are_what_the_script_uses_and_no_more(tmp_path, script, expected):
    library = tmp_path / "lib"
    for name, text in LIBRARY.items():
        (library / name).parent.mkdir(parents=True, exist_ok=True)
        (library / name).write_text(text)
    (tmp_path / "script.py").write_text(script)

    found = sources(tmp_path / "script.py", library)

    assert found == [tmp_path / "script.py", *(library / name for name in expected.split())]
