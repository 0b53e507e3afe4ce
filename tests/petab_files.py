"""Small SBML models and PEtab problems, written to a folder."""

import libsbml
import pandas as pd

import kktcov


class Sbml:
    """Each method adds an element, and returns it for further settings."""

    def __init__(self, level=3, version=2):
        self.document = libsbml.SBMLDocument(level, version)
        self.model = self.document.createModel()

    def compartment(self, name, size):
        one = self.model.createCompartment()
        one.setId(name), one.setSize(size), one.setConstant(False)
        return one

    def parameters(self, **values):
        for name, value in values.items():
            one = self.model.createParameter()
            one.setId(name), one.setConstant(False)
            if value is not None:
                one.setValue(value)

    def species(self, name, compartment, *, amount=None, concentration=None, in_amounts=False):
        one = self.model.createSpecies()
        one.setId(name), one.setCompartment(compartment), one.setHasOnlySubstanceUnits(in_amounts)
        one.setConstant(False), one.setBoundaryCondition(False)
        if amount is not None:
            one.setInitialAmount(amount)
        if concentration is not None:
            one.setInitialConcentration(concentration)
        return one

    def reaction(self, name, changes, law, **local):
        one = self.model.createReaction()
        one.setId(name), one.setReversible(False), one.setFast(False)
        for species, change in changes.items():
            reference = one.createProduct() if change > 0 else one.createReactant()
            reference.setSpecies(species), reference.setStoichiometry(abs(change))
            reference.setConstant(True)
        kinetics = _with_math(one.createKineticLaw(), law)
        for key, value in local.items():
            new = one.getLevel() > 2
            parameter = kinetics.createLocalParameter() if new else kinetics.createParameter()
            parameter.setId(key), parameter.setValue(value)
        return one

    def function(self, name, definition):
        _with_math(self.model.createFunctionDefinition(), definition).setId(name)

    def initially(self, name, formula):
        _with_math(self.model.createInitialAssignment(), formula).setSymbol(name)

    def rule(self, name, formula):
        _with_math(self.model.createAssignmentRule(), formula).setVariable(name)

    def rate(self, name, formula):
        _with_math(self.model.createRateRule(), formula).setVariable(name)

    def algebraic(self, formula):
        return _with_math(self.model.createAlgebraicRule(), formula)

    def fixed(self, **values):
        self.parameters(**values)
        for name in values:
            self.model.getParameter(name).setConstant(True)

    def event(
        self, trigger, *, at_start=False, early=True, persistent=True, priority=None, **assignments
    ):
        event = self.model.createEvent()
        event.setId(f"event{self.model.getNumEvents()}"), event.setUseValuesFromTriggerTime(early)
        condition = _with_math(event.createTrigger(), trigger)
        condition.setInitialValue(not at_start), condition.setPersistent(persistent)
        if priority is not None:
            _with_math(event.createPriority(), priority)
        for name, formula in assignments.items():
            _with_math(event.createEventAssignment(), formula).setVariable(name)
        return event


def _with_math(element, formula):
    assert element.setMath(libsbml.parseL3Formula(formula)) == 0, formula
    return element


def decay():
    """x' = supply - k x, from 1."""
    sbml = Sbml()
    sbml.parameters(x=1, k=0.5, supply=0)
    sbml.rate("x", "supply - k*x")
    return sbml


def write_problem(folder, sbml, version=1, **tables):
    """A table is a list of lines, with | between cells. Those left out measure x once.

    With no `sbml`, the folder already has its model.xml.
    """
    tables = {
        "parameter": ["parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate"],
        "observable": ["observableId|observableFormula|noiseFormula", "y|x|1"],
        **(
            {
                "condition": ["conditionId", "c"],
                "measurement": ["observableId|simulationConditionId|time|measurement", "y|c|1|1"],
            }
            if version == 1
            else {"measurement": ["observableId|experimentId|time|measurement", "y||1|1"]}
        ),
        **tables,
    }
    folder.mkdir(exist_ok=True)
    if sbml is not None:
        libsbml.writeSBMLToFile(sbml.document, str(folder / "model.xml"))
    for kind, lines in tables.items():
        text = "".join(f"{line}\n" for line in lines).replace("|", "\t")
        (folder / f"{kind}s.tsv").write_text(text, encoding="utf-8")
    listed = [
        f"{kind}_files: [{kind}s.tsv]" for kind in tables if (kind, version) != ("parameter", 1)
    ]
    if version == 1:
        problems = ", ".join(["sbml_files: [model.xml]", *listed])
        lines = [
            "format_version: 1",
            "parameter_file: parameters.tsv",
            f"problems: [{{{problems}}}]",
        ]
    else:
        model = "model_files: {model: {location: model.xml, language: sbml}}"
        lines = ["format_version: 2.0.0", model, *listed]
    (folder / "problem.yaml").write_text("\n".join(lines), encoding="utf-8")
    return folder / "problem.yaml"


def simulated(problem, out=None):
    """The simulation of each measurement, at the nominal values."""
    out = out or problem.parent / "simulated"
    kktcov.simulate(problem).save(out, report=False)
    return pd.read_csv(out / "simulations.tsv", sep="\t").simulation.to_numpy()


def values_of(folder, sbml, formulas, times):
    """A row for each formula, and a column for each time."""
    observables = [f"y{k}|{formula}|1" for k, formula in enumerate(formulas)]
    rows = [f"y{k}|c|{time}|1" for k in range(len(formulas)) for time in times]
    problem = write_problem(
        folder,
        sbml,
        observable=["observableId|observableFormula|noiseFormula", *observables],
        measurement=["observableId|simulationConditionId|time|measurement", *rows],
    )
    return simulated(problem).reshape(len(formulas), len(times))


def over_periods(folder, sbml, periods, times, formula="x", **tables):
    """Simulate one experiment of version 2. `periods` has each time's changes."""
    changes = [
        f"c{k}|{x}|{new}" for k, own in enumerate(periods.values()) for x, new in own.items()
    ]
    starts = [f"e|{time}|{f'c{k}' if own else ''}" for k, (time, own) in enumerate(periods.items())]
    problem = write_problem(
        folder,
        sbml,
        2,
        condition=["conditionId|targetId|targetValue", *changes],
        experiment=["experimentId|time|conditionId", *starts],
        observable=["observableId|observableFormula|noiseFormula", f"y|{formula}|1"],
        measurement=["observableId|experimentId|time|measurement", *(f"y|e|{t}|1" for t in times)],
        **tables,
    )
    return simulated(problem)
