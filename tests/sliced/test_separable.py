"""Separable messages, against dense algebra on the whole field."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse, stats

import epgraph as ep
from benchmarks.simulated_fields import simulated
from epgraph import lgcp
from epgraph.backbones.sliced.choice import structured
from epgraph.backbones.sliced.model import SlicedModel
from epgraph.backbones.sliced.separable import time_modes
from epgraph.errors import AccuracyWarning, ModelError
from epgraph.factors import GMRF, Binomial, LinearDynamics, Normal, Poisson, StudentT
from epgraph.solvers import ADF, EP, Filter, one_step_ahead
from epgraph.structure.parts import Parts

SEPARABLE, DENSE = EP(messages="separable", tol=1e-4), EP(backbone="dense", tol=1e-4)
MESH = lgcp.Mesh((0, 0, 1, 1), 40)
STEPS = 10


def field(g, rho=0.85, times=None, level=0.0, Q=None):
    Q = MESH.matern(1.5, 0.5) if Q is None else Q
    x = g.variable("x", (STEPS, Q.shape[0]))
    g.add(GMRF(x[0], Q, level))
    drive = np.full((STEPS - 1, Q.shape[0]), (1 - rho) * level) if level else None
    g.add(LinearDynamics(x, rho, noise_precision=Q / (1 - rho**2), times=times, inputs=drive))
    return x


def between_nodes(x, rng, each=12):
    places = [MESH.basis(rng.random((each, 2))) for _ in range(STEPS)]
    return sparse.block_diag(places, format="csr") @ x.ravel()


def model(kind):
    g, rng = ep.FactorGraph(), np.random.default_rng(1)
    times = np.cumsum(rng.exponential(1.0, STEPS) + 0.1) if kind == "uneven" else None
    x = field(g, times=times, level=0.7 * (kind == "level"))
    counts = rng.poisson(np.exp(MESH.sample_matern(1.0, 0.5, seed=2)), x.shape)
    if kind == "readings":
        g.add(Normal(between_nodes(x, rng), rng.normal(size=12 * STEPS), sd=0.5))
    elif kind == "stations":
        at = x @ MESH.basis(rng.random((9, 2))).T
        g.add(Binomial(at, rng.binomial(10, 0.4, at.shape), 10))
    elif kind == "heavy tails":
        g.add(StudentT(x, rng.standard_t(4, x.shape), 4.0, 1.5))
    elif kind in ("effects", "lasting"):
        effects = g.variable("effects", 2)
        g.add(Normal(effects, 0.0, sd=3.0))
        view = x + effects[0] + rng.normal(size=x.shape) * effects[1]
        if kind == "lasting":
            view = view + (u := g.variable("u", MESH.size))
            g.add(GMRF(u, MESH.matern(1.0, 0.3)))
        g.add(Poisson(view, counts))
    else:
        g.add(Poisson(x, counts))
    return g


KINDS = ["counts", "level", "uneven", "readings", "stations", "heavy tails", "effects", "lasting"]


@pytest.fixture(scope="module", params=KINDS)
def fits(request):
    g = model(request.param)
    return g, ep.infer(g, SEPARABLE), ep.infer(g, DENSE)


def assert_close(ours, exact):
    """The bounds that the manual states."""
    assert np.sqrt(np.mean(((ours.mean - exact.mean) / exact.sd) ** 2)) < 0.05
    assert np.quantile(np.abs(ours.sd / exact.sd - 1), 0.95) < 0.1


def test_marginals_and_evidence_are_those_of_the_whole_gaussian(fits):
    g, ours, exact = fits
    assert ours.converged and ours.diagnostics.messages == "separable"
    for name in g.variables:
        assert_close(ours[name], exact[name])
    error = ours.diagnostics.evidence_error
    assert error < 1 and abs(ours.log_evidence - exact.log_evidence) < 4 * error + 0.1
    worst = np.abs(ours["x"].sd / exact["x"].sd - 1).max()
    assert 0 < abs(ours.diagnostics.sd_ratio - 1) < 0.18 and worst < 0.25


def test_views_within_and_across_slices(fits):
    g, ours, exact = fits
    x = g["x"] + g.variables.get("u", 0.0)
    for view in x[3] @ MESH.basis(MESH.points[:20] * 0.9 + 0.05).T, (x[4] - x[3])[:20]:
        assert_close(ours[view], exact[view])
    far = (x[8] - g["x"][1])[:4]
    np.testing.assert_allclose(ours[far].cov, exact[far].cov, atol=0.03 * exact[far].var.max())


def test_draws_have_the_exact_spread(fits):
    g, ours, exact = fits
    draws = ours.sample(1500, seed=0)
    for name in g.variables:
        z = (draws[name] - exact[name].mean) / exact[name].sd
        assert np.abs(z.mean(axis=0)).max() < 0.2 and np.abs(z.std(axis=0) - 1).max() < 0.1


def test_it_is_saved_pickled_and_resumed(fits, tmp_path):
    g, ours, _ = fits
    ours.save(tmp_path / "fit.nc")
    loaded, view = ep.load(tmp_path / "fit.nc"), g["x"][2:4].sum(axis=0)
    for copy in loaded.belief, pickle.loads(pickle.dumps(ours.belief)):
        for asked in (*g.variables.values(), view[:3]):
            np.testing.assert_allclose(copy.marginal(asked).sd, ours[asked].sd, rtol=1e-6)
    assert ep.infer(g, SEPARABLE, start=loaded).diagnostics.sweeps <= 2


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(-0.9, 1.05), st.floats(0.05, 20), st.integers(0, 99), st.booleans())
def test_one_station_is_exact_whatever_the_decay_and_first_slice(rho, first, seed, on_a_node):
    g, rng, Q = ep.FactorGraph(), np.random.default_rng(seed), MESH.matern(1.0, 0.4)
    x = g.variable("x", (6, MESH.size))
    g.add(GMRF(x[0], Q / first))
    g.add(LinearDynamics(x, rho, noise_precision=Q))
    station = np.eye(MESH.size)[7] if on_a_node else MESH.basis(rng.random((1, 2))).toarray()[0]
    g.add(Normal(x @ station, rng.normal(size=6), sd=rng.uniform(0.1, 2, 6)))
    ours, exact = ep.infer(g, SEPARABLE), ep.infer(g, DENSE)
    np.testing.assert_allclose(ours["x"].mean, exact["x"].mean, atol=1e-7)
    np.testing.assert_allclose(ours["x"].sd, exact["x"].sd, rtol=1e-4)


def test_independent_nodes_with_a_lasting_part_and_steady_readings_are_exact():
    g, rng = ep.FactorGraph(), np.random.default_rng(0)
    x, u = field(g, rho=0.0, Q=sparse.diags_array(rng.uniform(0.5, 2, 5))), g.variable("u", 5)
    g.add(Normal(u, 0.0, sd=2.0))
    g.add(Normal(x + u, rng.normal(size=x.shape), sd=0.7))
    ours, exact = ep.infer(g, SEPARABLE), ep.infer(g, DENSE)
    for view in x, u, x + u:
        np.testing.assert_allclose(ours[view].mean, exact[view].mean, atol=1e-7)
        np.testing.assert_allclose(ours[view].sd, exact[view].sd, rtol=1e-6)
    assert ours.log_evidence == pytest.approx(exact.log_evidence, abs=1e-6)


@pytest.mark.parametrize("kind", ["counts", "lasting"])
def test_cosines_stand_in_for_the_modes_of_a_long_record(kind, monkeypatch):
    expected = ep.infer(g := model(kind), SEPARABLE)
    monkeypatch.setattr(time_modes, "_MOST_EIGENVECTORS", 4)
    ours = ep.infer(g, SEPARABLE)
    np.testing.assert_allclose(ours["x"].mean, expected["x"].mean, atol=1e-3)
    assert abs(ours.log_evidence - expected.log_evidence) < 5 * ours.diagnostics.evidence_error


def test_unequal_steps_are_a_field_seen_now_and_then():
    times, y = np.array([0.0, 0.5, 3.0, 3.1, 7.0]), np.array([0.3, -1.0, 0.4, 0.6, 2.0])
    g = ep.FactorGraph()
    x = g.variable("x", 5)
    g.add(Normal(x[0], 0.0, sd=2.0))
    dynamics = g.add(LinearDynamics(x, 0.8, noise_cov=4 * (1 - 0.8**2), times=times))
    g.add(Normal(x, y, sd=0.5))
    cov = 4 * 0.8 ** np.abs(times - times[:, None])
    for post in ep.infer(g), ep.infer(g, SEPARABLE):
        np.testing.assert_allclose(post[x].mean, cov @ linalg.solve(cov + 0.25 * np.eye(5), y))
    evidence = stats.multivariate_normal(cov=cov + 0.25 * np.eye(5)).logpdf(y)
    assert ep.infer(g).log_evidence == pytest.approx(evidence)
    density = stats.multivariate_normal(cov=cov).logpdf(y) - stats.norm(0, 2).logpdf(y[0])
    assert dynamics.log_density(y).sum() == pytest.approx(density)
    for solver in EP(messages="chordal"), ADF():
        with pytest.raises(ModelError, match="unequal length"):
            ep.infer(g, solver)


@pytest.mark.parametrize(
    ("A", "times", "said"),
    [
        (0.5, [0, 1], "times has shape"),
        (0.5, [0, 2, 2], "row 2 is 2, after 2"),
        (-0.5, [0, 1, 2], "one positive number"),
        ([0.5, 0.6], [0, 1, 2], "one positive number"),
    ],
)
def test_bad_times_are_named(A, times, said):
    with pytest.raises(ModelError, match=said):
        LinearDynamics(ep.FactorGraph().variable("x", (3, 2)), A, noise_cov=1.0, times=times)


def test_what_is_not_separable_is_named():
    for A, first, said in (
        (MESH.diffusion(0.001), MESH.matern(1, 0.3), "not one number"),
        (0.9, sparse.eye_array(MESH.size), r"'x\[0\]' is no multiple"),
    ):
        g = ep.FactorGraph()
        x = g.variable("x", (3, MESH.size))
        g.add(GMRF(x[0], first))
        g.add(LinearDynamics(x, A, noise_precision=MESH.matern(1, 0.3)))
        with pytest.raises(ModelError, match=said):
            ep.infer(g, SEPARABLE)


@pytest.mark.parametrize("kind", ["level", "effects", "stations"])
def test_filters_and_forecasts_follow_full_messages(kind):
    g, full = model(kind), EP(messages="full")
    ours, exact = one_step_ahead(g, SEPARABLE), one_step_ahead(g, full)
    assert np.sqrt(np.mean((ours.mean - exact.mean) ** 2 / exact.var)) < 0.1
    assert np.quantile(np.abs(np.sqrt(ours.var / exact.var) - 1), 0.95) < 0.1
    ahead = [Filter(g, solver=solver).forecast(3)["x"] for solver in (SEPARABLE, full)]
    assert_close(*ahead)
    smoothed = ep.infer(g, ADF(smooth=True, messages="separable"))
    assert_close(smoothed["x"], ep.infer(g, DENSE)["x"])


@pytest.mark.parametrize(
    ("kind", "blocks"), [("level", 2), ("effects", 3), ("stations", 2), ("uneven", 4)]
)
def test_time_blocks_reach_the_answer_of_one_process(kind, blocks):
    g = model(kind)
    with ThreadPoolExecutor(blocks) as executor:
        ours = ep.infer(g, EP(messages="separable", executor=executor))
    exact = ep.infer(g, DENSE)
    assert ours.converged and ours.diagnostics.blocks == blocks
    for name in g.variables:
        assert_close(ours[name], exact[name])
    assert abs(ours.log_evidence - exact.log_evidence) < 4 * ours.diagnostics.evidence_error + 1


def test_a_lasting_field_is_not_split_among_workers():
    with ThreadPoolExecutor(2) as executor, pytest.raises(ModelError, match="'u' lasts"):
        ep.infer(model("lasting"), EP(messages="separable", executor=executor))


@pytest.mark.parametrize(
    ("side", "steps", "scalar", "taken"),
    [
        (10, 5, True, "full"),
        (25, 6, True, "chordal"),
        (40, 30, True, "separable"),
        (70, 99, False, "chordal"),
    ],
)
def test_auto_never_takes_diagonal_messages_under_correlated_noise(side, steps, scalar, taken):
    g, grid = ep.FactorGraph(), lgcp.Grid((0, 0, 1, 1), side)
    x, Q = g.variable("x", (steps, grid.size)), grid.matern(1.0, 0.2)
    g.add(GMRF(x[0], Q))
    g.add(LinearDynamics(x, 0.9 if scalar else grid.diffusion(1e-6), noise_precision=Q))
    assert structured(SlicedModel.of(Parts.of(g)), "auto")[1] == taken


def test_sds_that_are_poor_are_warned_of():
    """Precise readings at new places in every step, of a field that forgets slowly."""
    g, rng, mesh = ep.FactorGraph(), np.random.default_rng(0), lgcp.Mesh((0, 0, 1, 1), 120)
    x = field(g, rho=0.97, Q=mesh.matern(1.5, 0.3))
    places = sparse.block_diag([mesh.basis(rng.random((40, 2))) for _ in range(STEPS)], "csr")
    g.add(Normal(places @ x.ravel(), 0.0, sd=0.1))
    with pytest.warns(AccuracyWarning, match="separable messages .* times the exact ones"):
        ours = ep.infer(g, SEPARABLE)
    worst = np.abs(ours[x].sd / ep.infer(g, EP(messages="full"))[x].sd - 1).max()
    assert 0.18 < abs(ours.diagnostics.sd_ratio - 1) < worst + 0.02


@pytest.mark.parametrize("messages", ["separable", "chordal"])
def test_counts_from_none_to_many_thousands_converge(messages):
    data = simulated(10, 12, 8, 0.5, 2, 100)
    rho, Q = np.exp(-1 / 2), data.space.matern(8, 0.5)
    noises = {"noise_precision": Q / (1 - rho**2), "initial_precision": Q, "start": 0, "end": 12}
    g = lgcp.dynamic(data.xy, data.times, data.space, 1, rho, mean=data.truth["mean"], **noises)
    assert g.counts.max() > 1e4 and g.counts.min() == 0
    ours, exact = (ep.infer(g, EP(messages=m))["log_intensity"] for m in (messages, "full"))
    assert_close(ours, exact)
