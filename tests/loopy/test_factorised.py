"""Factorised EP on continuous variables, against closed forms and brute-force integration."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, special, stats

import epgraph as ep
from epgraph import mrf
from epgraph.factors import (
    GMRF,
    Bernoulli,
    Beta,
    Binomial,
    Gamma,
    Laplace,
    LinearDynamics,
    MultivariateNormal,
    Normal,
    Potential,
    Table,
)
from epgraph.families import Parameters, ScalarFamily
from epgraph.solvers import EP
from tests.seeds import generator

DIAG = EP(messages="diag", tol=1e-9)


def summary(grid, log_density):
    """Log integral, mean and sd of a density on an even grid."""
    weights = np.exp(log_density - special.logsumexp(log_density))
    mean = weights @ grid
    log_z = special.logsumexp(log_density) + np.log(grid[1] - grid[0])
    return log_z, mean, np.sqrt(weights @ (grid - mean) ** 2)


def gaussian_field(g, centre=0.0):
    g.add(Normal(g.x, centre + np.random.default_rng(0).normal(size=g.x.shape), sd=1.0))
    g.add(Normal(g.ends[0] - g.ends[1], 0.3, sd=0.7))
    return g


def test_gaussian_means_are_exact_on_a_loopy_graph():
    g = gaussian_field(mrf.grid((5, 5)))
    g.add(Normal(g.x[0].sum(), 1.0, sd=2.0))
    g.add(GMRF(g.x[:, 0], sparse.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(5, 5))))
    post, exact = ep.infer(g, DIAG), ep.infer(g)
    assert post.diagnostics.backbone == "factorised"
    assert post["x"].mean == pytest.approx(exact["x"].mean, abs=1e-7)
    assert np.abs(post["x"].sd / exact["x"].sd - 1).max() > 1e-3  # the variances are not


@pytest.mark.parametrize("centre", [0.0, 1e6])
def test_gaussian_trees_are_exact_with_repeated_edges(centre):
    g = gaussian_field(mrf.MarkovField(7, [(0, 1), (1, 0), (1, 2), (1, 3), (4, 5)]), centre)
    g.add(MultivariateNormal(g.x[[3, 4, 6]], centre + np.zeros(3), 0.5 + np.eye(3)))
    post, exact = ep.infer(g, EP(messages="diag")), ep.infer(g)
    assert post["x"].mean == pytest.approx(exact["x"].mean, abs=1e-7)
    assert post["x"].var == pytest.approx(exact["x"].var)
    assert post.log_evidence == pytest.approx(exact.log_evidence)


def test_an_entry_with_one_factor_has_a_flat_cavity():
    g = ep.FactorGraph()
    x, lone = g.variable("x", 3), g.variable("lone")
    g.add(MultivariateNormal(x, np.zeros(3), np.exp(-abs(np.subtract.outer(*[np.arange(3)] * 2)))))
    g.add(Normal(x, [1, np.nan, 3], sd=1.0))
    g.add(Laplace(lone, 40.0, scale=2.0))
    post = ep.infer(g, EP(messages="diag"))
    assert post["x"].mean == pytest.approx([0.59967, 0.68913, 1.52709], abs=1e-5)
    assert (post["lone"].mean, post["lone"].var) == pytest.approx((40, 8), rel=1e-4)
    assert post.log_evidence == pytest.approx(-4.93826, abs=1e-4)


def test_one_factor_on_two_entries_gives_their_exact_moments():
    g = ep.FactorGraph()
    x = g.variable("x", 2)
    g.add(Normal(x, [0.0, 1.0], sd=[1.0, 2.0]))
    g.add(Bernoulli(x[0] - 2 * x[1], 1, link="probit"))
    post = ep.infer(g, DIAG)
    grid = np.linspace(-14, 14, 401)
    a, b = grid[:, None], grid
    joint = stats.norm.logpdf(a) + stats.norm.logpdf(b, 1, 2) + special.log_ndtr(a - 2 * b)
    log_z, mean, sd = summary(grid, special.logsumexp(joint, axis=0) + np.log(0.07))
    assert (post.log_evidence, post[x[1]].mean, post[x[1]].sd) == pytest.approx((log_z, mean, sd))


def test_conjugate_models_are_exact():
    y, flips = np.array([0.3, -1.2, np.nan, 2.0]), np.array([1, 0, 1, 1])
    g = ep.FactorGraph()
    tau, p = g.variable("tau", domain="positive"), g.variable("p", domain="unit")
    g.add(Gamma(tau, 2.0, 3.0))
    g.add(Normal(0.5, y, precision=4 * tau))
    g.add(Beta(p, 0.5, 2.0))
    coin = g.add(Bernoulli(p, flips, link="identity"))
    g.add(Binomial(p, 3, 10, link="identity"))
    post = ep.infer(g)
    gamma, beta = (
        stats.gamma(3.5, scale=1 / (3 + 2 * np.nansum((y - 0.5) ** 2))),
        stats.beta(6.5, 10),
    )
    for name, exact in [("tau", gamma), ("p", beta)]:
        found = post[name]
        assert (found.mean, found.var) == pytest.approx(exact.stats(), rel=1e-12)
        assert found.quantile([0.1, 0.9]) == pytest.approx(exact.ppf([0.1, 0.9]), rel=1e-12)
        assert found.pdf(0.3) == pytest.approx(exact.pdf(0.3), rel=1e-12)
    student = stats.multivariate_t(np.full(3, 0.5), np.eye(3) * 3 / 8, df=4).logpdf(y[~np.isnan(y)])
    counts = special.betaln(6.5, 10) - special.betaln(0.5, 2) + np.log(120)
    assert post.log_evidence == pytest.approx(student + counts, rel=1e-10)
    assert post.loo(coin)[:2] == pytest.approx(np.log([5.5 / 15.5, 9 / 15.5]))
    assert post[1 - p].quantile(0.1) == pytest.approx(1 - beta.ppf(0.9))
    assert post[tau + p].mean == pytest.approx(gamma.mean() + beta.mean())
    with pytest.raises(ep.ModelError, match="no density"):
        post[tau + p].pdf(1.0)


@pytest.mark.parametrize("power", [1.0, 0.5])
def test_conjugate_potentials_are_exact_by_quadrature(power):
    counts = np.array([3.0, 0, 700, 2])
    g = ep.FactorGraph()
    rate, p = g.variable("rate", domain="positive"), g.variable("p", domain="unit")
    g.add(Gamma(rate, 0.01, 0.01))
    g.add(Potential(lambda x, y: y * jnp.log(x) - x, rate, data=(counts,)))
    g.add(Potential(lambda x: 3 * jnp.log(x) + 0.5 * jnp.log1p(-x), p))
    post = ep.infer(g, EP(integrate=False, power=power, tol=1e-6))
    assert (post["rate"].mean, post["rate"].var) == pytest.approx(
        (705.01 / 4.01, 705.01 / 4.01**2), rel=1e-5
    )
    assert post["p"].mean == pytest.approx(4 / 5.5, rel=1e-5)
    gamma = (
        special.gammaln(705.01)
        - 705.01 * np.log(4.01)
        - special.gammaln(0.01)
        + 0.01 * np.log(0.01)
    )
    assert post.log_evidence == pytest.approx(gamma + special.betaln(4, 1.5), abs=1e-4)


def test_a_positive_variable_with_only_a_potential():
    g = ep.FactorGraph()
    x = g.variable("x", domain="positive")
    g.add(Potential(lambda x: -0.5 * (jnp.log(x) - 9) ** 2 / 0.04 - jnp.log(x), x))
    post = ep.infer(g, EP(integrate=False))
    assert post["x"].mean == pytest.approx(np.exp(9.02), rel=1e-6)
    assert post.log_evidence == pytest.approx(0.5 * np.log(2 * np.pi * 0.04), abs=1e-6)


def over_precision(y, prior_cov, shape, rate, grid):
    """Brute force over τ for y ~ N(0, prior_cov + I / τ): its summary, and the signal's."""
    values, vectors = np.linalg.eigh(prior_cov)
    total, rotated = values + 1 / grid[:, None], vectors.T @ y
    log_p = stats.norm.logpdf(rotated, 0, np.sqrt(total)).sum(axis=1)
    log_p += stats.gamma.logpdf(grid, shape, scale=1 / rate)
    weights = special.softmax(log_p)
    means = (values / total * rotated) @ vectors.T
    variances = (values / total / grid[:, None]) @ vectors.T**2
    mean = weights @ means
    return summary(grid, log_p), mean, np.sqrt(weights @ (variances + (means - mean) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1.0, 1e3])
