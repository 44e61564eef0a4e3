"""The integral over parameters, against exact answers."""

from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import epgraph as ep
from epgraph import factors as f
from epgraph import solvers as s
from epgraph.solvers import EP
from tests.parameters.models import exact_schools, schools
from tests.seeds import generator, seeded

LEVELS = np.array([0.025, 0.5, 0.975])


def assert_follows(marginal, distribution, within=0.05):
    sd = distribution.std()
    assert_allclose((marginal.mean - distribution.mean()) / sd, 0, atol=within)
    assert_allclose(marginal.sd, sd, rtol=within)
    levels = LEVELS.reshape(3, *[1] * np.ndim(sd))
    assert_allclose((marginal.quantile(levels) - distribution.ppf(levels)) / sd, 0, atol=3 * within)


@pytest.mark.parametrize("centred", [True, False])
def test_eight_schools_however_it_is_written(centred):
    g, theta, _ = schools(centred)
    post, exact = ep.infer(g), exact_schools()
    assert post.diagnostics.integrated == ["tau"] and not post.warnings and ep.check(post)
    assert post.log_evidence == pytest.approx(exact.log_evidence, abs=2e-3)
    assert_allclose(post["tau"].quantile(LEVELS), exact.tau_quantiles(LEVELS), rtol=0.02)
    assert_allclose(
        post["tau"].pdf([0.5, 3.0, 10.0]), exact.tau_density([0.5, 3.0, 10.0]), rtol=0.05
    )
    assert_allclose([post[theta].mean, post[theta].sd], exact.theta, rtol=5e-3)
    assert post[np.log(g["tau"])].mean == pytest.approx(exact.weights @ np.log(exact.tau), abs=0.02)


def groups(count, size):
    """Each group has a mean with a flat prior, and a precision of its own."""
    y = generator().normal(size=(count, size)) * np.arange(1, count + 1)[:, None]
    g = ep.FactorGraph()
    mu, tau = g.variable("mu", count), g.variable("tau", count, "positive")
    g.add(f.Gamma(tau, 2.0, 1.0))
    g.add(f.Normal(mu[:, None], y, sd=tau[:, None] ** -0.5))
    shape, rate = 2 + (size - 1) / 2, 1 + size * y.var(axis=1) / 2
    log_evidence = (
        special.gammaln(shape) - shape * np.log(rate) - (size - 1) / 2 * np.log(2 * np.pi)
    )
    means = stats.t(2 * shape, y.mean(axis=1), np.sqrt(rate / shape / size))
    return g, stats.gamma(shape, scale=1 / rate), means, (log_evidence - np.log(size) / 2).sum()


@pytest.mark.parametrize(
    ("count", "size", "method", "most_fits"),
    [
        (1, 5, "lattice", 50),
        (2, 1, "lattice", 250),
        (2, 500, "polynomial", 70),
        (4, 200, "polynomial", 200),
        pytest.param(7, 4, "sampling", 5000, marks=pytest.mark.slow),
    ],
)
def test_each_method_finds_conjugate_precisions_and_student_t_means(count, size, method, most_fits):
    g, precisions, means, log_evidence = groups(count, size)
    post = ep.infer(g)
    assert post.diagnostics.integration == method and post.diagnostics.fits <= most_fits
    assert_follows(post["tau"], precisions)
    assert_follows(post["mu"], means)
    assert post.log_evidence == pytest.approx(log_evidence, abs=0.02)


def test_twenty_parameters_with_skew_and_heavy_tails():
    g, each = (
        ep.FactorGraph(),
        [stats.gamma(np.linspace(1, 8, 10)), stats.t(np.linspace(6, 15, 10))],
    )
    for k, distribution in enumerate(each):
        g.add(f.Prior(g.variable(f"x{k}", 10), distribution))
    post = ep.infer(g, EP(integrate=["x0", "x1"]))
    assert not post.warnings and post.log_evidence == pytest.approx(0, abs=0.01)
    for name, distribution in zip(post, each, strict=True):
        assert_follows(post[name], distribution, 0.07)


