"""No input is stepped over, however brief."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import epgraph as ep
from epgraph import factors as f
from epgraph.kinetics import Network
from epgraph.solvers import EP


def total_of(rate, end=100.0, **options):
    g = ep.FactorGraph()
    x = g.process("x", 1, 0.0, end)
    g.add(f.Normal(x.at(0.0), 0.0, sd=1.0))
    g.add(f.Diffusion(x, lambda t, x: rate(t) + 0 * x, 0.01, **options))
    return ep.infer(g)[x.at(end)[0]].mean


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.floats(0, 98), st.floats(-6, 0))
def test_a_pulse_of_any_length_at_any_time(start, digits):
    length = 10.0**digits
    dose = total_of(lambda t: jnp.where((t > start) & (t <= start + length), 5 / length, 0.0))
    assert dose == pytest.approx(5, rel=1e-4)


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        (lambda t: 1e3 * (t % 10 < 1e-3), 10),
        (lambda t: 20 * jnp.exp(-0.5 * ((t - 41.3) / 0.02) ** 2), 0.4 * np.sqrt(2 * np.pi)),
        (lambda t: jnp.interp(t, jnp.array([17, 17.001, 17.002]), jnp.array([0, 3e3, 0])), 3),
    ],
    ids=["repeated doses", "a smooth bump", "a table"],
)
def test_other_brief_inputs(rate, total):
    assert total_of(rate) == pytest.approx(total, rel=1e-3)


def test_breaks_show_a_bump_that_is_too_brief_to_find():
    def rate(t):
        return 1e6 * jnp.exp(-0.5 * ((t - 41.3) / 1e-6) ** 2)

    total = total_of(rate, breaks=[41.3 - 1e-5, 41.3, 41.3 + 1e-5])
    assert total == pytest.approx(np.sqrt(2 * np.pi), rel=1e-3)


@pytest.mark.parametrize("closure", ["auto", "gaussian"])
def test_a_pulse_in_a_network(closure):
    network = Network({"-> X": "10000 * (t >= 37) * (t < 37.1)", "X ->": 0.01}, initial=[0])
    g = ep.FactorGraph()
    x = g.process("x", 1, 0, 100)
    g.add(f.Reactions(x, network))
    last, left = (
        ep.infer(g, EP(closure=closure))[x.at(100)[0]],
        1e6 * (np.exp(-0.629) - np.exp(-0.63)),
    )
    assert [last.mean, last.var] == pytest.approx([left, left], rel=1e-4)  # it is Poisson