@pytest.mark.parametrize(
    "solver", [EP(), EP(integrate=False), EP(integrate=False, schedule="sequential", tol=0.01)]
)
def test_a_regression_with_unknown_noise(scale, solver):
    rng = generator()
    X = rng.normal(size=(40, 3)) + np.array([0, 3, 3])
    y = scale * (X @ [1.0, -2, 0.5] + 0.3 * rng.normal(size=40))
    g = ep.FactorGraph()
    w, tau = g.variable("w", 3), g.variable("tau", domain="positive")
    g.add(Normal(w, 0.0, sd=5 * scale))
    g.add(Gamma(tau, 1e-3, 1e-3))
    g.add(Normal(X @ w, y, precision=tau))
    post = ep.infer(g, solver)
    grid = np.linspace(0.5, 40, 800) / scale**2
    (log_z, mean, sd), signal, spread = over_precision(y, 25 * scale**2 * X @ X.T, 1e-3, 1e-3, grid)
    assert post.diagnostics.gaussian_part == "dense"
    assert abs(post["tau"].mean - mean) < 0.15 * sd
    assert post["tau"].sd == pytest.approx(sd, rel=0.1)
    assert (np.abs(post[X @ w].mean - signal) < 0.15 * spread).all()
    assert post[X @ w].sd == pytest.approx(spread, rel=0.1)
    assert post.log_evidence == pytest.approx(log_z, abs=0.3)


