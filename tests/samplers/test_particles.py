import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import epgraph as ep
from epgraph import kinetics
from epgraph.errors import AccuracyWarning
from epgraph.factors import (
    Diffusion,
    Interval,
    JointPotential,
    LinearDynamics,
    LogNormal,
    MultivariateNormal,
    NonlinearDynamics,
    Normal,
    PathLoss,
    Poisson,
    Potential,
    Reactions,
    SpikeAndSlab,
)
from epgraph.numerics.weights import resample
from epgraph.solvers import ParticleFilter, ParticleSmoother
from epgraph.solvers.smc.moves import Move
from tests.samplers.models import assert_close, condition, gaussian_chain, hidden_markov
from tests.seeds import seeded

CONSISTENT = ["genealogy", "ffbs", "ffbs-subquadratic", "two-filter", "bis", "bis-subquadratic"]


def errors(g, mean, solvers):
    return np.sqrt(np.mean([(ep.infer(g, s)["x"].mean.ravel() - mean) ** 2 for s in solvers]))


@given(st.lists(st.floats(0, 1), min_size=1, max_size=20).filter(any), st.integers(1, 50))
def test_resampling_gives_each_particle_its_share(weights, count):
    weights = np.array(weights) / sum(weights)
    copies = np.bincount(resample(weights, count, np.random.default_rng(count)), None, len(weights))
    assert np.all(np.abs(copies - count * weights) <= 1) and not copies[weights == 0].any()


@pytest.mark.parametrize("shared", [True, False])
def test_mixture_density_is_scipys(shared):
    rng = np.random.default_rng(0)
    means, points = 1e6 + rng.normal(size=(2, 5, 3))
    roots = np.tril(0.3 * rng.normal(size=(5, 3, 3)), -1) + rng.uniform(1, 2, (5, 3, 1)) * np.eye(3)
    roots[:] = roots[0] if shared else roots
    weights = rng.dirichlet(np.ones(5))
    each = [
        stats.multivariate_normal(m, r @ r.T).pdf(points) for m, r in zip(means, roots, strict=True)
    ]
    found = Move(means, roots[0] if shared else roots).log_mixture(np.log(weights), points)
    np.testing.assert_allclose(found, np.log(weights @ each), rtol=1e-9)


@pytest.mark.parametrize("proposal", ["bootstrap", "guided"])
def test_filter_matches_a_gaussian_chain(proposal):
    g, (mean, cov, evidence) = gaussian_chain()
    post = ep.infer(g, ParticleFilter(200_000, seeded(0), proposal=proposal))
    assert_close(post[g["x"][-1]], mean[-2:], np.sqrt(cov.diagonal()[-2:]), 0.03)
    assert post.log_evidence == pytest.approx(evidence, abs=0.04)
    # The first step has seen one observation only.
    y = np.random.default_rng(1).normal(size=1)
    early, spread, _ = condition(
        np.array([1.0, -1]), np.array([[1.6, 0.2], [0.2, 1.5]]), [0], y, 0.64
    )
    assert_close(post[g["x"][0]], early, np.sqrt(spread.diagonal()), 0.03)


@pytest.mark.parametrize("proposal", ["bootstrap", "guided"])
@pytest.mark.parametrize("method", CONSISTENT)
def test_smoothers_match_a_gaussian_chain(method, proposal):
    g, (mean, cov, _) = gaussian_chain()
    particles = 3000 if method in ("ffbs", "bis") else 10_000
    components = 500 if "sub" in method else None
    post = ep.infer(
        g, ParticleSmoother(particles, method, components, seeded(0), proposal=proposal)
    )
    assert_close(post["x"], mean, np.sqrt(cov.diagonal()), 0.15)
    paths = post.sample(4000, seeded(0))["x"].reshape(4000, -1)
    np.testing.assert_allclose(np.cov(paths.T), cov, atol=0.15 * cov.max())
    assert post[g["x"].sum()].var == pytest.approx(cov.sum(), rel=0.15)


@pytest.mark.filterwarnings("ignore::epgraph.errors.AccuracyWarning")
@pytest.mark.parametrize("method", ["genealogy", "ffbs", "two-filter", "bis"])
def test_error_falls_as_the_root_of_the_particles(method):
    g, (mean, _, _) = gaussian_chain(5)
    few, many = (
        errors(g, mean, [ParticleSmoother(n, method, seed=seeded(k)) for k in range(40)])
        for n in (60, 960)
    )
    assert 2.7 < few / many < 6


@pytest.mark.filterwarnings("ignore::epgraph.errors.AccuracyWarning")
@pytest.mark.parametrize("method", ["ffbs-subquadratic", "bis-subquadratic"])
def test_error_falls_with_the_components(method):
    g, (mean, _, _) = gaussian_chain(5)
    found = [
        errors(g, mean, [ParticleSmoother(3000, method, m, seeded(k)) for k in range(40)])
        for m in (4, 25, 150)
    ]
    assert found[0] > 1.4 * found[1] > 2 * found[2]


