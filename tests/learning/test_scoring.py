"""Learning by a sampled gradient, against the exact evidence of the whole Gaussian."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse, stats

import epgraph as ep
from benchmarks.simulated_fields import decaying
from epgraph import lgcp
from epgraph.errors import ConvergenceWarning
from epgraph.factors import GMRF, LinearDynamics, NegativeBinomial, Normal, Poisson
from epgraph.solvers import EP

GRID, STEPS = lgcp.Grid((0, 0, 1, 1), 7), 14
SEPARABLE, EXACT = EP(messages="separable"), EP(backbone="sparse")
RNG = np.random.default_rng(3)
TRUTH = decaying(GRID, STEPS, 0.6, 0.5, 4.0, RNG)
LASTING = GRID.sample_matern(0.8, 0.35, seed=4)
PLACES = sparse.csr_array(np.eye(GRID.size)[RNG.permutation(GRID.size)[:30]])
DATA = {
    "counts": RNG.poisson(2 * np.exp(TRUTH)),
    "readings": RNG.normal(TRUTH @ PLACES.T + 1.0, 0.4),
    "dispersed": RNG.poisson(8 * np.exp(TRUTH) * RNG.gamma(4, 1 / 4, TRUTH.shape)),
    "lasting": RNG.poisson(4 * np.exp(TRUTH + LASTING)),
}
START = {"variance": 1.0, "range": 0.3, "timescale": 2.0}
MORE = {
    "counts": {},
    "readings": {"noise": 1.0, "level": 0.0},
    "dispersed": {"dispersion": 2.0},
    "lasting": {"lasting": 0.3},
}


def builder(kind):
    def build(variance, range, timescale, level=0.0, **more):
        g, rho, Q = ep.FactorGraph(), np.exp(-1 / timescale), GRID.matern(variance, range)
        x, y = g.variable("x", TRUTH.shape), DATA[kind]
        g.add(GMRF(x[0], Q, level))
        drive = np.full(x[1:].shape, (1 - rho) * level)
        g.add(LinearDynamics(x, rho, noise_precision=Q / (1 - rho**2), inputs=drive))
        if kind == "readings":
            g.add(Normal(x @ PLACES.T, y, sd=more["noise"]))
        elif kind == "dispersed":
            g.add(NegativeBinomial(x, y, more["dispersion"], 8.0))
        elif kind == "lasting":
            g.add(GMRF(u := g.variable("u", GRID.size), GRID.matern(more["lasting"], 0.35)))
            g.add(Poisson(x + u, y, 4.0))
        else:
            g.add(Normal(mean := g.variable("mean"), 0.0, sd=5.0))
            g.add(Poisson(x + mean, y))
        return g

    return build


def learned(kind, solver, start=None, **options):
    start = start or START | MORE[kind]
    return ep.learn(builder(kind), start, start.keys() - {"level"}, solver=solver, **options)


def assert_same(fit, exact):
    """With 25 draws their noise is a fifth of a standard error."""
    assert fit.converged and fit.posterior.diagnostics.gradient_draws == 25
    for name, value in exact.parameters.items():
        assert abs(fit.parameters[name] - value) < 0.7 * exact.sd[name], name
        relative = (
            f.sd[name] / (f.parameters[name] if name in f.positive else 1) for f in (fit, exact)
        )
        assert np.divide(*relative) == pytest.approx(1.0, abs=0.2), name


@pytest.mark.parametrize("kind", DATA)
def test_estimates_and_standard_errors_are_those_of_the_exact_evidence(kind):
    fit = learned(kind, SEPARABLE)
    assert_same(fit, learned(kind, EXACT, fit.parameters))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "blocks"), [("counts", 4), ("dispersed", 2)])
def test_time_blocks_learn_what_one_process_does_from_the_same_draws(kind, blocks):
    alone = learned(kind, SEPARABLE)
    with ThreadPoolExecutor(blocks) as executor:
        fit = learned(kind, EP(messages="separable", executor=executor))
    assert fit.converged and fit.posterior.diagnostics.blocks == blocks
    for name, value in alone.parameters.items():
        assert abs(fit.parameters[name] - value) < 0.5 * alone.sd[name], name
        assert fit.sd[name] == pytest.approx(alone.sd[name], rel=0.2), name


def test_a_bound_of_the_prior_is_found_and_named():
    with pytest.warns(ConvergenceWarning, match="'timescale' ran to a bound"):
        fit = learned("counts", SEPARABLE, priors={"timescale": stats.uniform(0.5, 1.7)})
    assert fit.parameters["timescale"] == pytest.approx(2.2, rel=0.02)
    assert fit.unidentified == ("timescale",)


def test_a_parameter_that_changes_nothing_is_unidentified():
    with pytest.warns(ConvergenceWarning, match="cannot identify 'idle'"):
        fit = learned("counts", SEPARABLE, START | {"idle": 1.0})
    assert fit.unidentified == ("idle",) and np.isfinite(fit.sd["range"])