@pytest.mark.slow
def test_the_domains_that_couple_entries():
    g, counts, y = (
        ep.FactorGraph(),
        np.array([3.0, 0, 9]),
        generator().normal(size=(12, 2)) @ [[1, 0.5], [0, 2]],
    )
    p, S = g.variable("p", 3, "simplex"), g.variable("S", (2, 2), "covariance")
    x = g.variable("x", 2, "ordered")
    g.add(f.Prior(p, stats.dirichlet([1, 2, 3])))
    g.add(f.Potential(lambda p, n: n * jnp.log(p), p, data=(counts,)))
    g.add(f.Prior(S, stats.invwishart(5, np.eye(2))))
    g.add(f.MultivariateNormal(0 * x, y, S))
    g.add(f.Normal(x, 0.0, sd=1.0))
    post, alpha = ep.infer(g), counts + np.arange(1, 4)
    assert_follows(post[p], stats.beta(alpha, alpha.sum() - alpha))
    exact = stats.invwishart(17, np.eye(2) + y.T @ y)
    assert_allclose((post[S].mean - exact.mean()) / np.sqrt(exact.var()), 0, atol=0.05)
    assert_allclose(post[x].mean, np.array([-1, 1]) / np.sqrt(np.pi), atol=0.04)
    assert_allclose(post.sample(5)["p"].sum(axis=1), 1)


@pytest.mark.parametrize("integrate", ["auto", False])
@pytest.mark.parametrize("high", [3.0, np.inf])
def test_a_variable_between_bounds(high, integrate):
    g = ep.FactorGraph()
    g.add(f.Normal(g.variable("x", domain=(1.0, high)), 1.5, sd=0.8))
    exact = stats.truncnorm(-0.5 / 0.8, (high - 1.5) / 0.8, 1.5, 0.8)
    post = ep.infer(g, EP(integrate=integrate))
    assert_follows(post["x"], exact, 0.02 if integrate else 0.3)
    assert post.log_evidence == pytest.approx(
        np.log(np.diff(stats.norm(1.5, 0.8).cdf([1, high]))[0]), abs=5e-3
    )


@pytest.mark.slow
def test_both_modes_of_a_parameter_are_integrated():
    """The sign of a loading is not identified, and its prior prefers one."""
    y = np.array([4.0, -3.0, 5.0, -4.5, 3.5, 6.0, -5.0, 4.2])
    g = ep.FactorGraph()
    a, x = g.variable("a"), g.variable("x", 8)
    g.add(f.Normal(a, 1.0, sd=4.0))
    g.add(f.Normal(x, 0.0, sd=1.0))
    g.add(f.Normal(a * x, y, sd=0.3))
    post, grid = ep.infer(g), np.linspace(-20, 20, 8001)
    p = special.softmax(
        stats.norm.logpdf(y, 0, np.hypot(grid, 0.3)[:, None]).sum(1) - (grid - 1) ** 2 / 32
    )
    assert post.diagnostics.parameter_modes == 2
    assert post[a > 0].mean == pytest.approx(p[grid > 0].sum(), abs=0.01)
    assert post[x[0]].mean == pytest.approx(p @ (y[0] * grid / (grid**2 + 0.09)), abs=0.04)


def test_conjugate_cases_stay_exact():
    g = ep.FactorGraph()
    rate = g.variable("rate", domain="positive")
    g.add(f.Prior(rate, stats.gamma(1)))
    g.add(f.Poisson(rate, [3, 5, 4, 6, 2, 4], link="identity"))
    post = ep.infer(g)
    assert post.diagnostics.integrated == []
    assert (post[rate].mean, post[rate].sd) == pytest.approx((25 / 7, 5 / 7))
    with pytest.warns(UserWarning, match="'rate' looks like a mean itself: give link='identity'"):
        f.Poisson(rate, 3)


