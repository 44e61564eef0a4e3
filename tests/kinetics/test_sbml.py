import numpy as np
import pytest

from epgraph.errors import DataWarning, ModelError
from epgraph.kinetics import Network
from tests.kinetics import suite
from tests.kinetics.test_network import rates

libsbml = pytest.importorskip("libsbml")


def set_math(element, formula):
    element.setMath(libsbml.parseL3Formula(formula))
    return element


class Decay:
    """X -> Y in a compartment of size 2, where X and Y stand for concentrations."""

    def __init__(self, folder):
        self.path = folder / "model.xml"
        self.document = libsbml.SBMLDocument(2, 4)
        self.model = self.document.createModel()
        self.units = self.model.createUnitDefinition()
        self.units.setId("substance")
        self.units.createUnit().setKind(libsbml.UNIT_KIND_ITEM)
        cell = self.model.createCompartment()
        cell.setId("cell")
        cell.setSize(2)
        for key in "XY":
            species = self.model.createSpecies()
            species.setId(key)
            species.setCompartment("cell")
            species.setInitialConcentration(10)
        self.parameter("k", 0.5)
        self.reaction = self.model.createReaction()
        self.reaction.setId("decay")
        self.reaction.createReactant().setSpecies("X")
        self.reaction.createProduct().setSpecies("Y")
        self.law("cell * k * X")

    def law(self, formula):
        return set_math(self.reaction.createKineticLaw(), formula)

    def parameter(self, key, value):
        parameter = self.model.createParameter()
        parameter.setId(key)
        parameter.setValue(value)
        parameter.setConstant(False)

    def function(self, key, formula):
        set_math(self.model.createFunctionDefinition(), formula).setId(key)

    def rule(self, key, formula):
        set_math(self.model.createAssignmentRule(), formula).setVariable(key)

    def event(self, trigger, **assignments):
        event = self.model.createEvent()
        set_math(event.createTrigger(), trigger)
        for key, formula in assignments.items():
            set_math(event.createEventAssignment(), formula).setVariable(key)
        return event

    def read(self, edit=lambda text: text):
        self.path.write_text(edit(libsbml.writeSBMLToString(self.document)))
        return Network.from_file(self.path)


@pytest.fixture
def decay(tmp_path):
    return Decay(tmp_path)


def test_concentrations_become_amounts(decay):
    network = decay.read()
    assert network.initial.tolist() == [20, 20]
    assert rates(network, [8, 0]) == pytest.approx([4])
    assert network.degree == 1


def test_functions_rules_and_local_parameters(decay):
    decay.function("hill", "lambda(x, n, x^n / (1 + x^n))")
    decay.function("swapped", "lambda(n, x, hill(n, x))")
    decay.parameter("total", 0)
    decay.rule("total", "X + Y")
    law = decay.law("k * swapped(total, 2) * piecewise(root(3, 8), time < 1, log(10, 1000))")
    local = law.createParameter()
    local.setId("k")
    local.setValue(10)
    set_math(decay.model.createInitialAssignment(), "k * Y").setSymbol("X")
    network = decay.read()
    assert network.parameters == {"k": 0.5, "decay_k": 10}
    assert [rates(network, [4, 2], t)[0] for t in (0, 2)] == pytest.approx([18, 27])
    assert network.with_parameters(k=3).initial.tolist() == [60, 20]


def test_a_net_rate_is_split_in_two(decay):
    decay.law("cell * (k * X - 3 * Y) / 2")
    network = decay.read()
    assert network.stoichiometry.tolist() == [[-1, 1], [1, -1]]
    assert rates(network, [8, 4]) == pytest.approx([2, 6])


def test_timed_events_set_species_and_parameters(decay):
    decay.event("time >= 4", k="k * 3", X="X + k")
    decay.event("2 < time", k="2")
    decay.event("time >= 0", X="0")  # true from the start, so it never fires
    network = decay.read()
    assert [rates(network, [1, 0], t)[0] for t in (1, 3, 5)] == pytest.approx([0.5, 2, 6])
    assert [event.time for event in network.events] == [2, 4]
    last = network.events[1]
    assert last.matrix @ [10, 1] + last.offset == pytest.approx([14, 1])


