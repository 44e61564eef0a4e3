"""Every solver, through one suite, on small models whose posteriors are known from a grid."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import special, stats

import epgraph as ep
from epgraph import factors as f
from epgraph import solvers as s
from tests.engine.oracle import grid_posterior
from tests.seeds import seeded

pytestmark = pytest.mark.slow

COUNTS = np.array([6, 9])
# Each solver, and how near its method should come to the exact marginals, in sds.
SOLVERS = {
    "EP": (s.EP(), 0.02),
    "ADF": (s.ADF(smooth=True), 0.05),
    "LaplaceApproximation": (s.LaplaceApproximation(), 0.25),
    "Variational": (s.Variational(), 0.05),
    "HMC": (s.HMC(1000, seeded()), 0.15),
    "BouncyParticle": (s.BouncyParticle(40_000, seed=seeded()), 0.15),
    "ParticleFilter": (s.ParticleFilter(5000, seeded()), 0.15),
    "ParticleSmoother": (s.ParticleSmoother(2000, "ffbs", seed=seeded()), 0.15),
    "MeshBP": (s.MeshBP(np.linspace(-2, 4, 150)), 0.01),
    "EPBP": (s.EPBP(100, seed=seeded()), 0.05),
    "PBP": (s.PBP(200, seed=seeded()), 0.25),
    "NBP": (s.NBP(200, seed=seeded()), 0.25),
}
WITHOUT_EVIDENCE = (s.HMC, s.BouncyParticle, s.PBP, s.NBP)


def model():
    g = ep.FactorGraph()
    x = g.variable("x", 2)
    g.add(f.Normal(x[0], 1.0, sd=1.0))
    g.add(f.LinearDynamics(x, 0.9, noise_cov=0.4))
    g.add(f.Poisson(x, COUNTS))
    return g


def log_density(x):
    prior = stats.norm(1).logpdf(x[:, 0]) + stats.norm(0.9 * x[:, 0], 0.4**0.5).logpdf(x[:, 1])
    return prior + stats.poisson(np.exp(x)).logpmf(COUNTS).sum(axis=1)


def alternating():
    """Three steps, negatively coupled, with two kinds of observation and a gap."""
    g = ep.FactorGraph()
    x = g.variable("x", 3)
    g.add(f.Normal(x[0], 0.5, sd=0.5))
    g.add(f.LinearDynamics(x, -0.6, noise_cov=0.2))
    g.add(f.Bernoulli(x, [0, np.nan, 1]))
    g.add(f.Normal(x[2], 1.0, sd=0.7))
    return g


def alternating_log_density(x):
    steps = stats.norm(-0.6 * x[:, :2], 0.2**0.5).logpdf(x[:, 1:]).sum(axis=1)
    labels = special.log_expit(-x[:, 0]) + special.log_expit(x[:, 2])
    return stats.norm([0.5, 1.0], [0.5, 0.7]).logpdf(x[:, ::2]).sum(axis=1) + steps + labels


MODELS = {"counts": (model, log_density), "alternating": (alternating, alternating_log_density)}


@functools.cache
def exact(name):
    build, log_density = MODELS[name]
    return grid_posterior(log_density, -4, 5, build()["x"].size, 50)


def contents(value, path="", seen=None):
    """Every number, string and array that can be reached from `value`, by its path."""
    seen = set() if seen is None else seen
    if sp.issparse(value):
        value = value.toarray()
    if isinstance(value, np.ndarray):
        return {path: (value.shape, value.tobytes())}
    if isinstance(value, dict):
        found, parts = {path: len(value)}, [(repr(key), part) for key, part in value.items()]
    elif isinstance(value, list | tuple):
        found, parts = {path: len(value)}, enumerate(value)
    elif type(value).__module__.startswith("epgraph"):
        if id(value) in seen:  # variables point back at their graph
            return {}
        found, parts, seen = {path: type(value)}, vars(value).items(), seen | {id(value)}
    else:
        return {path: repr(value)}
    for key, part in parts:
        found |= contents(part, f"{path}/{key}", seen)
    return found


@pytest.fixture(scope="module", params=SOLVERS)
def run(request):
    solver, within = SOLVERS[request.param]
    g = model()
    return solver, within, g, ep.infer(g, solver)


def test_no_solver_is_left_out():
    assert {name for name in s.__all__ if hasattr(getattr(s, name), "solve")} == set(SOLVERS)


@pytest.mark.parametrize("name", MODELS)
def test_it_finds_the_posterior(run, name):
    solver, within, _, post = run
    if name != "counts":
        post = ep.infer(MODELS[name][0](), solver)
    log_z, mean, cov = exact(name)
    # A single forward pass is judged where it has seen all of the data.
    rows = slice(-1, None) if isinstance(solver, s.ParticleFilter | s.ADF) else slice(None)
    sd = np.sqrt(cov.diagonal())
    assert post.converged is True
    assert np.abs((post["x"].mean - mean) / sd)[rows].max() < within
    assert np.abs(post["x"].sd / sd - 1)[rows].max() < within
    if type(solver) in WITHOUT_EVIDENCE:
        assert post.log_evidence is None
    else:
        assert abs(post.log_evidence - log_z) < within


def test_its_marginals_are_distributions(run):
    _, _, g, post = run
    marginal, points = post["x"], np.linspace(-3, 5, 801)[:, None]
    assert marginal.mean.dtype == np.float64 and marginal.var.shape == (2,)
    density = marginal.pdf(points)
    assert_allclose(density.sum(axis=0) * 0.01, 1.0, atol=0.01)
    below = (density * (points < marginal.quantile(0.3))).sum(axis=0) * 0.01
    assert_allclose(below, 0.3, atol=0.04)
    view = post[3 - 2 * g["x"][1]]
    assert (view.mean, view.sd) == pytest.approx((3 - 2 * marginal.mean[1], 2 * marginal.sd[1]))


def test_it_is_repeatable_and_leaves_the_graph_alone(run):
    solver, _, g, post = run
    before, after = contents(model()), contents(g)
    assert {path: after.get(path) for path in before} == before  # it may have cached more
    assert np.array_equal(ep.infer(g, solver)["x"].mean, post["x"].mean)
    assert post.diagnostics.seconds > 0 and post.diagnostics.backbone and "x" in repr(post)


def test_a_changed_number_deep_in_a_graph_would_show():
    g = model()
    g.factors[2] = f.Poisson(g["x"], [6, 10])
    assert repr(g) == repr(model()) and contents(g) != contents(model())


def test_it_samples(run):
    solver, _, _, post = run
    if isinstance(solver, s.ParticleFilter):
        with pytest.raises(ep.ModelError, match="ParticleSmoother"):
            post.sample(5, 0)
        return
    draws = post.sample(3000, seed=seeded(1))["x"]
    assert np.array_equal(draws, post.sample(3000, seed=seeded(1))["x"])
    assert_allclose(draws.mean(axis=0), post["x"].mean, atol=0.15 * post["x"].sd.max())


def test_it_saves_and_loads(run, tmp_path):
    post = run[3]
    post.save(tmp_path / "post.nc")
    loaded = ep.load(tmp_path / "post.nc")
    assert loaded.to_xarray().equals(post.to_xarray())
    assert_allclose(loaded["x"].quantile(0.9), post["x"].quantile(0.9))
    assert (loaded.log_evidence, loaded.converged) == (post.log_evidence, post.converged)


@pytest.mark.parametrize("name", [name for name in SOLVERS if name not in ("EP", "ADF")])
def test_it_names_a_factor_that_it_cannot_take(name):
    g = model()
    g.add(f.Shards(g["x"], f.Poisson, [COUNTS]))
    with pytest.raises(ep.ModelError, match=r"Shards#3\(x\)"):
        ep.infer(g, SOLVERS[name][0])


@pytest.mark.parametrize("name", SOLVERS)
def test_it_names_a_variable_without_factors(name):
    g = model()
    g.variable("forgotten")
    with pytest.raises(ep.ModelError, match="forgotten"):
        ep.infer(g, SOLVERS[name][0])
