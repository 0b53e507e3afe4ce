"""Models that are composed of submodels, from their own file and from others."""

import libsbml
import numpy as np
import pytest
from numpy.testing import assert_allclose
from petab_files import Sbml, decay, values_of, write_problem

from kktcov.errors import InputError
from kktcov.readers.load import load_study, study_files


def composed(sbml, name):
    sbml.document.enablePackage(libsbml.CompExtension.getXmlnsL3V1V1(), "comp", True)
    sbml.document.setPackageRequired("comp", True), sbml.model.setId(name)
    return sbml


def include(sbml, name, reference, source=None):
    if source:
        external = sbml.document.getPlugin("comp").createExternalModelDefinition()
        external.setId(reference), external.setSource(source)
    submodel = sbml.model.getPlugin("comp").createSubmodel()
    submodel.setId(name), submodel.setModelRef(reference)
    return submodel


def save(sbml, file):
    file.parent.mkdir(exist_ok=True)
    libsbml.writeSBMLToFile(sbml.document, str(file))


def test_submodels_are_read_from_files_beside_their_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (namesake := decay()).model.getParameter("x").setValue(9)
    save(composed(namesake, "decay"), tmp_path / "decay.xml")
    folder = tmp_path / "a problem"
    folder.mkdir()
    save(composed(decay(), "decay"), folder / "parts" / "decay.xml")
    include(middle := composed(Sbml(), "middle"), "inner", "decaying", "decay.xml")
    save(middle, folder / "parts" / "middle.xml")
    sbml = composed(Sbml(), "whole")
    sbml.fixed(slowness=4, rate=2)
    include(sbml, "slow", "nested", "parts/middle.xml").setTimeConversionFactor("slowness")
    include(sbml, "quick", "plain", "parts/decay.xml")
    replaced = sbml.model.getParameter("rate").getPlugin("comp").createReplacedElement()
    replaced.setSubmodelRef("quick"), replaced.setIdRef("k")
    found = values_of(folder, sbml, ["slow__inner__x", "quick__x"], [1])
    assert_allclose(found[:, 0], np.exp([-1 / 8, -2]), rtol=1e-5)
    assert {"decay.xml", "middle.xml"} < {
        file.name for file in study_files(folder / "problem.yaml")
    }


@pytest.mark.parametrize(
    ("reference", "source", "message"),
    [
        ("part", "https://host.invalid/part.xml", "is a URL, which is not fetched"),
        ("part", "absent.xml", "absent.xml: the file does not exist"),
        ("part", "typed.xml", "typed.xml, line 1: a DOCTYPE"),
        ("part", "model.xml", "the submodel 'copy': it contains itself"),
        ("whole", None, "the submodel 'copy': it contains itself"),
        ("part", None, "the submodel 'copy': 'model.xml' has no model called 'part'"),
    ],
)
def test_a_bad_submodel_is_refused(tmp_path, reference, source, message):
    (tmp_path / "typed.xml").write_text("<!DOCTYPE sbml><sbml/>", encoding="utf-8")
    include(sbml := composed(decay(), "whole"), "copy", reference, source)
    with pytest.raises(InputError, match=message):
        load_study(write_problem(tmp_path, sbml))


def test_a_replacement_of_nothing_is_refused(tmp_path):
    save(composed(decay(), "decay"), tmp_path / "decay.xml")
    include(sbml := composed(decay(), "whole"), "copy", "part", "decay.xml")
    replaced = sbml.model.getParameter("k").getPlugin("comp").createReplacedElement()
    replaced.setSubmodelRef("copy"), replaced.setIdRef("kk")
    with pytest.raises(InputError, match=r"cannot be flattened: .*kk"):
        load_study(write_problem(tmp_path, sbml))


def test_a_local_parameter_does_not_capture_a_name_from_the_parent(tmp_path):
    part = Sbml()
    part.compartment("V", 2), part.species("X", "V", concentration=1), part.fixed(enzyme=9)
    part.reaction("loss", {"X": -1}, "k*enzyme*X*V", k=0.5)
    save(composed(part, "part"), tmp_path / "part.xml")
    (sbml := composed(Sbml(), "whole")).fixed(k=0.2)
    include(sbml, "A", "external", "part.xml")
    replaced = sbml.model.getParameter("k").getPlugin("comp").createReplacedElement()
    replaced.setSubmodelRef("A"), replaced.setIdRef("enzyme")
    assert_allclose(values_of(tmp_path, sbml, ["A__X"], [2])[:, 0], np.exp(-0.2), rtol=1e-5)


@pytest.mark.parametrize("lost", ["conversionFactor", "rateOf"])
def test_what_flattening_would_lose_is_refused(tmp_path, lost):
    (part := decay()).parameters(y=0)
    part.rate("y", "rateOf(x)") if lost == "rateOf" else part.model.setConversionFactor("k")
    save(composed(part, "part"), tmp_path / "part.xml")
    (sbml := composed(Sbml(), "whole")).fixed(minute=60)
    include(sbml, "A", "external", "part.xml").setTimeConversionFactor("minute")
    with pytest.raises(InputError, match=f"the submodel 'A': .*{lost} is not supported"):
        load_study(write_problem(tmp_path, sbml))
