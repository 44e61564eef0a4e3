"""A variational step says that its parameters' intervals are too narrow."""

import numpy as np
import pytest
from scipy import stats

import epgraph as ep
from benchmarks.checked_dynamic import field
from epgraph.factors import Gamma, LinearDynamics, Normal, SpikeAndSlab
from epgraph.solvers import EP, HMC
from tests.seeds import seeded
from tests.sliced.test_probing import TOO_SMALL

Y = 1.5 * np.sin(np.arange(12) / 2)


def chain(prior=lambda A: Normal(A, 0.0, sd=0.5)):
    g = ep.FactorGraph()
    x, A, q = g.variable("x", len(Y)), g.variable("A"), g.variable("q", domain="positive")
    g.add(Normal(x[0], 0.0, sd=1.0))
    g.add(prior(A))
    g.add(Gamma(q, 3.0, 1.0))
    g.add(LinearDynamics(x, A, noise_precision=q))
    g.add(Normal(x, Y, sd=1.5))
    return g


def exact_sds():
    """Of A and q, on a grid, with the states integrated out."""
    A, q = np.meshgrid(np.linspace(-2, 2, 81), np.linspace(0.05, 15, 150))
    weight, mean, var = stats.norm.pdf(A, 0, 0.5) * stats.gamma.pdf(q, 3), 0 * A, 1 + 0 * A
    for y in Y:
        weight *= stats.norm.pdf(y, mean, np.sqrt(var + 2.25))
        gain = var / (var + 2.25)
        mean, var = A * (mean + gain * (y - mean)), A**2 * var * (1 - gain) + 1 / q
    return np.sqrt(np.cov([A.ravel(), q.ravel()], aweights=weight.ravel(), ddof=0).diagonal())


def ratios(post):
    return np.array([post["A"].sd, post["q"].sd]) / exact_sds()


def test_each_parameter_is_named():
    with pytest.warns(ep.AccuracyWarning):
        post = ep.infer(chain(), EP(integrate=False))
    for name, warning in zip("Aq", post.warnings, strict=True):
        assert f"intervals of '{name}' are too narrow" in warning and warning.endswith(": use HMC")
    assert ratios(post).max() < 0.75


@pytest.mark.slow
def test_the_remedy_gives_their_true_spread():
    assert np.abs(ratios(ep.infer(chain(), HMC(1500, seeded()))) - 1).max() < 0.25


def test_spikes_which_hmc_refuses_have_their_own_remedy():
    with pytest.warns(ep.AccuracyWarning, match="Normal priors, and use HMC"):
        ep.infer(chain(lambda A: SpikeAndSlab(A, 0.5, 0.25)))


def test_the_doubts_of_the_states_are_kept():
    known = field("diag", *TOO_SMALL)[0].factors[1].as_transition()
    g = ep.FactorGraph()
    x, q = g.variable("x", known.states.shape), g.variable("q", domain="positive")
    g.add(Normal(x[0], 0.0, sd=1.0))
    g.add(Gamma(q, 5000.0, 100.0))
    g.add(LinearDynamics(x, known.A, noise_precision=q))
    with pytest.warns(ep.AccuracyWarning):
        first, second = ep.infer(g, EP(messages="diag")).warnings
    assert "diag messages" in first and "intervals of 'q'" in second
