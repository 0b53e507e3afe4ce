"""The SBML Test Suite's semantic cases: each gives its own results, or is refused by name."""

import tarfile

import libsbml
import numpy as np
import pytest
from petab_files import write_problem

import kktcov

PARTS = 4
# The rest have delays, fast reactions or flux balance, or need a random order.
SHARE_READ = 0.78


@pytest.fixture(scope="module")
def archive(cases):
    """Each case's files, by their names."""
    folders = {}
    with tarfile.open(cases.parent / "sbml-suite.tar.gz") as tar:
        for member in tar:
            *_, folder, name = f"/{member.name}".split("/")
            if member.isfile() and folder.isdigit():
                folders.setdefault(folder, {})[name] = tar.extractfile(member).read().decode()
    return folders


def formula_of(variable, identifier, model, settings):
    """A species' ID stands for an amount or a concentration, and the case may want the other."""
    species = model.getSpecies(variable)
    if species is None:
        return identifier
    home = model.getCompartment(species.getCompartment())
    is_amount = species.getHasOnlySubstanceUnits() or home.getSpatialDimensionsAsDouble() == 0
    if variable in settings["amount"] and not is_amount:
        return f"{identifier} * {home.getId()}"
    if variable in settings["concentration"] and is_amount:
        return f"{identifier} / {home.getId()}"
    return identifier


def flattened(file):
    document, options = libsbml.readSBML(str(file)), libsbml.ConversionProperties()
    if document.isPackageEnabled("comp"):
        options.addOption("flatten comp", True), options.addOption("performValidation", False)
        document.convert(options)
    return document


def largest_error(folder, case, files):
    """The largest error, as a multiple of the case's tolerance."""
    folder.mkdir()
    for name in (name for name in files if name.endswith(".xml")):
        own = "model.xml" if name.startswith(f"{case}-sbml") else name
        (folder / own).write_text(files[name], encoding="utf-8")
    lines = (line.partition(":") for line in files[f"{case}-settings.txt"].splitlines())
    settings = {key: value.replace(",", " ").split() for key, _, value in lines}
    variables, document = settings["variables"], flattened(folder / "model.xml")
    results = np.loadtxt(files[f"{case}-results.csv"].splitlines()[1:], delimiter=",", ndmin=2)
    times = results[:, 0] if settings["start"] else [0]
    # The mapping table reaches the IDs that are words of PEtab, such as `time`.
    formulas = [
        formula_of(variable, f"mapped{k}", document.getModel(), settings)
        for k, variable in enumerate(variables)
    ]
    problem = write_problem(
        folder,
        None,
        2,
        mapping=[
            "petabEntityId|modelEntityId",
            *(f"mapped{k}|{x}" for k, x in enumerate(variables)),
        ],
        observable=[
            "observableId|observableFormula|noiseFormula",
            *(f"output{k}|{formula}|1" for k, formula in enumerate(formulas)),
        ],
        measurement=[
            "observableId|experimentId|time|measurement",
            *(f"output{k}||{time}|0" for k in range(len(variables)) for time in times),
        ],
    )
    found = kktcov.simulate(problem).outputs.fitted.to_numpy().reshape(len(variables), -1).T
    absolute, relative = (float(*settings[key]) for key in ("absolute", "relative"))
    return np.max(abs(found - results[:, 1:]) / (absolute + relative * abs(results[:, 1:])))


@pytest.mark.parametrize("part", range(PARTS))
def test_the_sbml_test_suite(archive, tmp_path, part):
    errors, refusals = {}, {}
    for case in sorted(archive)[part::PARTS]:
        try:
            errors[case] = largest_error(tmp_path / case, case, archive[case])
        except kktcov.InputError as refusal:
            refusals[case] = str(refusal)
    assert not {case: error for case, error in errors.items() if not error <= 1}
    assert len(errors) >= SHARE_READ * (len(errors) + len(refusals)), refusals