def test_a_chain_with_unknown_noise_stays_a_chain(tmp_path):
    rng, steps = generator(1), np.arange(200)
    y = 0.2 * rng.normal(size=200).cumsum() + rng.normal(size=200)
    g = ep.FactorGraph()
    x, tau = g.variable("x", (200, 1)), g.variable("tau", domain="positive")
    g.add(Normal(x[0], 0.0, sd=2.0))
    g.add(LinearDynamics(x, 1.0, noise_cov=0.04))
    g.add(Gamma(tau, 1.0, 1.0))
    g.add(Normal(x[:, 0], y, precision=tau))
    post = ep.infer(g, EP(integrate=False))
    prior = 4 + 0.04 * np.minimum.outer(steps, steps)
    (log_z, mean, sd), signal, spread = over_precision(y, prior, 1, 1, np.linspace(0.3, 3, 300))
    assert post.diagnostics.gaussian_part == "chain"
    assert abs(post["tau"].mean - mean) < 0.15 * sd
    assert (np.abs(post[x[:, 0]].mean - signal) < 0.15 * spread).all()
    assert post.log_evidence == pytest.approx(log_z, abs=0.3)

    with pytest.warns(ep.ConvergenceWarning):
        ep.infer(g, EP(integrate=False, max_sweeps=2)).save(tmp_path / "early.nc")
    resumed = ep.infer(g, start=ep.load(tmp_path / "early.nc"))
    assert resumed["tau"].mean == pytest.approx(post["tau"].mean, rel=1e-9)


