import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from epgraph.errors import ModelError
from epgraph.kinetics import Network
from tests.kinetics.test_network import rates
from tests.seeds import seeded


@pytest.mark.parametrize("rate", [1, lambda t, x: x[0]])
def test_a_size_sets_the_noise_and_keeps_the_units(rate):
    network = Network({"X ->": rate}, initial=[0.3], events={1: {"X": "X + 0.1"}}).with_size(50)
    runs, p = 200, np.exp(-1)
    x = network.simulate(1, runs=runs, seed=seeded())[:, 0]
    variance = 0.3 * p * (1 - p) / 50
    assert x * 50 == pytest.approx(np.round(x * 50))
    assert x.mean() == pytest.approx(0.3 * p + 0.1, abs=4.5 * (variance / runs) ** 0.5)
    assert x.var() == pytest.approx(variance, rel=4.5 * (2 / runs) ** 0.5)
    assert network.size == 50 and network.equations.why_no_noise is None


@given(st.integers(2, 1000), st.floats(0.1, 1e6))
def test_mass_action_counts_pairs_of_molecules_at_any_size(molecules, size):
    network = Network({"2 X ->": 1}).with_size(7).with_parameters(k1=3).with_size(size)
    pairs = molecules * (molecules - 1) / 2
    assert size * rates(network, [molecules / size]) == pytest.approx([3 / size * pairs])


@pytest.mark.parametrize("reaction", ["S + I -> 2 I", "I+S->2I", 0])
def test_a_counter_counts_infections(reaction):
    network = Network({"S + I -> 2 I": 1, "I ->": 0.5}, initial=[30, 3]).with_parameters(k1=0.1)
    counting = network.counting(reaction, "cases")
    assert counting.species == ("S", "I", "cases") and network.species == ("S", "I")
    paths = counting.simulate([1, 2], runs=20)
    assert (paths[..., :2] == network.simulate([1, 2], runs=20)).all()
    assert (paths[..., 2] == 30 - paths[..., 0]).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda n: n.with_size(0), "must be positive"),
        (lambda n: n.with_size("many"), "finite number"),
        (lambda n: n.counting("Y ->", "H"), "unknown reaction"),
        (lambda n: n.counting("X ->", "H"), "give the position"),
        (lambda n: n.counting(2, "H"), "up to 1"),
        (lambda n: n.counting(0, "k1"), "already has a 'k1'"),
    ],
)
def test_bad_requests_are_named(change, message):
    with pytest.raises(ModelError, match=message):
        change(Network([("X ->", 1), ("X ->", 2)]))
