import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

from epgraph.errors import DataError, InferenceError, ModelError
from epgraph.kinetics import Network
from epgraph.kinetics.network.expressions import ARITY, apply, name
from epgraph.kinetics.network.program import _interpreter, assemble
from tests.kinetics import suite
from tests.seeds import seeded

CASES = ["00001", "00002", "00003", "00006", "00007", "00011", "00020", "00022", "00024"]
TRIGGERED = pytest.param("00033", marks=pytest.mark.slow)


@pytest.mark.slow
@pytest.mark.parametrize("case", [*CASES, "00028", "00030", TRIGGERED, "00037"])
def test_the_stochastic_test_suite(data, case):
    network = Network.from_sbml(data / "dsmts" / f"{case}-sbml-l3v1.xml")
    table = np.genfromtxt(data / "dsmts" / f"{case}-results.csv", delimiter=",", names=True)
    runs = 2000
    paths = network.simulate(table["time"], runs=runs, seed=seeded())
    for i, species in enumerate(network.species):
        mean, sd, draws = table[f"{species}mean"], table[f"{species}sd"], paths[:, :, i]
        random = sd > 0
        assert (draws[:, ~random] == mean[~random]).all()
        # The squares' own spread, since case 00003 is far from normal.
        errors = (draws - mean)[:, random] / sd[random]
        for centred in (errors, errors**2 - 1):
            assert (abs(centred.mean(axis=0)) < 4.5 * centred.std(axis=0) / runs**0.5).all()


@pytest.mark.parametrize("case", suite.CASES)
def test_paths_of_sbml_models_follow_the_master_equation(case, tmp_path):
    runs, exact = 10_000, suite.distribution(case).cumsum(axis=1)
    network = Network.from_sbml(suite.written(case, tmp_path))
    draws = network.simulate(suite.TIMES, runs=runs, seed=seeded())[:, :, 0].astype(int)
    found = [np.bincount(x, minlength=suite.MOST + 1).cumsum() / runs for x in draws.T]
    # By the Dvoretzky–Kiefer–Wolfowitz inequality, a right sampler fails one time in a million.
    assert np.abs(found - exact).max() < np.sqrt(np.log(2e6 * len(exact)) / (2 * runs))


def test_a_saturating_rate_against_the_master_equation():
    network = Network({"X ->": "3 * X^2 / (20 + X^2)"}, initial=[8])
    rate = 3 * np.arange(9) ** 2 / (20 + np.arange(9) ** 2)
    exact = linalg.expm(3 * (np.diag(rate[1:], -1) - np.diag(rate)))[8]
    counts = np.bincount(
        network.simulate(3, runs=20_000, seed=seeded())[:, 0].astype(int), minlength=9
    )
    assert stats.chisquare(counts, 20_000 * exact).pvalue > 1e-3


@pytest.mark.parametrize(
    ("rate", "integral", "runs"),
    [
        ("2 * (1 + sin(3 * t))", 8 + 2 * (1 - np.cos(12)) / 3, 4000),
        ("where(abs(t - 2) < 0.05, 30, 0)", 3, 4000),
        ("t^2", 64 / 3, 2000),
        (lambda t, x: 3.0, 12, 200),
        (lambda t, x: 40 * jnp.exp(-t), 40 * (1 - np.exp(-4)), 3),
    ],
)
def test_arrivals_are_poisson_with_the_integrated_rate(rate, integral, runs):
    counts = Network({"-> X": rate}, initial=[0]).simulate(4, runs=runs, seed=seeded())
    assert counts.mean() == pytest.approx(integral, abs=4 * (integral / runs) ** 0.5)
    assert counts.var() == pytest.approx(integral, rel=5 * (2 / runs) ** 0.5)


@pytest.mark.parametrize("operation", ARITY)
@pytest.mark.parametrize("values", [(0.0, 1.5, 3.0), (1.7, 1.7, 3.0), (2.5, 0.5, 3.0)])
def test_the_register_machine_computes_as_numpy_does(operation, values):
    formula = apply(operation, *map(name, "abc"[: ARITY[operation]]))
    program, registers = assemble([formula], "abc")
    registers[1:4], result = values, np.zeros(1)
    with np.errstate(all="ignore"):
        _interpreter(None, None, None)(program, registers, result)
    expected = formula.number(dict(zip("abc", values, strict=True)))
    assert result[0] == pytest.approx(expected, nan_ok=True)


def test_answers_come_in_the_callers_order_and_repeat_with_the_seed(monkeypatch):
    network = Network({"2 P <-> D": (0.002, 0.01)}, initial=[100, 0])
    ordered = network.simulate([0, 5, 5, 20], runs=200, seed=3)
    monkeypatch.setenv("EPGRAPH_THREADS", "2")
    assert (network.simulate([20, 5, 0, 5], runs=200, seed=3) == ordered[:, [3, 1, 0, 2]]).all()
    assert (network.simulate([0, 5, 5, 20], runs=200, seed=4) != ordered).any()
    assert (ordered @ [1, 2] == 100).all()


def test_an_event_keeps_molecules_whole_and_their_mean_right():
    network = Network({"X ->": 0}, initial=[5], events={1: {"X": "X / 2"}})
    before, after = network.simulate([0.5, 1], runs=4000, seed=seeded())[:, :, 0].T
    assert set(before) == {5}
    assert set(after) == {2, 3}
    assert after.mean() == pytest.approx(2.5, abs=0.04)


@pytest.mark.parametrize(
    ("reactions", "options", "error", "message"),
    [
        ({"X ->": 1}, {"initial": None}, ModelError, "no initial amount for X"),
        ({"X ->": 1}, {"initial": [2.5]}, ModelError, "whole number"),
        ({"X ->": 1}, {"start": 60}, DataError, "time 50"),
        ({"X ->": 1}, {"runs": 10**13}, ModelError, "GB"),
        ({"X ->": "X + 1"}, {}, ModelError, "'X ->' makes the amount of X negative at time"),
        ({"-> X": "7.5 - X"}, {}, ModelError, "'-> X' is -0.5 at time"),
        ({"-> X": "1 - t"}, {}, ModelError, "'-> X' is -.* at time 1"),
        ({"X -> 2 X": 1}, {"max_steps": 1000}, InferenceError, "1006 of X"),
        ({"X ->": lambda t, x: np.exp(x[0])}, {}, ModelError, "jax.numpy"),
        ({"X ->": lambda t, x: x}, {}, ModelError, "one number"),
    ],
)
def test_failures_are_named(reactions, options, error, message):
    with pytest.raises(error, match=message):
        Network(reactions).simulate([50], **{"initial": [5]} | options)
