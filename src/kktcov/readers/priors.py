"""An estimate's `prior`."""

from kktcov.readers.entry import Entry
from kktcov.study.priors import FAMILIES, STUDY_FILE_KINDS, Prior

# Every other argument is a scale, a rate or a shape, and is positive.
_LOCATIONS = ("mean", "centre")


def read_prior(entry: Entry) -> Prior:
    if not entry.is_mapping or len(fields := entry.fields(STUDY_FILE_KINDS)) != 1:
        raise entry.error(f"a prior is {' or '.join(map(_form, STUDY_FILE_KINDS))}")
    ((kind, given),) = fields.items()
    names = FAMILIES[kind].arguments
    items = given.one_or_more()
    if len(items) != len(names):
        count = "one number" if len(names) == 1 else "two numbers"
        raise given.error(f"expected {count}: a prior is {_form(kind)}")
    numbers = [item.number() for item in items]
    for name, number in zip(names, numbers, strict=True):
        if number <= 0 and not name.startswith(_LOCATIONS):
            raise given.error(f"the prior's {name.split()[0]} must be positive, but is {number:g}")
    return Prior(kind, *numbers)


def _form(kind: str) -> str:
    names = FAMILIES[kind].arguments
    return f"{{{kind}: {names[0] if len(names) == 1 else '[' + ', '.join(names) + ']'}}}"
