"""Which of the library's files a script uses, so that editing one reruns just those rules.

A rule's input is one stamp that lists them. Snakemake looks at every input of every waiting job
whenever it picks one, which with a hundred sources for each took an eighth of a build.
"""

import ast
import functools
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

from kktcov.pipeline.jobs import atomic

LIBRARY = Path(__file__).parents[1]
_NOT_DATA = (".py", ".pyc", ".typed")


def sources(script: str | Path, library: Path = LIBRARY) -> list[Path]:
    """The script, then every library file that it imports, directly or not, at any depth of code.

    Nothing is imported to find out. A package's `__init__.py` counts for each module in it, but its
    own imports count only where a name is taken from it. Data files, such as templates, count for
    the modules that mention their name or their folder's.
    """
    script = Path(script)
    followed: set[Path] = set()
    waiting = [script]
    while waiting:
        found = _imported(waiting.pop(), library) - followed
        followed |= found
        waiting += found
    files = frozenset().union(*(_files_of(module, library) for module in followed))
    return [script, *sorted(files, key=lambda file: file.parts)]


@functools.cache
def _files_of(module: Path, library: Path) -> frozenset[Path]:
    """The module, its packages and its data. Found once, as every script asks for most modules."""
    depth = len(module.parts) - len(library.parts)
    packages = {folder / "__init__.py" for folder in module.parents[:depth]}
    return frozenset([module, *(packages & _python_files(library)), *_data_files(module)])


@functools.cache
def _imported(file: Path, library: Path) -> frozenset[Path]:
    try:
        tree = ast.parse(file.read_bytes())
    except SyntaxError:
        return frozenset()  # The job that imports it will say where.
    modules = (_module_file(tuple(name), library) for name in _imported_names(tree, file, library))
    return frozenset(module for module in modules if module)


def _imported_names(tree: ast.AST, file: Path, library: Path) -> Iterator[list[str]]:
    for node in _statements(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = node.module.split(".") if node.module else []
            if node.level and file.is_relative_to(library):
                base = [*file.relative_to(library.parent).parts[: -node.level], *base]
            yield from ([*base, alias.name] for alias in node.names)


def _statements(node: ast.AST) -> Iterator[ast.AST]:
    """The statements at any depth. Expressions, which are most of a tree, hold no import."""
    for field in ("body", "orelse", "finalbody", "handlers", "cases"):
        for child in getattr(node, field, ()):
            yield child
            yield from _statements(child)


@functools.cache
def _module_file(name: tuple[str, ...], library: Path) -> Path | None:
    """The file of the module `name`, or of the module that `name` is an attribute of."""
    if name[0] != library.name:
        return None
    for parts in (name, name[:-1]):
        path = library.parent.joinpath(*parts)
        for file in (path / "__init__.py", path.with_suffix(".py")):
            # A listing is used, as on some file systems the class `Fit` would find `fit.py`.
            if file in _python_files(library):
                return file
    return None


@functools.cache
def _python_files(library: Path) -> frozenset[Path]:
    return frozenset(library.rglob("*.py"))


def _data_files(module: Path) -> list[Path]:
    text = module.read_text(encoding="utf-8")
    files = []
    for entry in _besides_modules(module.parent):
        if f'"{entry.name}' in text or f'{entry.name}"' in text:
            files += [entry, *entry.rglob("*")]
    return [file for file in files if file.is_file() and file.suffix not in _NOT_DATA]


@functools.cache
def _besides_modules(folder: Path) -> list[Path]:
    entries = (entry for entry in folder.iterdir() if entry.suffix not in _NOT_DATA)
    return [entry for entry in entries if not (entry / "__init__.py").exists()]


def record_sources(script: Path, stamp: Path, library: Path = LIBRARY) -> None:
    """List the files and their checksums in `stamp`, which is written only if they have changed."""
    files = sources(script, library)[1:]
    text = "".join(_line(file, library) for file in files)
    # With no earlier list to compare, the files' own dates say what is out of date.
    write_stamp(stamp, text, max((file.stat().st_mtime_ns for file in files), default=1))


def write_stamp(stamp: Path, text: str, first_date_ns: int) -> None:
    """Write the file only if its text has changed. A new one gets the given date."""
    if stamp.exists() and stamp.read_text(encoding="utf-8") == text:
        return
    with atomic(stamp) as partial:
        partial.write_text(text, encoding="utf-8")
        if not stamp.exists():
            os.utime(partial, ns=(first_date_ns, first_date_ns))


@functools.cache
def _line(file: Path, library: Path) -> str:
    checksum = hashlib.sha256(file.read_bytes()).hexdigest()
    return f"{checksum}  {file.relative_to(library).as_posix()}\n"