def test_rates_stay_conjugate_under_an_unknown_prior():
    g, y = ep.FactorGraph(), np.array([5, 1, 14, 3])
    b, rates = g.variable("b", domain="positive"), g.variable("rates", 4, "positive")
    g.add(f.Gamma(b, 2.0, 4.0))
    g.add(f.Gamma(rates, 1.5, b))
    g.add(f.Poisson(rates, y, link="identity"))
    post, grid = ep.infer(g), np.linspace(1e-4, 4, 4000)[:, None]
    p = special.softmax(
        stats.nbinom.logpmf(y, 1.5, grid / (1 + grid)).sum(1)
        + stats.gamma.logpdf(grid[:, 0], 2, scale=0.25)
    )
    assert post.diagnostics.integrated == ["b"]
    assert_allclose(post[rates].mean, p @ ((1.5 + y) / (1 + grid)), rtol=1e-3)


def test_the_coefficient_and_noise_of_a_chain():
    y = np.cumsum(generator().normal(size=40)) / 3
    g = ep.FactorGraph()
    x, A, tau = g.variable("x", 40), g.variable("A"), g.variable("tau", domain="positive")
    g.add(f.Normal(x[0], 0.0, sd=1.0))
    g.add(f.Normal(A, 0.5, sd=0.3))
    g.add(f.Gamma(tau, 4.0, 1.0))
    g.add(f.LinearDynamics(x, A, noise_precision=tau))
    g.add(f.Normal(x, y, sd=1.0))
    a, t = np.meshgrid(np.linspace(-0.8, 1.4, 200), np.linspace(0.2, 25, 200))
    logs, mean, var = stats.norm.logpdf(a, 0.5, 0.3) + stats.gamma.logpdf(t, 4), 0.0, 1.0
    for value in y:
        logs = logs + stats.norm.logpdf(value, mean, np.sqrt(var + 1))
        mean, var = a * (mean + var * value) / (var + 1), a**2 * var / (var + 1) + 1 / t
    post, p = ep.infer(g), special.softmax(logs)
    for name, values in ("A", a), ("tau", t):
        centre = (p * values).sum()
        sd = np.sqrt((p * (values - centre) ** 2).sum())
        assert (post[name].mean, post[name].sd) == pytest.approx((centre, sd), abs=0.03 * sd)


@pytest.mark.filterwarnings("ignore::epgraph.AccuracyWarning")
@pytest.mark.slow
def test_many_scales_leave_an_intercept_and_a_slope_correlated():
    rng, items = generator(), np.repeat(np.arange(30), 4)
    x, true_sd = 10 + rng.normal(size=120), rng.lognormal(0, 0.2, 30)[items]
    y = 1 + 2 * x + true_sd * rng.normal(size=120)

    def fit(likelihood):
        g = ep.FactorGraph()
        w, sd = g.variable("w", 2), g.variable("sd", 30, "positive")
        g.add(f.Normal(w, 0.0, sd=10.0))
        g.add(f.Gamma(sd, 25.0, 25.0))
        g.add(likelihood(w, sd[items]))
        return ep.infer(g, EP(tol=0.01))

    def apart(a, b, sd, x, y):
        return -jnp.log(sd) - 0.5 * ((a + b * x - y) / sd) ** 2

    post, summed = (
        fit(lambda w, sd: f.Potential(apart, *w, sd, data=(x, y))),
        fit(lambda w, sd: f.Normal(w[0] + w[1] * x, y, sd=sd)),
    )
    X = np.column_stack([np.ones(120), x])
    assert post.diagnostics.integrated == summed.diagnostics.integrated == []
    assert_allclose(post["w"].cov, summed["w"].cov, rtol=0.02)
    assert_allclose(post["w"].cov, np.linalg.inv(X.T @ X + np.eye(2) / 100), rtol=0.25)


def test_an_executor_gives_the_same_answer():
    with ThreadPoolExecutor(2) as executor:
        post = ep.infer(schools()[0], EP(executor=executor))
    one_by_one = ep.infer(schools()[0], EP(backbone="dense"))
    assert post.log_evidence == pytest.approx(one_by_one.log_evidence, abs=1e-12)


def test_fits_that_do_not_fit_in_memory_are_repeated(monkeypatch):
    g, precisions, means, _ = groups(2, 1)
    usual = ep.infer(g)
    monkeypatch.setattr("epgraph.solvers.integration.fits.memory_budget", lambda: 1.0)
    post = ep.infer(g)
    assert len(post.belief.parts) <= 11 < len(usual.belief.parts)
    assert post.diagnostics.fits > usual.diagnostics.fits
    assert_follows(post["tau"], precisions)
    assert_follows(post["mu"], means, 0.1)


