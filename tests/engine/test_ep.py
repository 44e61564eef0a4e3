import json
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy import special, stats

import epgraph as ep
from epgraph import factors as f
from epgraph.solvers import ADF, EP, MeanParameter, MirrorDescent, Natural
from tests.engine.oracle import brute_force, grid_posterior


def scalar(*makers, sd=1.0):
    g = ep.FactorGraph()
    x = g.variable("x")
    if sd:
        g.add(f.Normal(x, 0.0, sd=sd))
    for make in makers:
        g.add(make(x))
    return g


def counts_on_a_chain(steps=12):
    rng = np.random.default_rng(0)
    g = ep.FactorGraph()
    x = g.variable("x", (steps, 2))
    g.add(f.LinearDynamics(x, [[0.8, 0.1], [0.0, 0.7]], noise_cov=0.3))
    g.add(f.Normal(x[0], 0.0, sd=1.0))
    g.add(f.Poisson(x[:, 0], rng.poisson(3, steps), exposure=2.0))
    g.add(f.Bernoulli(x @ [1.0, -1.0], rng.integers(0, 2, steps), "probit"))
    g.add(f.StudentT(x[::3, 1], rng.normal(size=steps // 3), 5, 1.0))
    g.add(f.Potential(lambda a, b: -0.1 * jnp.cosh(a - b), x[::4, 0], x[::4, 1]))
    return g


def assert_same(a, b, atol):
    assert_allclose(a["x"].mean, b["x"].mean, atol=atol)
    assert_allclose(a["x"].sd, b["x"].sd, atol=atol)
    assert a.log_evidence == pytest.approx(b.log_evidence, abs=atol)


@pytest.mark.parametrize("schedule", ["parallel", "sequential"])
@pytest.mark.parametrize("backbone", ["dense", "sparse", "chain"])
def test_backbones_and_schedules_share_a_fixed_point(backbone, schedule):
    g = counts_on_a_chain()
    post = ep.infer(g, EP(schedule=schedule, backbone=backbone, tol=1e-8))
    assert_same(post, ep.infer(g, EP(tol=1e-8)), 1e-7)


class HalfStep:
    def update(self, family, site, cavity, moments):
        return site + 0.5 * (family.to_natural(moments) - cavity - site)


@pytest.mark.parametrize(
    "rule", [Natural(0.7), Natural(lambda k: 0.5 + 0.5 / (k + 1)), MeanParameter(0.6), HalfStep()]
)
def test_rules_share_a_fixed_point(rule):
    g = counts_on_a_chain()
    assert_same(ep.infer(g, EP(rule, tol=1e-8)), ep.infer(g, EP(tol=1e-8)), 1e-6)


def test_mirror_descent_shares_it_where_sites_are_proper():
    g = ep.FactorGraph()
    x = g.variable("x", 3)
    g.add(f.MultivariateNormal(x, 0.0, 0.5 + np.eye(3)))
    g.add(f.Poisson(x, [4, 0, 9]))
    post = ep.infer(g, EP(MirrorDescent(1.0), tol=1e-7, max_sweeps=2000))
    assert_same(post, ep.infer(g, EP(tol=1e-9)), 1e-5)


def test_a_small_step_does_not_fake_convergence():
    g = scalar(lambda x: f.Bernoulli(x, 1, "probit"))
    with pytest.warns(ep.ConvergenceWarning, match="Bernoulli#1"):
        assert not ep.infer(g, EP(Natural(1e-6), max_sweeps=50)).converged
    post = ep.infer(g, EP(Natural(1.0)))
    assert (post["x"].mean, post["x"].var) == pytest.approx((0.56419, 0.68169), abs=1e-5)
    assert post.log_evidence == pytest.approx(-0.693147, abs=1e-6)


@pytest.mark.parametrize("schedule", ["parallel", "sequential"])
def test_improper_cavities_that_persist_are_counted_and_warned_of(schedule):
    g = scalar(lambda x: f.StudentT(x, [-3, 3], 4, 0.5), sd=10**0.5)
    with pytest.warns(ep.ConvergenceWarning, match="StudentT#1"):
        post = ep.infer(g, EP(Natural(1.0), schedule, max_sweeps=60))
    assert not post.converged and post.diagnostics.repairs["StudentT#1(x)"] > 0
    assert np.isfinite([post["x"].mean, post["x"].sd]).all()


@pytest.mark.parametrize(
    ("y", "schedule", "rule"),
    [
        ([-3, -2.8, 3, 3.1, 3.2], "parallel", None),
        ([-3, -2.8, 3, 3.1, 3.2], "parallel", Natural(1.0)),
        ([-1.2, 1.2], "sequential", None),
    ],
)
def test_a_run_that_needed_repairs_ends_at_a_true_fixed_point(y, schedule, rule):
    g = scalar(lambda x: f.StudentT(x, y, 4, 0.5), sd=10**0.5)
    post = ep.infer(g, EP(rule, schedule, max_sweeps=200))
    assert post.converged and post.diagnostics.repairs["StudentT#1(x)"] > 0
    for datum, mean, var in zip(y, *post.cavity(g.factors[1]), strict=True):
        _, mean, var = brute_force(stats.t(4, datum, 0.5).logpdf, mean, var**0.5, [datum])
        assert (mean, var**0.5) == pytest.approx(
            (post["x"].mean, post["x"].sd), abs=2e-3 * post["x"].sd
        )


def test_one_stuck_site_does_not_cost_the_others_their_progress():
    def fit(stuck):
        g = counts_on_a_chain()
        if stuck:
            z = g.variable("z")
            g.add(f.Normal(z, 0.0, sd=10**0.5))
            g.add(f.StudentT(z, [-3, 3], 4, 0.5))
        with warnings.catch_warnings(action="ignore"):
            return ep.infer(g, EP(Natural(1.0), "sequential", max_sweeps=12))

    assert_allclose(fit(True)["x"].mean, fit(False)["x"].mean, atol=1e-3)


def test_two_far_modes_are_a_warning():
    g = scalar(lambda x: f.Potential(lambda x: -((abs(x) - 3) ** 2) * 8, x), sd=10.0)
    with pytest.warns(ep.AccuracyWarning, match="Potential#1.*far from Gaussian"):
        assert ep.infer(g).diagnostics.non_gaussianity > 0.6


def test_negative_sites_are_legal():
    rng = np.random.default_rng(0)
    y = np.append(rng.normal(size=30), [9.0, -12.0])
    post = ep.infer(scalar(lambda x: f.StudentT(x, y, 3, 1.0), sd=10.0))
    assert post.state["groups"][0]["site"][0].min() < 0
    log_z, mean, var = brute_force(lambda x: stats.t.logpdf(x[..., None] - y, 3).sum(-1), 0.0, 10.0)
    assert (post["x"].mean, post["x"].var) == pytest.approx((mean, var), abs=5e-4)
    assert post.log_evidence == pytest.approx(log_z, abs=0.01)


@pytest.mark.parametrize("singly", [False, True])
def test_a_likelihood_far_sharper_than_the_prior(singly):
    y = np.arange(5000) < 4000
    g = scalar(
        lambda x: f.Bernoulli(x, y, "probit") if singly else f.Binomial(x, 4000, 5000, "probit")
    )
    post = ep.infer(g)
    assert post["x"].mean == pytest.approx(0.84136, abs=2e-5)
    assert post["x"].var == pytest.approx(4.0809e-4, rel=1e-3)
    orders = special.gammaln(5001) - special.gammaln(4001) - special.gammaln(1001)
    assert post.log_evidence + singly * orders == pytest.approx(-8.51739, abs=1e-4)


@pytest.mark.parametrize("power", [1.0, 0.3])
@pytest.mark.parametrize("solver", [EP, lambda power: ADF()])
def test_gaussian_sites_are_counted_once(solver, power):
    def log_density(x, y):
        return -0.5 * (x - y) ** 2 - 0.5 * jnp.log(2 * jnp.pi)

    post = ep.infer(
        scalar(lambda x: f.Potential(log_density, x, data=(np.ones(10),))), solver(power=power)
    )
    assert (post["x"].mean, post["x"].var) == pytest.approx((10 / 11, 1 / 11), abs=1e-7)
    log_z = stats.multivariate_normal(cov=np.eye(10) + 1).logpdf(np.ones(10))
    assert post.log_evidence == pytest.approx(log_z, abs=1e-7)


def test_a_factor_may_be_its_variables_only_prior():
    post = ep.infer(scalar(lambda x: f.Laplace(x, 3.0, 2.0), sd=None))
    assert (post["x"].mean, post["x"].var) == pytest.approx((3.0, 8.0), abs=1e-5)
    assert post.log_evidence == pytest.approx(0.0, abs=1e-6)
    post = ep.infer(scalar(lambda x: f.Poisson(x, 4), sd=None))
    assert post["x"].mean == pytest.approx(special.digamma(4), abs=1e-6)
    with pytest.raises(ep.ModelError, match=r"nothing constrains.*Bernoulli#0\(x\)"):
        ep.infer(scalar(lambda x: f.Bernoulli(x, 1), sd=None))


def test_a_view_that_the_model_fixes_adds_only_its_constant():
    X, y = np.array([[1.0], [0.0], [2.0]]), np.array([3, 2, 5])

    def fit(rows):
        g = ep.FactorGraph()
        x = g.variable("x", 1)
        g.add(f.Normal(x, 0.0, sd=1.0))
        g.add(f.Poisson(X[rows] @ x + 0.5, y[rows]))
        return ep.infer(g, EP(tol=1e-6))

    constant = stats.poisson.logpmf(2, np.exp(0.5))
    assert fit([0, 1, 2]).log_evidence == pytest.approx(fit([0, 2]).log_evidence + constant)


def test_a_huge_mean_costs_no_digits():
    def fit(level, rule):
        g = ep.FactorGraph()
        x = g.variable("x")
        g.add(f.Normal(x, level, sd=1.0))
        g.add(f.Laplace(x, level + np.array([0.5, 2.0]), 1.0))
        return ep.infer(g, EP(rule, tol=1e-5))

    near, far = fit(0.0, None), fit(1e9, MeanParameter(0.5))
    assert far["x"].mean - 1e9 == pytest.approx(near["x"].mean, abs=1e-4)
    assert far["x"].sd == pytest.approx(near["x"].sd, abs=1e-4)
    assert far.log_evidence == pytest.approx(near.log_evidence, abs=1e-4)


@pytest.mark.parametrize("sd", [1.0, 30.0, None])
def test_one_joint_potential_is_exact(sd):
    def log_density(x, xp=jnp):
        return -0.25 * (x[..., 0] - 3) ** 4 - xp.cosh(x[..., 1] - 0.5 * x[..., 0])

    g = ep.FactorGraph()
    x = g.variable("x", 2)
    g.add(f.JointPotential(log_density, x))
    if sd:
        g.add(f.Normal(x, 0.0, sd=sd))
    prior = (lambda x: stats.norm(0, sd).logpdf(x).sum(1)) if sd else (lambda x: 0)
    log_z, mean, cov = grid_posterior(lambda x: log_density(x, np) + prior(x), -7, 9, 2, 200)
    post = ep.infer(g)
    assert_allclose(post["x"].mean, mean, atol=1e-4)
    assert_allclose(post["x"].cov, cov, atol=1e-4)
    assert post.log_evidence == pytest.approx(log_z, abs=1e-4)


@pytest.mark.parametrize("backbone", ["dense", "chain"])
def test_adf_equals_the_recursion_by_hand(backbone):
    y, mean, var, log_z, filtered = [2, 0, 5, 1], 0.0, 1.0, 0.0, []
    for count in y:
        step, mean, var = brute_force(
            lambda x, k=count: stats.poisson.logpmf(k, np.exp(x)), mean, var**0.5
        )
        log_z += step
        filtered.append((mean, var))
        mean, var = 0.9 * mean, 0.81 * var + 0.2
    g = ep.FactorGraph()
    x = g.variable("x", 4)
    g.add(f.Normal(x[0], 0.0, sd=1.0))
    if backbone == "chain":
        g.add(f.LinearDynamics(x, 0.9, noise_cov=0.2))
    else:
        g.add(f.Normal(x[1:], 0.9 * x[:-1], sd=0.2**0.5))
    g.add(f.Poisson(x, y))
    post = ep.infer(g, ADF())
    assert post.diagnostics.backbone == backbone
    rows = slice(None) if backbone == "chain" else slice(-1, None)
    assert_allclose(
        np.column_stack([post["x"].mean, post["x"].var])[rows], filtered[rows], atol=1e-7
    )
    assert post.log_evidence == pytest.approx(log_z, abs=1e-7)
    assert ep.infer(g, ADF(smooth=True))["x"].var[0] < filtered[0][1]


def test_leave_one_out_agrees_with_refitting():
    t = np.arange(8.0)

    def fit(y, counts):
        g = ep.FactorGraph()
        x = g.variable("x", 8)
        g.add(f.MultivariateNormal(x, 1.0, np.exp(-abs(t[:, None] - t) / 2)))
        factors = g.add(f.Normal(x, y, sd=0.7)), g.add(f.Poisson(x, counts))
        return ep.infer(g), factors

    y, none = np.array([1, 3, np.nan, 2, 6, 4, 0, 1]), np.full(8, np.nan)
    post, (readings, _) = fit(y, none)
    without = [fit(np.where(t == k, np.nan, y), none)[0].log_evidence for k in t]
    refits = np.where(np.isnan(y), np.nan, post.log_evidence - np.array(without))
    assert_allclose(post.loo(readings), refits, atol=1e-9)
    # With one count, EP is exact.
    counted, (_, counts) = fit(y, np.where(t == 5, 7, np.nan))
    before = post["x"].mean[5], post["x"].sd[5]
    log_z = brute_force(lambda x: stats.poisson.logpmf(7, np.exp(x)), *before)[0]
    assert_allclose(counted.loo(counts), np.where(t == 5, log_z, np.nan), atol=1e-7)


def test_the_corrected_marginal_of_one_factor_is_the_exact_posterior():
    g = scalar(lambda x: f.Bernoulli(x, 1, "probit"), sd=3.0)
    corrected, exact = ep.infer(g).corrected(g.factors[1]), stats.skewnorm(3, 0, 3)
    assert_allclose(corrected.pdf([-1, 0, 4]), exact.pdf([-1, 0, 4]), rtol=1e-6)
    assert_allclose(
        corrected.quantile([0.025, 0.5, 0.99]), exact.ppf([0.025, 0.5, 0.99]), atol=1e-3
    )
    assert corrected.skewness == pytest.approx(exact.stats("s"), abs=1e-6)


def test_resuming_in_a_new_process_equals_not_stopping(tmp_path):
    def five_sweeps(start=None, sweeps=5):
        with pytest.warns(ep.ConvergenceWarning):
            return ep.infer(counts_on_a_chain(), EP(tol=0, max_sweeps=sweeps), start)

    five_sweeps().save(tmp_path / "five.nc")
    script = (
        "import json, sys, epgraph as ep; from tests.engine.test_ep import counts_on_a_chain as g\n"
        "post = ep.infer(g(), ep.solvers.EP(tol=0, max_sweeps=5), ep.load(sys.argv[1]))\n"
        "print(json.dumps([post['x'].mean.tolist(), post.diagnostics.residuals]))"
    )
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "five.nc"], capture_output=True)
    mean, residuals = json.loads(done.stdout)
    ten = five_sweeps(sweeps=10)
    assert_allclose(mean, ten["x"].mean, atol=1e-13)
    assert_allclose(residuals, ten.diagnostics.residuals, atol=1e-12)
    with pytest.raises(ep.ModelError, match="another graph"):
        ep.infer(counts_on_a_chain(24), start=ten)
    assert ep.infer(counts_on_a_chain(), start=ten).converged


@pytest.mark.parametrize("flag", [False, True])
def test_the_global_precision_flag_is_left_alone(flag):
    with jax.enable_x64(flag):
        post = ep.infer(scalar(lambda x: f.Potential(lambda x: -0.5 * (x - 1 / 3) ** 2, x)))
        assert jnp.ones(1).dtype == (np.float64 if flag else np.float32)
    assert post["x"].mean == pytest.approx(1 / 6, abs=1e-12)


def test_a_function_whose_captured_value_changed_is_not_stale():
    settings = {"centre": 1.0}
    g = scalar(lambda x: f.Potential(lambda x: -0.5 * (x - settings["centre"]) ** 2, x))
    assert ep.infer(g)["x"].mean == pytest.approx(0.5)
    settings["centre"] = 4.0
    assert ep.infer(g)["x"].mean == pytest.approx(2.0)


def test_a_large_batch_in_pieces_equals_each_site_alone(monkeypatch):
    monkeypatch.setenv("EPGRAPH_THREADS", "2")
    y = np.arange(70_000) % 4
    g = ep.FactorGraph()
    x = g.variable("x", len(y))
    g.add(f.GMRF(x, sp.eye_array(len(y))))
    g.add(f.Poisson(x, y))
    post = ep.infer(g)
    exact = np.array([brute_force(lambda x, k=k: k * x - np.exp(x), 0.0, 1.0) for k in range(4)])
    assert_allclose(post["x"].mean, exact[y, 1], atol=1e-7)


def test_the_progress_bar_is_on_standard_error(capsys):
    ep.infer(counts_on_a_chain(), EP(progress=True))
    shown = capsys.readouterr()
    assert "sweep" in shown.err and not shown.out
    ep.infer(counts_on_a_chain())
    assert not capsys.readouterr().err
