"""HMC with the discrete variables summed out, and the solvers that refuse such graphs."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import epgraph as ep
from epgraph import solvers
from epgraph.errors import AccuracyWarning
from epgraph.factors import (
    Categorical,
    Gate,
    MultivariateNormal,
    Normal,
    Poisson,
    Table,
    Wishart,
)
from epgraph.solvers import HMC
from tests.mixtures.enumerated import Y, exact, exact_loo, model
from tests.seeds import generator, seeded

DRAWS = 2000
norm = stats.norm.logpdf


def tree():
    """Edges in both directions, a forbidden pair, and labels of two sizes."""
    g, y = ep.FactorGraph(), np.array([0.3, np.nan, 2.0, -1.0, 1.0])
    x, z, k = g.variable("x", 3), g.variable("z", 5, domain=2), g.variable("k", domain=3)
    first, second = [0, 2, 1, 4], [1, 1, 3, 3]
    table, link = np.array([[0.2, -np.inf], [0.5, 1.0]]), np.sin(np.arange(6.0)).reshape(3, 2)
    g.add(Table(table, z[first], z[second]))
    g.add(Table(link * x[2], k, z[2]))
    g.add(Normal(x[:2][z], y, sd=np.exp(x[2])))

    def log_joint(x, *states):
        z, k = np.array(states[:5]), states[5]
        data = np.nansum(norm(y, x[z], np.exp(x[2])))
        return table[z[first], z[second]].sum() + link[k, z[2]] * x[2] + data

    return g, log_joint, [2] * 5 + [3]


def gates():
    """A gate for each entry, and a pair for a whole model, which holds a correlated prior."""
    g, y, cov = ep.FactorGraph(), np.array([0.3, 4.0, np.nan]), np.array([[2.0, 1.0], [1.0, 2.0]])
    x, z, k = g.variable("x", 3), g.variable("z", 3, domain=2), g.variable("k", domain=2)
    g.add(Categorical(z, [0.8, 0.2]))
    g.add(Gate(z, 0, Normal(x[0], y, sd=1.0)))
    g.add(Gate(z, 1, Normal(x[1], y, sd=3.0)))
    g.add(Gate(k, 0, Normal(x[1:], 1.0, sd=1.0)))
    g.add(Gate(k, 1, MultivariateNormal(x[1:], 0.0, cov * np.exp(x[0]))))

    def log_joint(x, *states):
        z, k = np.array(states[:3]), states[3]
        wide = stats.multivariate_normal.logpdf(x[1:], cov=cov * np.exp(x[0]))
        data = np.nansum(norm(y, x[z], 1 + 2 * z)) + np.log([0.8, 0.2])[z].sum()
        return data + (wide if k else norm(x[1:], 1).sum())

    return g, log_joint, [2] * 4


def two_change_points():
    g, y, steps = ep.FactorGraph(), np.array([1, 0, 5, np.nan, 7, 2]), np.arange(6)
    x, t = g.variable("x", 3), g.variable("t", 2, domain=6)
    g.add(Poisson(np.where(steps < t[0], x[0], np.where(steps < t[1], x[1], x[2])), y))

    def log_joint(x, a, b):
        rates = np.exp(np.where(steps < a, x[0], np.where(steps < b, x[1], x[2])))
        return np.nansum(stats.poisson.logpmf(y, rates))

    return g, log_joint, [6, 6]


@pytest.mark.parametrize(
    "case", [tree, *(pytest.param(c, marks=pytest.mark.slow) for c in (gates, two_change_points))]
)
def test_the_density_and_its_gradient_are_those_of_an_enumeration(case):
    g, log_joint, states = case()
    g.add(Normal(g["x"], 0.0, sd=2.0))

    def expected(x):
        logs = [log_joint(x, *own) for own in itertools.product(*map(range, states))]
        return special.logsumexp(logs) + norm(x, 0, 2).sum()

    x = generator().normal(size=3)
    value, gradient = ep.joint_density(g).value_and_gradient(x)
    assert value == pytest.approx(expected(x), abs=1e-10)
    slopes = [(expected(x + step) - expected(x - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    assert_allclose(gradient, slopes, rtol=1e-6, atol=1e-7)


@pytest.mark.slow
def test_rows_with_chosen_matrices_have_scipys_density():
    g, y = ep.FactorGraph(), generator().normal(size=(5, 2))
    mu, L = g.variable("mu", (2, 2)), g.variable("L", (2, 2, 2), "covariance")
    z = g.variable("z", 5, domain=2)
    g.add(Normal(mu, 0.0, sd=2.0))
    g.add(Wishart(L, 4, 0.5))
    before = ep.joint_density(_without_labels())
    g.add(Categorical(z, [0.3, 0.7]))
    g.add(MultivariateNormal(mu[z], y, precision=L[z]))
    density, u = ep.joint_density(g), 0.5 * generator(1).normal(size=10)
    at = density.constrain(u)
    each = [
        stats.multivariate_normal.pdf(y, m, np.linalg.inv(precision))
        for m, precision in zip(at["mu"], at["L"], strict=True)
    ]
    gain = density.value_and_gradient(u)[0] - before.value_and_gradient(u)[0]
    assert gain == pytest.approx(np.log([0.3, 0.7] @ np.array(each)).sum(), abs=1e-9)


def _without_labels():
    g = ep.FactorGraph()
    g.add(Normal(g.variable("mu", (2, 2)), 0.0, sd=2.0))
    g.add(Wishart(g.variable("L", (2, 2, 2), "covariance"), 4, 0.5))
    return g


def test_labels_in_a_large_loop_are_refused_by_name():
    g, _ = model(np.zeros(20))
    g.add(Table(np.eye(2), g["z"], g["z"][np.roll(np.arange(20), 1)]))
    with pytest.raises(
        ep.ModelError, match=r"HMC cannot sum .* Table#4\(z\) joins labels in a loop"
    ):
        ep.infer(g, HMC())


def two_models(priors_inside):
    """Bayes' factor is that of N(y; 0, I + 11ᵀ) to N(y; 0, 4 I + 11ᵀ)."""
    g, y = ep.FactorGraph(), np.array([0.5, 2.6, -1.2, 1.0])
    z = g.variable("z", domain=2)
    for state, name in enumerate("ab"):
        x = g.variable(name)
        factors = [Normal(x, y, sd=1.0 + state), Normal(x, 0.0, sd=1.0)]
        if not priors_inside:
            g.add(factors.pop())
        g.add(Gate(z, state, *factors))
    logs = [stats.multivariate_normal.logpdf(y, cov=v * np.eye(4) + 1) for v in (1, 4)]
    return g, special.softmax(logs)