@pytest.mark.parametrize(
    "solver",
    [
        *(s.LaplaceApproximation(), s.Variational(), s.ADF(smooth=True)),
        s.ParticleFilter(4000, seeded()),
        s.MeshBP(np.linspace(-6, 6, 60)),
        pytest.param(s.HMC(4000, seeded(), target_accept=0.95), marks=pytest.mark.slow),
        pytest.param(s.BouncyParticle(100_000, seed=seeded()), marks=pytest.mark.slow),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_other_solvers_take_the_same_graph(solver):
    g = ep.FactorGraph()
    x, rho, sd = (
        g.variable("x", 4),
        g.variable("rho", domain=(-1, 1)),
        g.variable("sd", domain="positive"),
    )
    g.add(f.Prior(sd, stats.lognorm(0.3)))
    g.add(f.Normal(x[0], 0.0, sd=1.0))
    g.add(f.LinearDynamics(x, rho, noise_cov=sd**2))
    g.add(f.Normal(x, [1.0, 1.5, 2.5, 2.0], sd=0.7))
    post, exact = ep.infer(g, solver), ep.infer(g)  # which is exact but for the integral
    for view in rho, sd**2, x[-1]:
        assert (post[view].mean, post[view].sd) == pytest.approx(
            (exact[view].mean, exact[view].sd), abs=0.12 * exact[view].sd
        )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_frequency_is_found_among_its_aliases(seed):
    rng = np.random.default_rng(seed)
    t = rng.uniform(0, 12, 14)
    y = rng.normal() * np.sin(2.3 * t) + np.cos(2.3 * t) + 0.5 * rng.normal(size=14)
    g = ep.FactorGraph()
    w, a = g.variable("w", domain=(0.1, 8)), g.variable("a", 2)
    g.add(f.Normal(a, 0.0, sd=1.0))
    g.add(f.Normal(a[0] * np.sin(w * t) + a[1] * np.cos(w * t), y, sd=0.5))
    grid = np.linspace(0.1, 8, 4000)
    cov = np.cos(grid[:, None, None] * (t[:, None] - t)) + 0.25 * np.eye(14)
    logs = -0.5 * (np.linalg.inv(cov) @ y @ y + np.linalg.slogdet(2 * np.pi * cov)[1])
    post, p = ep.infer(g), special.softmax(logs)
    assert post.log_evidence == pytest.approx(
        special.logsumexp(logs) + np.log(7.9 / 4000), abs=0.05
    )
    assert post[w].quantile(0.5) == pytest.approx(np.interp(0.5, p.cumsum(), grid), abs=0.01)


@pytest.mark.slow
def test_a_heavy_tailed_sd_for_each_of_many_items():
    rng = generator()
    y = rng.normal(0, 3, (250, 1)) + rng.lognormal(0, 1, (250, 1)) * rng.normal(size=(250, 5))
    g = ep.FactorGraph()
    m, sd = g.variable("m", 250), g.variable("sd", 250, "positive")
    g.add(f.Normal(m, 0.0, sd=50.0))
    g.add(f.Prior(sd, stats.halfcauchy()))
    g.add(f.Normal(m[:, None], y, sd=sd[:, None]))
    post, s = ep.infer(g), np.geomspace(1e-3, 1e3, 2000)[:, None]
    logs = -3 * np.log(s) - 2.5 * y.var(axis=1) / s**2 - np.log1p(s**2)
    p = special.softmax(
        logs + stats.norm.logpdf(y.mean(axis=1), 0, np.sqrt(2500 + s**2 / 5)), axis=0
    )
    centre = (p * np.log(s)).sum(axis=0)
    spread = np.sqrt((p * (np.log(s) - centre) ** 2).sum(axis=0))
    assert np.abs((post[np.log(sd)].mean - centre) / spread).max() < 0.25
    assert np.abs((post[m].mean - y.mean(axis=1)) / post[m].sd).max() < 0.25
