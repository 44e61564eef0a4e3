"""SBML beyond plain reactions, on X -> Y from 20 each at the rate X / 2, against closed forms."""

import numpy as np
import pytest
from scipy import stats

from epgraph.errors import DataWarning, InferenceError, ModelError
from tests.kinetics.test_network import rates
from tests.kinetics.test_sbml import Decay, set_math
from tests.seeds import seeded

T = np.array([0, 0.5, 1.5, 3])
DECAYED = 20 * np.exp(-T / 2)


@pytest.fixture
def decay(tmp_path):
    return Decay(tmp_path)


@pytest.fixture
def modern(decay):
    assert decay.document.setLevelAndVersion(3, 2, False)
    decay.model = decay.document.getModel()
    decay.reaction = decay.model.getReaction(0)
    return decay


def values(network, formula, times=T, **options):
    equations = network.equations
    return equations.evaluate(formula, times, equations.path(0, times[-1])(times), **options)


def rate_rule(decay, key, formula):
    set_math(decay.model.createRateRule(), formula).setVariable(key)


def event(decay, trigger, delay=None, priority=None, **assignments):
    made = decay.event(trigger, **assignments)
    made.setUseValuesFromTriggerTime(True)
    made.getTrigger().setPersistent(True)
    made.getTrigger().setInitialValue(True)
    if delay:
        set_math(made.createDelay(), delay)
    if priority:
        set_math(made.createPriority(), priority)
    return made


def test_a_parameter_with_a_rate_rule_joins_the_state(decay):
    rate_rule(decay, "k", "-1")
    network = decay.read()
    assert network.species == ("X", "Y", "k")
    assert values(network, "X") == pytest.approx(20 * np.exp(T**2 / 2 - T / 2))
    assert network.equations.why_no_noise == "k follows a rate rule"
    with pytest.raises(ModelError, match="k follows a rate rule"):
        network.simulate(1)


@pytest.mark.parametrize("by_rate", [True, False])
def test_a_concentration_with_a_rate_rule_in_a_growing_compartment(decay, by_rate):
    decay.model.removeReaction(0)
    rate_rule(decay, "X", "-k * X")
    rate_rule(decay, "cell", "cell") if by_rate else decay.rule("cell", "2 * exp(time)")
    network = decay.read()
    assert values(network, "X", as_in_sbml=True) == pytest.approx(DECAYED / 2)
    assert values(network, "X") == pytest.approx(DECAYED * np.exp(T))
    assert values(network, "Y / cell") == pytest.approx(10 * np.exp(-T))


@pytest.mark.parametrize(
    "law",
    ["-3 * Y + k * X", "-(3 * Y - k * X)", "(1 - k) * (X - 6 * Y)", "-1 * (3 * Y + -k * X)"],
)
def test_net_rates_in_any_form(decay, law):
    decay.law(law)
    assert rates(decay.read(), [8, 4]) == pytest.approx([2, 6])


def test_a_net_rate_that_is_called_irreversible(decay):
    decay.reaction.setReversible(False)
    decay.law("k * X * (30 - Y)")
    assert len(decay.read().reactions) == 1
    decay.law("k * X - 3 * Y")
    with pytest.warns(DataWarning, match="'decay' has a net rate"):
        assert rates(decay.read(), [8, 4]) == pytest.approx([2, 6])


def test_a_net_rate_that_cannot_be_split_has_no_noise(decay):
    decay.law("2 * (X - 15)")
    network = decay.read()
    assert values(network, "X") == pytest.approx(30 - 10 * np.exp(-T))
    assert "reaction 'decay' may be negative" in network.equations.why_no_noise


def test_formulas_for_stoichiometry(decay):
    set_math(decay.reaction.getProduct(0).createStoichiometryMath(), "6 * k")
    assert values(decay.read(), "Y") == pytest.approx(20 + 3 * (20 - DECAYED))


def test_conversion_factors(modern):
    modern.parameter("factor", 4)
    modern.model.getSpecies("Y").setConversionFactor("factor")
    network = modern.read().with_parameters(factor=3)
    assert values(network, "Y") == pytest.approx(20 + 3 * (20 - DECAYED))


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("factorial(4) + sec(0) + arccot(1) + arcsech(1)", 25 + np.pi / 4),
        ("10 * quotient(-7, 2) + rem(-7, 2)", -31),
        ("xor(true, true, 2) + implies(false, false) + lt(1, 2, time)", 2 + (T > 2)),
        ("rateOf(X) + delay(k, 0)", 0.5 - DECAYED / 4),
        ("decay", DECAYED / 2),
    ],
)
def test_mathml_in_an_output(modern, formula, expected):
    modern.parameter("z", 0)
    modern.rule("z", formula)
    assert values(modern.read(), "z") == pytest.approx(expected)


