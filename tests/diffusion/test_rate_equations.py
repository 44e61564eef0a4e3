"""The closures "ode" and "lna", against closed forms, SciPy and published posteriors."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, linalg, special, stats

import epgraph as ep
from epgraph import factors as f
from epgraph.backbones.continuous import stiff
from epgraph.kinetics import Network
from epgraph.solvers import EP

ODE = EP(closure="ode")
DECAY = Network({"X -> Y": "k"}, {"k": 0.3, "start": 100}, {"X": "start", "Y": 0})
EPIDEMIC = Network({"S + I -> 2 I": 0.5, "I ->": 0.2}, initial=[0.99, 0.01])


def graph_of(network, end):
    g = ep.FactorGraph()
    x = g.process("x", len(network.species), 0, end)
    g.add(f.Reactions(x, network))
    return g, x


def test_a_known_path_takes_any_likelihood_across_times():
    g, x = graph_of(DECAY, 10)
    times, cases = np.arange(5.0), [25, 20, 15, 9]
    g.add(f.Poisson(x.at(times[1:])[:, 1] - x.at(times[:-1])[:, 1], cases, link="identity"))
    post, left = ep.infer(g, ODE), 100 * np.exp(-0.3 * times)
    assert_allclose(post[x.at(times)].mean, np.c_[left, 100 - left], atol=1e-4)
    assert post.log_evidence == pytest.approx(stats.poisson.logpmf(cases, -np.diff(left)).sum())
    assert not post[x.at(7.0)].sd.any() and not post.warnings


def test_an_unknown_rate_and_start_match_a_grid():
    g = ep.FactorGraph()
    k, start = g.variable("k", domain="positive"), g.variable("start", domain="positive")
    x, times, y = g.process("x", 2, 0, 6), np.arange(1.0, 6.0), np.array([80, 49, 44, 25, 20])
    g.add(f.Gamma(k, 2.0, 4.0))
    g.add(f.Gamma(start, 2.0, 0.02))
    g.add(f.Reactions(x, DECAY.with_parameters(k=k, start=start)))
    g.add(f.Poisson(x.at(times)[:, 0], y, link="identity"))
    post = ep.infer(g, ODE)
    rates, starts = np.meshgrid(np.linspace(0.05, 0.7, 131), np.linspace(50, 200, 151))
    logs = stats.poisson.logpmf(y, starts[..., None] * np.exp(-rates[..., None] * times)).sum(-1)
    logs += stats.gamma.logpdf(rates, 2, scale=0.25) + stats.gamma.logpdf(starts, 2, scale=50)
    weights = special.softmax(logs)
    for view, values in (k, rates), (x.at(6.0)[0], starts * np.exp(-6 * rates)):
        mean = np.vdot(weights, values)
        sd = np.vdot(weights, (values - mean) ** 2) ** 0.5
        assert [post[view].mean, post[view].sd] == pytest.approx([mean, sd], abs=0.03 * sd)
    assert post.log_evidence == pytest.approx(special.logsumexp(logs) + np.log(0.005), abs=0.01)


def test_a_gaussian_start_is_all_that_is_uncertain():
    g, x = graph_of(DECAY, 5)
    g.add(f.Normal(x.at(0)[0], 100.0, sd=10.0))
    assert ep.infer(g, ODE)[x.at(5)[0]].sd == pytest.approx(10 * np.exp(-1.5), rel=1e-4)


def test_data_that_a_known_path_cannot_explain_are_named():
    g, x = graph_of(DECAY, 5)
    g.add(f.Interval(x.at([1.0, 4.0])[:, 0], low=50.0))
    with pytest.raises(ep.DataError, match="entry 1 of Interval"):
        ep.infer(g, ODE)


def test_fractions_have_no_noise_until_they_have_a_size():
    def rates(t, x):
        return [-0.5 * x[0] * x[1], (0.5 * x[0] - 0.2) * x[1]]

    exact = integrate.solve_ivp(rates, (0, 20), [0.99, 0.01], rtol=1e-10, atol=1e-12).y[:, -1]
    g, x = graph_of(EPIDEMIC, 20)
    with pytest.warns(ep.AccuracyWarning, match="with_size"):
        last = ep.infer(g)[x.at(20)]
    assert_allclose([last.mean, last.sd], [exact, [0, 0]], atol=1e-6)
    counted = Network({"S + I -> 2 I": 0.5e-5, "I ->": 0.2}, initial=[99_000, 1000])
    (g, x), (h, z) = graph_of(EPIDEMIC.with_size(1e5), 20), graph_of(counted, 20)
    last, in_counts = (
        ep.infer(g, EP(closure="lna"))[x.at(20)],
        ep.infer(h, EP(closure="lna"))[z.at(20)],
    )
    assert_allclose([last.mean, last.sd], [exact, in_counts.sd / 1e5], rtol=1e-4)


@pytest.mark.slow
def test_a_stiff_network_is_near_its_simulation():
    network = Network(
        {"2 A -> D": "0.02 * A^2 * exp(-0.03 * t)", "D -> N": 1e5, "N -> 2 A": 0.005},
        initial=[200, 0, 0],
    )
    g, x = graph_of(network, 240)
    post, runs = ep.infer(g), network.simulate([240], runs=1500)[:, 0, [0, 2]]
    last = post[x.at(240)[[0, 2]]]
    assert_allclose((last.mean - runs.mean(0)) / runs.std(0), 0, atol=0.15)
    assert_allclose(last.sd, runs.std(0), rtol=0.08)
    assert post.diagnostics.closure == "lna"


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.floats(2, 8))
def test_stiff_transitions_are_those_of_the_matrix_exponential(seed, digits):
    rng = np.random.default_rng(seed)
    jacobian = np.triu(rng.random((3, 3)), 1) - np.diag([0.7, 10 ** (digits / 2), 10**digits])
    drift, noise = rng.normal(size=3), np.cov(rng.normal(size=(3, 5)))
    at_nodes = [np.broadcast_to(own, (1, 6, *own.shape)) for own in (drift, jacobian, noise)]
    found = stiff.propagated(at_nodes, np.zeros(1), np.ones(1), np.ones(1), np.array([[1, 0.5, 2]]))
    gain, steady = linalg.expm(jacobian), linalg.solve_continuous_lyapunov(jacobian, -noise)
    exact = gain, np.linalg.solve(jacobian, gain @ drift - drift), steady - gain @ steady @ gain.T
    for ours, theirs in zip(found, exact, strict=True):
        assert_allclose(ours[0], theirs, atol=1e-4)


@pytest.mark.slow
def test_lynx_and_hare(data):
    reactions = {
        "H -> 2 H": "alpha",
        "H + L -> L": "beta",
        "L ->": "gamma",
        "H + L -> H + 2 L": "delta",
    }
    priors = {name: stats.norm(1, 0.5) for name in ("alpha", "gamma")}
    priors |= {name: stats.norm(0.05, 0.05) for name in ("beta", "delta")}
    priors |= {name: stats.lognorm(1, scale=10) for name in ("hare0", "lynx0")}
    network = Network(reactions, dict.fromkeys(priors, 1.0), {"H": "hare0", "L": "lynx0"})
    g = ep.FactorGraph()
    x, sigma = g.process("x", 2, 0, 20), g.variable("sigma", 2, "positive")
    g.add(f.Prior(sigma, stats.lognorm(1, scale=np.exp(-1))))
    for name, prior in priors.items():
        g.add(f.Prior(g.variable(name, domain="positive"), prior))
    g.add(f.Reactions(x, network.with_parameters(**{name: g[name] for name in priors})))
    pelts = pd.read_csv(data / "timeseries/lynx_hare.csv").rename(columns=str.lower)
    g.add(f.LogNormal(x.at(np.arange(21)), pelts[["hare", "lynx"]], log_sd=sigma))
    post = ep.infer(g, ODE)
    reference = json.loads((data / "reference/lotka_volterra_lynx_hare.json").read_text())
    for name in priors:
        own = reference["posteriordb"]["summary"][name]
        assert [post[name].mean, post[name].sd] == pytest.approx(
            [own["mean"], own["sd"]], abs=0.2 * own["sd"]
        )
