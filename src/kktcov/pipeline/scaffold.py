"""`kktcov new`: a project that builds a paper."""

from pathlib import Path

from kktcov.errors import InputError
from kktcov.pipeline.places import WORKFLOW
from kktcov.pipeline.wheel import own_wheel

_TEMPLATE = WORKFLOW / "template"
_SLURM = Path("profiles/slurm/profile.yaml")
# A repository that was made on GitHub starts with these, and they are the user's to keep.
_README, _IGNORED = Path("README.md"), Path(".gitignore")


def new_project(folder: Path) -> None:
    sources = [path for path in sorted(_TEMPLATE.rglob("*")) if path.is_file()]
    files = {path.relative_to(_TEMPLATE): path.read_bytes() for path in sources}
    files[_SLURM] = (WORKFLOW / _SLURM).read_bytes()
    wheel, files[Path("kktcov-wheel", wheel)] = own_wheel()
    files[Path("requirements.txt")] = f"./kktcov-wheel/{wheel}[paper,petab]\n".encode()
    taken = [name for name in files if (folder / name).exists()]
    if clashes := [name for name in taken if name not in (_README, _IGNORED)]:
        raise InputError(f"{clashes[0]} exists already, so nothing was written", folder)
    try:
        for name in files.keys() - taken:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(files[name])
        if _IGNORED in taken:
            with (folder / _IGNORED).open("ab") as ignored:
                ignored.write(b"\n" + files[_IGNORED])
    except OSError as error:
        raise InputError(f"cannot write the project here: {error.strerror}", folder) from None
