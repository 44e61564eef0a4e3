"""All that a posterior offers, after its parameters were integrated over."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import epgraph as ep
from epgraph import factors as f
from epgraph import lgcp
from epgraph.solvers import EP
from epgraph.solvers.integration import sampling
from tests.parameters.models import EFFECTS, ERRORS, exact_schools, schools
from tests.seeds import generator, seeded


@pytest.mark.parametrize("integrate", [["tau"], ["tau", "mu", "theta"]])
def test_leaving_one_out_is_fitting_without_it(integrate, monkeypatch):
    # Reweighed points are noisy: with the usual number, a cavity's sd is off by up to 5%.
    monkeypatch.setattr(sampling, "_CHEAP", sampling._Budget(2**15, 2**17, 2**19))
    g, theta, likelihood = schools(centred=False)
    post, whole = ep.infer(g, EP(integrate=integrate)), exact_schools()
    loo, (mean, var) = post.loo(likelihood), post.cavity(likelihood)
    for k in 0, 4:
        without = exact_schools(np.arange(8) != k)
        assert loo[k] == pytest.approx(whole.log_evidence - without.log_evidence, abs=0.03)
        assert_allclose([mean[k], var[k] ** 0.5], np.array(without.theta)[:, k], atol=0.25)
    corrected = post.corrected(likelihood)
    assert_allclose([corrected.mean, corrected.sd], [post[theta].mean, post[theta].sd], rtol=1e-4)


def test_joint_draws():
    post, exact, n = ep.infer(schools()[0]), exact_schools(), 100_000
    draws = post.sample(n, seeded())
    assert len(np.unique(draws["tau"])) > 2000
    assert_allclose([draws["theta"].mean(0), draws["theta"].std(0)], exact.theta, atol=0.12)
    assert_allclose(np.cov(draws["tau"], draws["theta"].T)[0, 1:], exact.cov_with_tau, atol=0.5)
    small = draws["tau"] < 1  # where the data say next to nothing of a school's own part
    standard = (draws["theta"][small, 2] - draws["mu"][small]) / draws["tau"][small]
    assert stats.iqr(standard, scale="normal") == pytest.approx(1, abs=0.1)


def test_saving_and_starting_from_it(tmp_path):
    g, _, likelihood = schools(y=np.where(np.arange(8) == 3, np.nan, EFFECTS))
    post = ep.infer(g)
    post.save(tmp_path / "fit.nc")
    for other in ep.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(post)):
        assert other.summary().equals(post.summary()) and other.log_evidence == post.log_evidence
        assert_allclose(other.sample(5, 1)["theta"], post.sample(5, 1)["theta"])
    loaded = ep.load(tmp_path / "fit.nc")
    assert loaded[g["tau"] ** 2].mean == post[g["tau"] ** 2].mean
    assert_allclose(loaded.loo(likelihood), post.loo(likelihood))
    assert np.isnan(post.loo(likelihood)).tolist() == [k == 3 for k in range(8)]
    for start in loaded, {"tau": 40.0, "mu": 3.0}:
        assert ep.infer(g, start=start).log_evidence == pytest.approx(post.log_evidence, abs=2e-3)


def test_the_summary():
    g, theta, _ = schools()
    post = ep.infer(g)
    table = post.summary()
    assert list(table) == ["mean", "sd", "2.5%", "50%", "97.5%"]
    assert list(table.index[:3]) == ["mu", "tau", "theta[A]"] and len(table) == 10
    assert table.loc["theta[C]", "97.5%"] == pytest.approx(post[theta[2]].quantile(0.975))
    some = post.summary("mu", levels=[0.1], gap=theta[0] - theta[1])
    assert list(some.index) == ["mu", "gap"] and some["10%"]["gap"] == post[
        theta[0] - theta[1]
    ].quantile(0.1)


def test_new_data_have_the_predictive_moments():
    g, _, likelihood = schools()
    post, (mean, sd) = ep.infer(g), exact_schools().theta
    draws = post.predictive(likelihood, 50_000, seeded())
    assert_allclose([draws.mean(0), draws.std(0)], [mean, np.hypot(sd, ERRORS)], atol=0.35)
    another = post.predictive(f.Normal(g["mu"], np.nan, sd=g["tau"]), 50_000, seeded())
    assert another.var() == pytest.approx(post["mu"].var + post[g["tau"] ** 2].mean, rel=0.1)


SIMULATED = {
    "Normal": lambda x, y: f.Normal(x, y, sd=2.0),
    "StudentT": lambda x, y: f.StudentT(x, y, 5, 2.0),
    "Laplace": lambda x, y: f.Laplace(x, y, 2.0),
    "LogNormal": lambda x, y: f.LogNormal(x, y, 0.3),
    "log_sd": lambda x, y: f.LogNormal(x, y, log_sd=0.5),
    "Weibull": lambda x, y: f.Weibull(x, y, 1.5),
    "Poisson": lambda x, y: f.Poisson(x, y, 2.0),
    "identity": lambda x, y: f.Poisson(x, y, 2.0, link="identity"),
    "NegativeBinomial": lambda x, y: f.NegativeBinomial(x, y, 1.5, 2.0),
    "Binomial": lambda x, y: f.Binomial(x, y, 30, "probit"),
    "Ordinal": lambda x, y: f.Ordinal(x, y, np.linspace(-3, 4, 30)),
    "ZeroInflated": lambda x, y: f.ZeroInflated(f.Poisson(x, y), 0.3),
}


@pytest.mark.parametrize("name", SIMULATED)
def test_simulated_data_follow_the_density(name):
    g = ep.FactorGraph()
    x = g.variable("x")
    g.add(f.Normal(x, 0.8, sd=1e-9))
    draws = ep.infer(g).predictive(SIMULATED[name](x, np.nan), 40_000, seeded())
    if (draws == np.round(draws)).all():
        y = np.arange(31.0)
        found, width = np.bincount(draws.astype(int), minlength=31)[:31], 1.0
    else:
        found, edges = np.histogram(draws, 30, np.quantile(draws, [0.05, 0.95]))
        y, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    expected = len(draws) * width * np.exp(SIMULATED[name](x, y).evaluate(np.full(len(y), 0.8)))
    assert (np.abs(found - expected) < 5 * np.sqrt(expected + 1)).all()


@pytest.mark.filterwarnings("ignore")
def test_arviz_reads_the_export_and_agrees_on_loo():
    import arviz

    g, _, likelihood = schools()
    post = ep.infer(g)
    tree = post.to_arviz(n=8000, seed=seeded())
    assert tree["log_likelihood"]["y"].shape == (1, 8000, 8)
    assert_allclose(tree["observed_data"]["y"], EFFECTS)
    assert list(tree["posterior"]["theta"].theta_dim_0) == list("ABCDEFGH")
    assert_allclose(arviz.loo(tree, pointwise=True).loo_i, post.loo(likelihood), atol=0.06)


def learned(integrate, prior=stats.halfcauchy(scale=5)):  # noqa: B008
    def build(tau):
        g = ep.FactorGraph()
        mu, theta = g.variable("mu"), g.variable("theta", 8)
        g.add(f.Normal(mu, 0.0, sd=5.0))
        g.add(f.Normal(theta, mu, sd=tau))
        g.add(f.Normal(theta, EFFECTS, sd=ERRORS))
        return g

    return ep.learn(build, {"tau": 1.0}, "tau", {"tau": prior}, integrate=integrate)


def test_learning_gives_marginal_intervals():
    fit, exact = learned(True), exact_schools()
    assert_allclose(fit.interval("tau"), exact.tau_quantiles([0.025, 0.975]), rtol=0.02)
    assert fit.marginal("tau").mean == pytest.approx(exact.weights @ exact.tau, rel=0.01)
    assert_allclose(
        [fit.posterior["theta"].mean, fit.posterior["theta"].sd], exact.theta, rtol=5e-3
    )


def test_they_stay_inside_the_prior():
    y = np.cumsum(generator().normal(size=30))

    def build(rho):
        g = ep.FactorGraph()
        x = g.variable("x", 30)
        g.add(f.LinearDynamics(x, rho, noise_cov=1.0))
        g.add(f.Normal(x, y, sd=1e-4))
        return g

    centre, sd = y[1:] @ y[:-1] / (y[:-1] @ y[:-1]), (y[:-1] @ y[:-1]) ** -0.5
    high = centre + 0.5 * sd
    fit = ep.learn(build, {"rho": 0.0}, priors={"rho": stats.uniform(-1, high + 1)}, integrate=True)
    exact = stats.truncnorm((-1 - centre) / sd, 0.5, centre, sd)
    assert_allclose(fit.interval("rho"), exact.interval(0.95), atol=0.03 * sd)


@pytest.mark.parametrize("integrate", [False, True])
def test_a_fit_is_saved_whole(integrate, tmp_path):
    fit = learned(integrate)
    fit.save(tmp_path / "fit.nc")
    loaded = ep.load(tmp_path / "fit.nc")
    assert type(loaded) is ep.Fit and repr(loaded) == repr(fit)
    assert loaded.interval("tau", 0.5) == fit.interval("tau", 0.5) and loaded.positive == {"tau"}
    assert_allclose(loaded.posterior["theta"].cov, fit.posterior["theta"].cov)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("timed", [False, True])
def test_a_point_pattern_s_fit_keeps_its_maps_and_forecasts(timed, tmp_path):
    rng, box = generator(), (10.0, 50.0, 10.1, 50.1)
    xy = np.clip(rng.normal([10.05, 50.05], 0.02, (300, 2)), box[:2], box[2:])
    space = (
        lgcp.Mesh(box, 30, crs="lonlat") if timed else lgcp.Grid(box, 8, margin=1.0, crs="lonlat")
    )
    dates = np.datetime64("2020-01-01") + rng.integers(28, size=300)
    when = {"times": dates, "step": "7D"} if timed else {}
    fit = lgcp.fit(xy, space, {"east": lambda xy: xy[:, 0]}, **when)
    fit.save(tmp_path / "fit.nc")
    loaded = ep.load(tmp_path / "fit.nc")
    assert type(loaded) is lgcp.ProcessFit and repr(loaded) == repr(fit)
    assert loaded.graph.space.window.crs == "lonlat" and repr(loaded.graph) == repr(fit.graph)
    maps = [
        (each.intensity.forecast(2) if timed else each.intensity).at(xy[:5])
        for each in (fit, loaded)
    ]
    assert_allclose(maps[1].mean, maps[0].mean, rtol=1e-9)


def test_leaving_out_an_outlier_warns():
    g = ep.FactorGraph()
    sd = g.variable("sd", domain="positive")
    g.add(f.Gamma(sd, 2.0, 1.0))
    likelihood = f.Normal(0.0, [*np.linspace(-1, 1, 30), 40.0], sd=sd)
    g.add(likelihood)
    post = ep.infer(g)
    with pytest.warns(ep.errors.AccuracyWarning, match="entry 30 has"):
        post.loo(likelihood)


def test_a_cavity_of_reweighed_points_is_the_same_in_little_memory(monkeypatch):
    g = ep.FactorGraph()
    mu, sd = g.variable("mu"), g.variable("sd", domain="positive")
    seen = g.add(f.Normal(mu, generator().normal(size=(3, 10)), sd=sd))
    post = ep.infer(g, EP(integrate=["mu", "sd"]))
    usual = post.cavity(seen)
    monkeypatch.setattr("epgraph.posterior.over_nodes.memory_budget", lambda: 1e7)
    assert_allclose(post.cavity(seen), usual)