def test_a_long_sum_is_not_deep(decay):
    decay.law(" + ".join(["X"] * 300))
    assert rates(decay.read(), [2, 0]) == pytest.approx([300])


def test_what_is_reinterpreted_is_announced(decay):
    decay.units.getUnit(0).setKind(libsbml.UNIT_KIND_MOLE)
    with pytest.warns(DataWarning, match="moles"):
        decay.read()
    decay.units.getUnit(0).setKind(libsbml.UNIT_KIND_ITEM)
    decay.model.getSpecies("Y").setBoundaryCondition(True)
    decay.rule("Y", "2 * X")
    with pytest.warns(DataWarning, match="left out.*Y"):
        assert decay.read().species == ("X",)


def doubling_functions(decay):
    decay.function("f0", "lambda(x, x + x)")
    for i in range(1, 40):
        decay.function(f"f{i}", f"lambda(x, f{i - 1}(x) + f{i - 1}(x))")
    decay.law("f39(X)")


REFUSALS = {
    "algebraic": lambda d: set_math(d.model.createAlgebraicRule(), "k - 1"),
    "fast reaction 'decay'": lambda d: d.reaction.setFast(True),
    "'decay'.*no kinetic law": lambda d: d.reaction.unsetKineticLaw(),
    "'decay'.*'delay'": lambda d: d.law("delay(X, 1)"),
    "'decay'.*'Z' is not": lambda d: d.law("Z"),
    "size of compartment 'cell'": lambda d: d.model.getCompartment(0).unsetSize(),
    "parameter 'k' has no value": lambda d: d.model.getParameter("k").unsetValue(),
    "nested": lambda d: d.rule("k", "k + 1"),
    "deep": lambda d: (d.function("f", "lambda(x, f(x))"), d.law("f(X)")),
    "terms": doubling_functions,
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_cannot_run_is_refused_by_name(decay, message):
    REFUSALS[message](decay)
    with pytest.raises(ModelError, match=f"model.xml: .*{message}"):
        decay.read()


def test_an_entity_is_never_read(decay, tmp_path):
    (tmp_path / "name.txt").write_text("k")
    doctype = f'<!DOCTYPE sbml [<!ENTITY rate SYSTEM "{(tmp_path / "name.txt").as_uri()}">]><sbml'
    with pytest.raises(ModelError, match="DOCTYPE"):
        decay.read(lambda text: text.replace("<sbml", doctype).replace("> k <", ">&rate;<"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("</sbml>", "", "well-formed"),
        ("<ci> k </ci>", "<apply><abs/>" * 500 + "<cn>1</cn>" + "</apply>" * 500, "nested"),
        ("<ci> k </ci>", "<ci>k</ci>" * 2000, "operands"),
        ("<listOfSpecies>", "<listOfSpecies><plant/>", "not valid SBML"),
        ("<sbml ", '<sbml xmlns:c="urn:sbml/comp/version1" c:required="true" ', "package 'comp'"),
    ],
    ids=lambda value: value[:12],
)
def test_bad_documents_are_refused(decay, old, new, message):
    with pytest.raises(ModelError, match=message):
        decay.read(lambda text: text.replace(old, new))


def test_bad_files_are_refused(tmp_path):
    path = tmp_path / "model.xml"
    with pytest.raises(ModelError, match="cannot be read"):
        Network.from_sbml(path)
    for content, message in [
        (b"<html/>", "not SBML"),
        (b"\0\1", "not a text"),
        (b" " * 2**25, "MB"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ModelError, match=message):
            Network.from_sbml(path)


def test_the_suites_quirks_in_files_written_here(tmp_path):
    assert rates(Network.from_sbml(suite.written("local parameter", tmp_path)), [0])[0] == 3
    network = Network.from_sbml(suite.written("boundary", tmp_path))
    assert not np.delete(network.stoichiometry, 0, axis=0).any()


def test_the_suites_quirks(data):
    def read(case):
        return Network.from_sbml(data / "dsmts" / f"{case}-sbml-l3v1.xml")

    assert rates(read("00022"), [0])[0] == 5
    assert not np.delete(read("00024").stoichiometry, 0, axis=0).any()