def test_a_prior_inside_a_gate_is_refused_with_the_way_out():
    with pytest.raises(ep.ModelError, match=r"Gate#0\(z, a\): 'a' has no factor .* g.add"):
        ep.infer(two_models(priors_inside=True)[0], HMC())


@pytest.mark.parametrize("chain", [False, True])
@pytest.mark.parametrize(
    "solver",
    [
        solvers.LaplaceApproximation(),
        solvers.Variational(),
        solvers.ADF(),
        solvers.BouncyParticle(),
        solvers.EPBP(20),
        solvers.PBP(20),
        solvers.NBP(20),
        solvers.MeshBP(np.linspace(-5, 5, 20)),
        solvers.ParticleFilter(100),
        solvers.ParticleSmoother(100),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_other_solvers_name_the_factor_and_a_solver_that_takes_it(solver, chain):
    words = rf"{type(solver).__name__} cannot take Categorical#2\(z, w\).* Use EP or HMC"
    with pytest.raises(ep.ModelError, match=words):
        ep.infer(model(chain=chain)[0], solver)


def assert_close(marginal, mean, sd):
    assert np.abs((marginal.mean - mean) / sd).max() < 0.1
    assert np.abs(marginal.sd / sd - 1).max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("chain", "whiten"), [(False, "auto"), (True, "prior")])
def test_draws_agree_with_an_enumeration(chain, whiten, tmp_path):
    (g, data), truth = model(chain=chain), exact(chain=chain)
    post = ep.infer(g, HMC(DRAWS, seeded(), whiten=whiten))
    assert not post.warnings
    assert_close(post["mu"], *truth.mu)
    assert_close(post["w"], *truth.w)
    assert_close(post[g["mu"][g["z"]]], *truth.chosen())
    assert_allclose(post["z"].probabilities[:, 1], truth.weights @ truth.z, atol=0.02)
    assert_allclose(post["z"].cov, np.cov(truth.z.T, aweights=truth.weights, ddof=0), atol=0.02)
    assert_allclose(post.loo(data), exact_loo(chain=chain), atol=0.1)
    new, (mean, sd) = post.predictive(data, 4000, seeded()), truth.chosen()
    assert np.abs((new.mean(axis=0) - mean) / np.hypot(sd, 1)).max() < 0.1
    assert post.to_arviz(n=50)["log_likelihood"]["y"].shape == (1, 50, 9)
    assert post.belief.draws()["z"].shape == (2, DRAWS, len(Y))

    post.save(tmp_path / "draws.nc")
    loaded = ep.load(tmp_path / "draws.nc")
    assert loaded.summary().equals(post.summary())
    assert_allclose(loaded.loo(model(chain=chain)[1]), post.loo(data))
    assert_close(ep.infer(g, start=loaded)["mu"], *truth.mu)


@pytest.mark.slow
def test_draws_that_cross_to_another_labelling_are_renumbered():
    y = np.array([-2.0, -1.1, -2.5, -1.6, 0.2, 1.9, 2.4, 1.4])
    g, _ = model(y, centres=(0.0, 0.0))
    post = ep.infer(g, HMC(DRAWS, seeded()), start={"mu": [1.5, -1.5]})
    assert post.diagnostics.relabelled > 0.02 and not post.warnings

    # With one sd for both, a labelling is in effect an order of the means.
    truth, rng = exact(y, centres=(0.0, 0.0)), generator()
    rows = rng.choice(len(truth.z), 200_000, p=truth.weights)
    mu = -np.sort(-rng.normal(truth.mean[rows], np.sqrt(truth.var[rows])))
    assert_close(post["mu"], mu.mean(axis=0), mu.std(axis=0))
    assert_close(post[g["mu"][g["z"]]], *truth.chosen())


@pytest.mark.slow
def test_a_switch_of_labelling_that_cannot_be_undone_warns():
    g = ep.FactorGraph()
    a, b, z = g.variable("a"), g.variable("b"), g.variable("z", 6, domain=2)
    g.add(Normal(np.stack([a, b]), 0.0, sd=1.5))
    g.add(Categorical(z, [0.5, 0.5]))
    g.add(Normal(np.stack([a, b])[z], [-1.5, -1.0, -0.4, 0.5, 1.0, 1.4], sd=1.0))
    with pytest.warns(AccuracyWarning, match="components of 'z' changed places .* 'ordered'"):
        ep.infer(g, HMC(DRAWS, seeded()))


@pytest.mark.slow
def test_a_mode_that_the_chains_cannot_reach_warns():
    g, _ = model(np.repeat([-7.0, 0.0, 7.0], 15), centres=(0.0, 0.0))
    with pytest.warns(AccuracyWarning, match="HMC stayed .* several modes"):
        ep.infer(g, HMC(DRAWS, seeded()))


@pytest.mark.slow
def test_the_odds_of_two_models():
    g, probabilities = two_models(priors_inside=False)
    post = ep.infer(g, HMC(DRAWS, seeded()))
    assert_allclose(post["z"].probabilities, probabilities, atol=0.03)


@pytest.mark.slow
def test_a_change_point():
    g, steps = ep.FactorGraph(), np.arange(12)
    y = generator().normal(2.0 * (steps < 5))
    t, level = g.variable("t", domain=12), g.variable("level")
    g.add(Normal(level, 2.0, sd=1.0))
    g.add(Normal(level * (steps < t), y, sd=1.0))
    before = (steps < steps[:, None]).astype(float)
    logs = [stats.multivariate_normal.logpdf(y, 2 * b, np.eye(12) + np.outer(b, b)) for b in before]
    post = ep.infer(g, HMC(DRAWS, seeded()))
    assert_allclose(post["t"].probabilities, special.softmax(logs), atol=0.02)
