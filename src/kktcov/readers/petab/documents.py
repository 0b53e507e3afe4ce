"""An SBML file as libsbml's document, in which submodels are flattened into the one model."""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import libsbml

from kktcov.errors import InputError
from kktcov.readers.petab.model_files import ModelFile, read_model_files
from kktcov.readers.spelling import listed, quoted

# A package may be required and yet add no more than mathematics or submodels.
_KNOWN_PACKAGES = ("l3v2extendedmath", "comp")
# A few lines of submodels within submodels can stand for more copies than any memory holds.
_MOST_SUBMODELS = 1000
# Flattening brings other names into a rate law, which its local parameters must not capture.
LOCAL_MARK = "__is_local"


def read_document(path: Path) -> tuple[Any, bool]:
    """The document, and whether all its elements come from this one file."""
    files = read_model_files(path)
    documents = {file: _parsed(content.text, file) for file, content in files.items()}
    document = documents[path]
    if document.getModel() is None:
        raise InputError("the SBML file holds no model", path)
    if _submodels(document.getModel()):
        _check_submodels(path, documents, files)
        models = [model for own in documents.values() for model in _models_in(own)]
        for model in models:
            _mark_local_parameters(model, [other for other in models if other is not model])
        with tempfile.TemporaryDirectory() as folder:
            _copy_external(Path(folder), documents, files)
            _flatten(document, path)
    return document, len(files) == 1


def _parsed(text: str, path: Path) -> Any:
    document = libsbml.readSBMLFromString(text)
    if errors := _errors(document):
        raise InputError(f"not valid SBML: {_cause(errors[0])}", path, errors[0].getLine())
    packages = (document.getPlugin(k).getPackageName() for k in range(document.getNumPlugins()))
    required = [package for package in packages if document.getPackageRequired(package)]
    if document.getLevel() >= 3 and (refused := set(required).difference(_KNOWN_PACKAGES)):
        raise InputError(f"the SBML package {listed(sorted(refused))} is not supported", path)
    return document


def _errors(document: Any) -> list[Any]:
    logged = map(document.getError, range(document.getNumErrors()))
    return [error for error in logged if error.isError() or error.isFatal()]


def _cause(error: Any) -> str:
    detail = " ".join(error.getMessage().strip().splitlines()[-1].split())
    return f"{error.getShortMessage()}. {detail}"


def _submodels(model: Any) -> list[Any]:
    composition = model.getPlugin("comp")
    return list(composition.getListOfSubmodels()) if composition else []


def _check_submodels(
    path: Path, documents: Mapping[Path, Any], files: Mapping[Path, ModelFile]
) -> None:
    """Follow every reference, since libsbml would follow a circle of them without end."""
    outermost = _submodels(documents[path].getModel())
    pending = [(path, submodel.getModelRef(), path, submodel, False) for submodel in outermost]
    for count, (file, reference, home, submodel, is_rescaled) in enumerate(pending):
        is_rescaled |= submodel.isSetTimeConversionFactor()
        document, what = documents[file], f"the submodel {quoted(submodel.getId())}"
        if count >= _MOST_SUBMODELS:
            cause = f"it contains itself, or there are over {_MOST_SUBMODELS:,} submodels"
            raise InputError(f"{what}: {cause}", home, submodel.getLine())
        model, definitions = document.getModel(), document.getPlugin("comp")
        if reference and (model is None or model.getId() != reference):
            model = definitions.getModelDefinition(reference) if definitions else None
        if model is not None:
            if loss := _lost_in_flattening(model, is_rescaled):
                raise InputError(f"{what}: {loss}", home, submodel.getLine())
            pending += [(file, x.getModelRef(), file, x, is_rescaled) for x in _submodels(model)]
        elif definitions and (external := definitions.getExternalModelDefinition(reference)):
            source = files[file].sources[external.getSource()]
            pending.append((source, external.getModelRef(), home, submodel, is_rescaled))
        else:
            cause = f"{quoted(file.name)} has no model called {quoted(reference)}"
            raise InputError(f"{what}: {cause}", home, submodel.getLine())


def _lost_in_flattening(model: Any, is_rescaled: bool) -> str | None:
    if model.isSetConversionFactor():
        return "its model's conversionFactor is not supported; put that on each species"
    if is_rescaled and "/symbols/rateOf" in model.toSBML():
        return "rateOf is not supported under a timeConversionFactor; write the rate out"
    return None


def _models_in(document: Any) -> list[Any]:
    composition = document.getPlugin("comp")
    defined = composition.getListOfModelDefinitions() if composition else ()
    return [model for model in (document.getModel(), *defined) if model is not None]


def _mark_local_parameters(model: Any, others: list[Any]) -> None:
    """Only a name that another model has can be brought in."""
    for law in (x.getKineticLaw() for x in model.getListOfReactions() if x.isSetKineticLaw()):
        for parameter in map(law.getParameter, range(law.getNumParameters())):
            own = parameter.getId()
            if law.isSetMath() and any(x.getElementBySId(own) is not None for x in others):
                law.getMath().renameSIdRefs(own, own + LOCAL_MARK)
                parameter.setId(own + LOCAL_MARK)


def _copy_external(
    folder: Path, documents: Mapping[Path, Any], files: Mapping[Path, ModelFile]
) -> None:
    """libsbml gets copies of the checked files, since it would look in the working folder first."""
    copies = {file: folder / f"{count}.xml" for count, file in enumerate(documents)}
    for file, document in documents.items():
        definitions = document.getPlugin("comp")
        for external in definitions.getListOfExternalModelDefinitions() if definitions else ():
            external.setSource(copies[files[file].sources[external.getSource()]].as_posix())
        copies[file].write_text(libsbml.writeSBMLToString(document), encoding="utf-8")


def _flatten(document: Any, path: Path) -> None:
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    # Validation would refuse what does not change the numbers, such as units that disagree.
    options.addOption("performValidation", False)
    if document.convert(options) != libsbml.LIBSBML_OPERATION_SUCCESS or _errors(document):
        causes = "; ".join(map(_cause, _errors(document)[-2:]))
        raise InputError(f"the submodels cannot be flattened: {causes}", path)
