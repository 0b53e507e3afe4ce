"""The text of an SBML file, checked before libsbml sees it, and the files that it refers to."""

import re
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote
from xml.parsers import expat

from kktcov.errors import InputError
from kktcov.readers.files import read_text
from kktcov.readers.spelling import quoted

# libsbml recurses without a limit of its own.
_DEEPEST_XML = 1000


class ModelFile(NamedTuple):
    """`sources` has the file that each `source` of an external model definition names."""

    text: str
    sources: dict[str, Path]


def read_model_files(path: Path) -> dict[Path, ModelFile]:
    """The model's own file comes first, and then all that its submodels are taken from."""
    files, seen, pending = {}, {path.resolve(): path}, [path]
    for file in pending:
        text, sources = _read(file)
        for source, other in sources.items():
            if other.resolve() not in seen:
                pending.append(other)
            sources[source] = seen.setdefault(other.resolve(), other)
        files[file] = ModelFile(text, sources)
    return files


def _read(path: Path) -> ModelFile:
    """libsbml would expand entities, so it never sees a file that can declare any."""
    # The text is decoded by now, whatever encoding it declares.
    body = re.sub(r"\A\s*<\?xml[^>]*>", "", read_text(path))
    text = '<?xml version="1.0" encoding="UTF-8"?>' + body
    parser, depth, sources = expat.ParserCreate(), 0, {}

    def refusal(cause: str) -> InputError:
        return InputError(cause, path, parser.CurrentLineNumber)

    def refuse_doctype(*_: object) -> None:
        raise refusal("a DOCTYPE is not allowed in an SBML file: XML entities are not expanded")

    def enter(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > _DEEPEST_XML:
            raise refusal(f"the XML is nested beyond the limit of {_DEEPEST_XML:,} levels")
        if tag.rpartition(":")[2] != "externalModelDefinition":
            return
        for source in (x for key, x in attributes.items() if key.rpartition(":")[2] == "source"):
            if re.match(r"(?!file:)[a-zA-Z][\w+.-]+:", source):
                raise refusal(f"{quoted(source)} is a URL, which is not fetched; name a local file")
            sources[source] = path.parent / unquote(re.sub(r"\Afile:(//)?", "", source))

    def leave(_: str) -> None:
        nonlocal depth
        depth -= 1

    parser.StartDoctypeDeclHandler = refuse_doctype
    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = f"not valid XML: {expat.ErrorString(error.code)}"
        raise InputError(cause, path, error.lineno) from None
    return ModelFile(text, sources)