def test_the_older_spelling_of_a_rate_of_change(decay):
    decay.function("rateOf", "lambda(a, NaN)")
    decay.parameter("z", 0)
    decay.function("slope", "lambda(a, a)")
    decay.rule("z", "slope(Y)")
    network = decay.read(lambda text: text.replace("<ci> slope </ci>", "<ci> rateOf </ci>"))
    assert values(network, "z") == pytest.approx(DECAYED / 4)


def test_outputs_follow_rules_and_events(decay):
    decay.model.getSpecies("Y").setBoundaryCondition(True)
    decay.rule("Y", "k * X")
    decay.parameter("past", 0)
    decay.rule("past", "delay(X, 1)")
    event(decay, "time >= 1.5", delay="0", k="0")
    with pytest.warns(DataWarning, match="left out"):
        network = decay.read()
    assert network.equations.outputs == ("Y",) and not network.equations.has_triggers
    assert values(network, "Y") == pytest.approx(DECAYED / 2 * (T < 1.5))
    with pytest.raises(ModelError, match=r"'past'.*'delay'"):
        values(network, "past")


def test_faulty_layout_is_ignored(decay):
    layout = 'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1"'
    network = decay.read(lambda text: text.replace("<sbml ", f"<sbml {layout} "))
    assert values(network, "X") == pytest.approx(DECAYED)


def test_a_threshold_refills_for_each_value_of_the_rate(decay):
    event(decay, "X < 5", X="10")
    equations, period = decay.read().equations, 2 * np.log(2)
    assert equations.has_triggers
    assert equations.path(0, 3).edges == pytest.approx([period, 2 * period])
    exact = [20 * np.exp(-(k * T % np.log(2))) for k in (0.5, 2)]
    np.testing.assert_allclose(equations.at_each(T, 0, [[0.5], [2]])[..., 0], exact, rtol=1e-6)


def test_an_event_that_moves_its_own_time(decay):
    decay.parameter("next", 1)
    event(decay, "time >= next && time < next + 1e-6", next="next + 0.8", Y="Y + 50")
    network = decay.read()
    assert values(network, "X + Y") == pytest.approx([40, 40, 140, 340])
    assert (network.simulate(T, runs=5)[..., :2].sum(axis=2) == [40, 40, 140, 340]).all()


@pytest.mark.parametrize(
    ("persistent", "early", "expected"), [(True, True, 1), (True, False, 2), (False, True, 0)]
)
def test_delays(modern, persistent, early, expected):
    modern.parameter("z", 0)
    made = event(modern, "time >= 1 && time < 1.2", delay="1", z="time")
    made.getTrigger().setPersistent(persistent)
    made.setUseValuesFromTriggerTime(early)
    network = modern.read()
    assert values(network, "z") == pytest.approx([0, 0, 0, expected])
    assert network.simulate(T)[:, 2] == pytest.approx([0, 0, 0, expected])


def test_priorities_and_the_start(modern):
    modern.parameter("z", 1)
    modern.parameter("rank", 2)
    for priority, change in (("1", "z + 1"), ("rank", "z * 10")):
        made = event(modern, "X > 0", priority=priority, z=change)
        made.getTrigger().setInitialValue(False)
        made.setUseValuesFromTriggerTime(False)
    event(modern, "X > 0", z="0")  # true before the start, so it never fires
    network = modern.read()
    assert values(network, "z")[0] == 11
    assert values(network.with_parameters(rank=0), "z")[0] == 20
    tied = network.with_parameters(rank=1)
    assert set(tied.simulate(0, runs=60, seed=seeded())[:, 2]) == {11, 20}
    with pytest.raises(InferenceError, match="equal priority"):
        values(tied, "z")


def test_events_that_never_settle_are_named(decay):
    event(decay, "X < 5", X="10")
    event(decay, "X > 6 && time > 1", X="1")
    with pytest.raises(InferenceError, match="keeps firing"):
        values(decay.read(), "X")


@pytest.mark.parametrize("size", [1, 3])
def test_a_simulated_threshold_is_met_at_an_order_statistic(decay, size):
    decay.parameter("when", 0)
    event(decay, "X <= 5", when="time", k="0")
    x, _, when, _ = decay.read().with_size(size).simulate(50, runs=300, seed=seeded()).T
    assert (x == 10).all()  # a concentration of 5
    gone = stats.beta(10 * size, 10 * size + 1)
    assert stats.kstest(-np.expm1(-when / 2), gone.cdf).pvalue > 1e-4