def test_bis_linear_keeps_its_bias_and_says_so():
    g, (mean, cov, _) = gaussian_chain()
    with pytest.warns(AccuracyWarning, match="not consistent"):
        post = ep.infer(g, ParticleSmoother(50_000, "bis-linear", seed=seeded(0)))
    assert 0.05 < np.max(np.abs(post["x"].mean.ravel() - mean) / np.sqrt(cov.diagonal())) < 1


@pytest.mark.parametrize("method", CONSISTENT)
def test_nonlinear_chain_matches_a_mesh(method):
    counts, squares = np.array([1, 0, 4, 2, 0, 3.0]), np.array([0.3, np.nan, 2, 1, 0, 1.5])
    g = ep.FactorGraph()
    x = g.variable("x", 6)
    g.add(Normal(x[0], 0.0, sd=1.0))
    g.add(NonlinearDynamics(x, lambda t, x: jnp.sin(2 * x) + 0.1 * t, 0.5))
    g.add(Poisson(x, counts))
    g.add(Potential(lambda x, y: -0.5 * (x**2 - y) ** 2, x, data=(squares,)))
    mesh = np.linspace(-5, 5, 400)
    likelihoods = stats.poisson.pmf(counts[:, None], np.exp(mesh))
    likelihoods *= np.exp(np.nan_to_num(-0.5 * (mesh**2 - squares[:, None]) ** 2))
    mean, sd, evidence = hidden_markov(
        mesh,
        stats.norm.pdf(mesh),
        lambda t: stats.norm.pdf(mesh, np.sin(2 * mesh)[:, None] + 0.1 * t, 0.5**0.5),
        likelihoods,
    )
    particles = 3000 if method in ("ffbs", "bis") else 10_000
    post = ep.infer(g, ParticleSmoother(particles, method, seed=seeded(0), proposal="guided"))
    assert_close(post["x"], mean, sd, 0.12)
    assert post.log_evidence == pytest.approx(evidence, abs=0.12)


def test_joint_potentials_weigh_as_the_same_normals_do():
    def fit(observe):
        g = ep.FactorGraph()
        x = g.variable("x", (4, 2))
        g.add(Normal(x[0], 0.0, sd=1.0))
        g.add(LinearDynamics(x, 0.9, noise_cov=0.5))
        for t in (3, 1):
            g.add(observe(x[t] + 1, np.array([t, 1.0])))
        return ep.infer(g, ParticleFilter(500, 0))

    def unit_normal(v, y):
        return -0.5 * jnp.sum((v - y) ** 2) - np.log(2 * np.pi)

    joint = fit(lambda view, y: JointPotential(unit_normal, view, data=(y,)))
    plain = fit(lambda view, y: Normal(view, y, sd=1.0))
    np.testing.assert_allclose(joint["x"].mean, plain["x"].mean)
    assert joint.log_evidence == pytest.approx(plain.log_evidence)


def test_singular_noise_needs_the_genealogy():
    g, (mean, cov, evidence) = gaussian_chain(noise=np.ones((2, 2)), first=np.ones((2, 2)))
    post = ep.infer(g, ParticleSmoother(50_000, "genealogy", seed=seeded(0), proposal="guided"))
    assert_close(post["x"], mean, np.sqrt(cov.diagonal()), 0.08)
    assert post.log_evidence == pytest.approx(evidence, abs=0.06)
    with pytest.raises(ep.ModelError, match=r"LinearDynamics#1.*singular.*genealogy"):
        ep.infer(g, ParticleSmoother(100, "ffbs"))


def ornstein_uhlenbeck():
    g = ep.FactorGraph()
    x = g.process("x", 1, 0.0, 2.0)
    g.add(Diffusion(x, lambda t, x: -x, 2.0))
    g.add(Normal(x.at(0.0), 0.0, sd=1.0))
    return g, x


@pytest.mark.slow
def test_diffusion_with_a_path_loss_matches_its_gaussian_process(tmp_path):
    g, x = ornstein_uhlenbeck()
    g.add(Normal(x.at([0.5, 0.25]), [[1.0], [0.5]], sd=0.5))
    g.add(PathLoss(x.during(1.0, 2.0), lambda t, x: (x[0] + 1) ** 2))
    # The loss is a continuum of observations of −1, of total precision 2.
    times = np.concatenate([[0.5, 0.25], 1 + (np.arange(200) + 0.5) / 200, [0.0, 0.75, 1.5]])
    prior = np.exp(-np.abs(times - times[:, None]))
    y, variances = np.array([1, 0.5, *[-1.0] * 200]), np.array([0.25, 0.25, *[100.0] * 200])
    mean, cov, _ = condition(np.zeros(205), prior, np.arange(202), y, variances)
    post = ep.infer(g, ParticleSmoother(6000, "ffbs", seed=seeded(0), step=0.05))
    assert_close(post[x.at(times[-3:])], mean[-3:], np.sqrt(cov.diagonal()[-3:]), 0.12)
    post.save(tmp_path / "paths.nc")
    again = ep.load(tmp_path / "paths.nc")
    np.testing.assert_array_equal(again[x.at(0.75)].mean, post[x.at(0.75)].mean)