@pytest.mark.parametrize("messages", ["full", "diag"])
def test_one_factor_on_a_real_a_positive_and_a_state(messages):
    g = ep.FactorGraph()
    x, tau, z = g.variable("x"), g.variable("tau", domain="positive"), g.variable("z", domain=2)
    g.add(Normal(x, 0.0, sd=1.0))
    g.add(Gamma(tau, 4.0, 2.0))
    g.add(Table(np.log([0.3, 0.7]), z))
    g.add(Potential(lambda z, x, tau: -tau * jnp.sqrt(1 + (x + 2 * z - 1.5) ** 2), z, x, tau))
    post = ep.infer(g, EP(messages=messages, tol=1e-5))
    xs, states = np.linspace(-8, 8, 801), np.arange(2)[:, None]
    rate = 2 + np.sqrt(1 + (xs + 2 * states - 1.5) ** 2)
    joint = np.array([[0.3], [0.7]]) * stats.norm.pdf(xs) * (2 / rate) ** 4
    log_z, mean, sd = summary(xs, np.log(joint.sum(axis=0)))
    found = post.log_evidence, post["x"].mean, post["x"].sd
    assert found == pytest.approx((log_z, mean, sd), abs=1e-3)
    assert post["z"].probabilities == pytest.approx(joint.sum(axis=1) / joint.sum(), abs=1e-3)
    assert post["tau"].mean == pytest.approx((joint * 4 / rate).sum() / joint.sum(), abs=1e-3)


class InverseGamma(ScalarFamily):
    """x⁻¹ is Gamma."""

    domain = "positive"
    gamma = ep.families.Gamma()

    def statistics(self, x):
        return -np.log(x), 1 / x

    def typical(self):
        return 4.0, -1.0

    def _of_inverse(self, natural):
        return Parameters(natural.parts[0] - 2, natural.parts[1])

    def is_proper(self, natural):
        return self.gamma.is_proper(self._of_inverse(natural))

    def log_partition(self, natural):
        return self.gamma.log_partition(self._of_inverse(natural))

    def to_mean(self, natural):
        return self.gamma.to_mean(self._of_inverse(natural))

    def to_natural(self, moments):
        first, second = self.gamma.to_natural(moments).parts
        return Parameters(first + 2, second)

    def distribution(self, natural):
        shape, rate = self.gamma.shape_and_rate(self._of_inverse(natural))
        return stats.invgamma(shape, scale=rate)


def test_a_users_family(tmp_path):
    y = np.array([0.5, -2.0, 1.0])
    g = ep.FactorGraph()
    v = g.variable("v", domain="positive")
    g.add(Potential(lambda v: -4 * jnp.log(v) - 2 / v, v))
    g.add(Potential(lambda v, y: -0.5 * (jnp.log(v) + y**2 / v), v, data=(y,)))
    post = ep.infer(g, EP(families={"v": InverseGamma()}))
    exact = stats.invgamma(4.5, scale=2 + y @ y / 2)
    assert post["v"].quantile([0.05, 0.95]) == pytest.approx(exact.ppf([0.05, 0.95]), rel=1e-5)
    post.save(tmp_path / "v.nc")
    assert ep.load(tmp_path / "v.nc")["v"].pdf(1.0) == pytest.approx(exact.pdf(1.0), rel=1e-3)
    with pytest.raises(ep.ModelError, match="domain 'unit'"):
        ep.infer(g, EP(families={"v": ep.families.Beta()}))


def test_what_cannot_be_done_is_named():
    def graph(factor):
        g = ep.FactorGraph()
        x = g.variable("x", 2, domain="positive")
        g.add(Gamma(x[0], 2.0, 1.0))
        g.add(factor(x))
        return g

    with pytest.raises(ep.ModelError, match=r"nothing constrains x\[1\]"):
        ep.infer(graph(lambda x: Gamma(x[0], 1.0, 1.0)), EP(integrate=False))
    with pytest.raises(ep.ModelError, match="separate views"):
        ep.infer(graph(lambda x: Normal(x.sum(), 1.0, sd=1.0)), EP(integrate=False))
    with pytest.raises(ep.ModelError, match=r"entry 0 of Potential#1.*NaN"):
        ep.infer(
            graph(lambda x: Potential(lambda x: jnp.log(x - 1) - x, x[1])), EP(integrate=False)
        )
    with pytest.raises(ep.InferenceError, match=r"Potential#1.*zero wherever"):
        ep.infer(
            graph(lambda x: Potential(lambda x: jnp.where(x < 0, 0, -jnp.inf), x[1])),
            EP(integrate=False),
        )
