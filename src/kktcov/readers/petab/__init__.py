"""PEtab problems, of versions 1 and 2, translated into studies."""

from typing import Any

from kktcov.errors import InputError
from kktcov.readers.entry import Entry
from kktcov.study import Study

# This state is 1 during pre-equilibration. The brackets keep its name apart from every ID.
SETTLING = "(pre-equilibration)"


def load_petab(document: Entry, data: Any = None) -> Study:
    """`data`, a file or a DataFrame, replaces the measurement tables."""
    try:
        from kktcov.readers.petab.problem import load_problem
    except ImportError as error:
        if not (error.name or "").startswith("libsbml"):
            raise
        raise InputError(
            "reading a PEtab problem needs the extra kktcov[petab]: in kktcov's folder, run "
            'pip install ".[petab]", or else pip install python-libsbml petab',
            document.file,
        ) from None
    return load_problem(document, data)