@pytest.mark.slow
def test_reactions_match_the_exact_jump_process(data):
    seen = pd.read_csv(data / "lotka_volterra" / "lv_observations.csv").to_numpy()
    exact = pd.read_csv(data / "lotka_volterra" / "lv_exact.csv")
    rates = {"-> X": 5, "X -> 2 X": 0.3, "X + Y -> 2 Y": 0.004, "Y ->": 0.6}
    g = ep.FactorGraph()
    x = g.process("x", 2, 0, 40)
    g.add(Reactions(x, kinetics.Network(rates)))
    g.add(MultivariateNormal(x.at(0), [120, 50], 100 * np.eye(2)))
    g.add(LogNormal(x.at(seen[:, 0]), seen[:, 1:], 750))
    post = ep.infer(g, ParticleSmoother(4000, "ffbs-subquadratic", 400, seeded(0), step=0.25))
    mean, sd = (exact.filter(like=name).to_numpy().ravel() for name in ("mean", "sd"))
    assert_close(post[x.at(exact["time"].to_numpy())], mean, sd, 0.3)
    filtered = ep.infer(g, ParticleFilter(20_000, seeded(0), step=0.25))
    assert filtered.log_evidence == pytest.approx(-197.146, abs=0.3)


def test_same_seed_same_result_also_after_loading(tmp_path):
    g, _ = gaussian_chain()
    first, second, other = (ep.infer(g, ParticleSmoother(300, "bis", seed=s)) for s in (3, 3, 4))
    second.save(tmp_path / "chain.nc")
    loaded = ep.load(tmp_path / "chain.nc")
    np.testing.assert_array_equal(first["x"].quantile(0.3), loaded["x"].quantile(0.3))
    np.testing.assert_array_equal(first.sample(5, 0)["x"], loaded.sample(5, 0)["x"])
    assert not np.array_equal(first["x"].mean, other["x"].mean)


def walk():
    g = ep.FactorGraph()
    x = g.variable("x", 5)
    g.add(Normal(x[0], 0.0, sd=1.0))
    g.add(LinearDynamics(x, 1.0, noise_cov=1.0))
    return g, x


def test_collapse_is_reported_and_guiding_cures_it():
    g, x = walk()
    g.add(Normal(x[3], 1.0, sd=1e-4))
    with pytest.warns(AccuracyWarning, match=r"collapsed.*step 3.*Normal#2.*guided"):
        assert not ep.infer(g, ParticleFilter(1000, seeded(0))).converged
    assert ep.infer(g, ParticleFilter(1000, seeded(0), proposal="guided")).converged
    g.add(Interval(x[2], low=100))
    with pytest.raises(ep.InferenceError, match=r"zero weight at step 2 \(Interval#3"):
        ep.infer(g, ParticleFilter(1000, 0))


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda g, x: Poisson(x[1] - x[3], 2), r"Poisson#2.*different steps.*EP or HMC"),
        (lambda g, x: Normal(x[1], x[3], 1.0), r"Normal#2.*different steps"),
        (lambda g, x: Poisson(x + g.variable("b"), 2), r"Gaussian prior on 'b'.*EP or HMC"),
        (lambda g, x: Poisson(g.variable("b", domain="unit"), 2), r"Poisson#2.*'b' is not real"),
        (lambda g, x: SpikeAndSlab(x[1], 0.5, 1.0), r"SpikeAndSlab#2.*no log_density.*Use EP$"),
        (lambda g, x: MultivariateNormal(x[2:4], [0, 0], np.ones((2, 2))), r"Normal#2.*steps"),
        (lambda g, x: LinearDynamics(g.variable("z", 4), 1.0, 1.0), r"5 steps.*#2.* has 4"),
        (lambda g, x: LinearDynamics(x, 1.0, 1.0), r"LinearDynamics#2.*exactly once"),
    ],
)
def test_other_graphs_are_refused_by_name(extra, message):
    g, x = walk()
    g.add(extra(g, x))
    with pytest.raises(ep.ModelError, match=message):
        ep.infer(g, ParticleFilter(10, 0))


def test_bad_settings_are_refused():
    g, x = walk()
    with pytest.raises(ep.ModelError, match="two-filter"):
        ParticleSmoother(10, "forward")
    with pytest.raises(ep.ModelError, match="components"):
        ParticleSmoother(10, "ffbs", components=3)
    with pytest.raises(ep.ModelError, match="particles"):
        ParticleFilter(0)
    with pytest.raises(ep.ModelError, match="GB"):
        ep.infer(g, ParticleFilter(10**12))
    with pytest.raises(ep.ModelError, match="ParticleSmoother"):
        ep.infer(g, ParticleFilter(100))[x[1] - x[0]].sd  # noqa: B018
    bare = ep.FactorGraph()
    bare.add(LinearDynamics(bare.variable("x", 5), 1.0, noise_cov=1.0))
    with pytest.raises(ep.ModelError, match="Gaussian prior"):
        ep.infer(bare, ParticleFilter(10))
