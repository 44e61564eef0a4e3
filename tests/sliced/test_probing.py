"""Restricted messages say when their sds are poor, judged by dense algebra."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse

import epgraph as ep
from benchmarks.checked_dynamic import field
from epgraph import lgcp
from epgraph.factors import LinearDynamics, Normal
from epgraph.solvers import EP
from tests.seeds import seeded

pytestmark = pytest.mark.filterwarnings("error::epgraph.errors.AccuracyWarning")
TOO_SMALL = (5, 5), 16, 0.99, 0.12, 0.0, 0.15, 3.0
TOO_LARGE = (24,), 20, 0.97, 0.0, 4.0, 0.2, 1.0


def worst(sd, exact):
    ratios = np.ravel(sd / exact)
    return ratios[np.abs(ratios - 1).argmax()]


@pytest.mark.parametrize(("model", "sign"), [(TOO_SMALL, -1), (TOO_LARGE, 1)])
def test_poor_sds_are_measured_and_each_remedy_mends_them(model, sign):
    g, solver, truth = field("diag", *model)
    with pytest.warns(ep.AccuracyWarning, match="diag messages.*'x'.*chordal.*full.*sample"):
        post = ep.infer(g, solver)
    exact = truth["x"][1]
    error = sign * (worst(post["x"].sd, exact) - 1)
    assert error > 0.25
    assert 0.7 * error < sign * (post.diagnostics.sd_ratio - 1) < error + 0.02
    with ep.errors.quietly():  # close to the limit, it may advise full messages in turn
        assert abs(worst(ep.infer(g, EP(messages="chordal"))["x"].sd, exact) - 1) < 0.25
    assert ep.infer(g, EP(messages="full"))["x"].sd == pytest.approx(exact)
    assert abs(worst(post.sample(400, seed=seeded())["x"].std(axis=0), exact) - 1) < 0.25


def test_time_blocks_are_probed_across_their_boundaries():
    g, _, truth = field("diag", *TOO_SMALL)
    with ThreadPoolExecutor(3) as pool, pytest.warns(ep.AccuracyWarning, match="diag messages"):
        post = ep.infer(g, EP(messages="diag", executor=pool))
    assert post.diagnostics.sd_ratio == pytest.approx(worst(post["x"].sd, truth["x"][1]), abs=0.05)


@pytest.mark.parametrize("noise", [1.0, 0.01])
def test_a_wide_field_shares_its_solves(noise):
    """On a ring with data everywhere, each Fourier mode is a chain of its own."""
    steps, n, shift = 12, 1024, sparse.csr_array(np.roll(np.eye(1024), 1, axis=1))
    g = ep.FactorGraph()
    x = g.variable("x", (steps, n))
    g.add(Normal(x[0], 0.0, sd=1.0))
    g.add(LinearDynamics(x, 0.7 * sparse.eye_array(n) + 0.145 * (shift + shift.T), noise))
    g.add(Normal(x, 0.0, sd=2.0))
    gains = 0.7 + 0.29 * np.cos(2 * np.pi * np.arange(n) / n)
    residuals = (np.eye(steps) - gains[:, None, None] * np.eye(steps, k=-1))[:, 1:]
    precisions = residuals.mT @ residuals / noise + np.diag(0.25 + (np.arange(steps) == 0))
    exact = np.sqrt(np.linalg.inv(precisions).mean(axis=0).diagonal())[:, None]
    with ep.errors.quietly() as heard:
        post = ep.infer(g, EP(messages="diag"))
    ratio = worst(post["x"].sd, exact)
    assert post.diagnostics.sd_ratio == pytest.approx(ratio, abs=0.03)
    assert bool(heard) == (abs(ratio - 1) > 0.25) == (noise < 1)


def test_a_point_process_warns_of_its_last_fit_alone(monkeypatch):
    monkeypatch.setattr("epgraph.backbones.sliced.probing._DOUBTFUL", -1.0)
    rng, square = np.random.default_rng(0), (0, 0, 1, 1)
    xy, times = rng.beta(2, 4, (200, 2)), 3 * rng.random(200)
    coarse, fine = lgcp.Grid(square, 3), lgcp.Grid(square, 4)
    with pytest.warns(ep.AccuracyWarning) as caught:
        fit = lgcp.fit(xy, fine, times=times, step=1, solver=EP(messages="diag"), learn_on=coarse)
    assert [str(warning.message) for warning in caught] == fit.posterior.warnings
    assert sum("diag messages" in text for text in fit.posterior.warnings) == 1
