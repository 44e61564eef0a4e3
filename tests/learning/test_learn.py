import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import epgraph as ep
from epgraph.factors import LinearDynamics, Normal, Poisson
from epgraph.solvers import ADF, EP
from tests.engine.oracle import river
from tests.seeds import generator

Y = np.random.default_rng(0).normal(3.0, 2.0, 40)


def level_and_noise(mean, variance, y=Y):
    """y ~ N(mean, variance + 1), through latent variables."""
    g = ep.FactorGraph()
    x = g.variable("x", len(y))
    g.add(Normal(x, mean, sd=np.sqrt(variance)))
    g.add(Normal(x, y, sd=1.0))
    return g


def assert_is_the_closed_form(fit):
    total, n = Y.var(), len(Y)
    assert fit.converged
    assert_allclose([*fit.parameters.values()], [Y.mean(), total - 1], rtol=2e-3)
    assert_allclose([*fit.sd.values()], [np.sqrt(total / n), total * np.sqrt(2 / n)], rtol=0.03)
    assert_allclose(fit.log_evidence, stats.norm(Y.mean(), Y.std()).logpdf(Y).sum(), atol=1e-4)


@pytest.mark.parametrize("positive", [["variance"], []])
@pytest.mark.parametrize(("mean", "variance"), [(0, 1), (100, 1e-4), (-3, 1e4), (3, 1e-7)])
def test_estimates_and_errors_match_the_closed_form_from_any_start(mean, variance, positive):
    assert_is_the_closed_form(
        ep.learn(level_and_noise, {"mean": mean, "variance": variance}, positive)
    )


def test_a_solver_without_sites_to_keep_will_do():
    fit = ep.learn(level_and_noise, {"mean": 0, "variance": 1}, ["variance"], solver=ADF())
    assert_is_the_closed_form(fit)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_parameters_unit_does_not_matter(unit):
    fit = ep.learn(lambda m: level_and_noise(m * unit, 3.0), {"m": 0.0})
    assert_allclose([fit.parameters["m"] * unit, fit.sd["m"] * unit], [Y.mean(), 0.1**0.5], 1e-3)


def test_intervals_are_gaussian_or_log_normal():
    fit = ep.learn(level_and_noise, {"mean": 0, "variance": 1}, positive="variance")
    mean, variance = fit.parameters.values()
    assert_allclose(fit.interval("mean", 0.9), stats.norm(mean, fit.sd["mean"]).interval(0.9))
    spread = stats.lognorm(fit.sd["variance"] / variance, scale=variance)
    assert_allclose(fit.interval("variance"), spread.interval(0.95))
    assert "95% interval" in repr(fit)
    with pytest.raises(ep.ModelError, match="'varience'"):
        fit.interval("varience")
    with pytest.raises(ep.ModelError, match="level"):
        fit.interval("mean", 95)


def test_a_parameter_may_be_an_array():
    X = np.vander(np.linspace(-1, 1, 40), 3)
    fit = ep.learn(lambda w: level_and_noise(X @ w, 3.0), {"w": np.zeros(3)})
    assert_allclose(fit.parameters["w"], np.linalg.lstsq(X, Y)[0], atol=5e-3)
    assert_allclose(fit.covariance, 4 * np.linalg.inv(X.T @ X), atol=1e-5)
    assert fit.interval("w")[0].shape == (3,) and "w[2]" in repr(fit)


def test_priors_give_the_mode_in_the_search_coordinates():
    priors = {"mean": lambda m: -0.5 * (m / 0.5) ** 2, "variance": stats.gamma(3.0)}
    fit = ep.learn(level_and_noise, {"mean": 0, "variance": 1}, ["variance"], priors)

    def loss(u):
        mean, variance = u[0], np.exp(u[1])
        prior = priors["mean"](mean) + priors["variance"].logpdf(variance) + u[1]
        return -stats.norm(mean, np.sqrt(variance + 1)).logpdf(Y).sum() - prior

    best = optimize.minimize(loss, [0, 0]).x
    assert_allclose([*fit.parameters.values()], [best[0], np.exp(best[1])], rtol=2e-3)


def assert_a_local_level_learns(flow, variances):
    def local_level(noise, drift):
        g = ep.FactorGraph()
        x = g.variable("level", (len(flow), 1))
        g.add(Normal(x[0], 0.0, sd=1e5))
        g.add(LinearDynamics(x, 1.0, noise_cov=drift))
        g.add(Normal(x[:, 0], flow, sd=np.sqrt(noise)))
        return g

    for start in 1.0, 1e3, 1e6:
        fit = ep.learn(local_level, {"noise": start, "drift": start}, ["noise", "drift"])
        assert_allclose([*fit.parameters.values()], variances, rtol=0.01)


def test_the_nile_gives_the_textbook_variances(data):
    flow = np.loadtxt(data / "timeseries" / "nile.csv", delimiter=",", skiprows=1)[:, 1]
    assert_a_local_level_learns(flow, [15099, 1469])


def test_a_simulated_river_gives_its_maximum_likelihood_variances():
    flow, *variances = river(np.random.default_rng(0))
    assert_a_local_level_learns(flow, variances)


def test_the_search_steps_back_from_a_failing_model():
    failures = []

    def fragile(mean, variance):
        if variance > 2.2 or mean > 3.4:
            failures.append(variance)
            raise np.linalg.LinAlgError("not here")
        return level_and_noise(mean, variance)

    assert_is_the_closed_form(ep.learn(fragile, {"mean": 0, "variance": 1}, ["variance"]))
    assert failures


def learn_with_warnings(*arguments, **options):
    with pytest.warns(ep.ConvergenceWarning) as caught:
        fit = ep.learn(*arguments, **options)
    return fit, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("positive", [[], ["spare"]])
def test_an_unused_parameter_is_named(positive):
    start = {"mean": 0, "spare": 1}
    fit, text = learn_with_warnings(lambda mean, spare: level_and_noise(mean, 3), start, positive)
    assert "cannot identify 'spare'" in text and "'mean'" not in text
    assert fit.unidentified == ("spare",) and fit.interval("spare")[1] == np.inf
    assert_allclose([fit.parameters["mean"], fit.sd["mean"]], [Y.mean(), 0.1**0.5], rtol=2e-3)


@pytest.mark.parametrize("combined", [np.add, np.multiply])
@pytest.mark.parametrize("positive", [[], ["a", "b"]])
def test_parameters_seen_only_together_are_both_named(combined, positive):
    def build(mean, a, b):
        return level_and_noise(mean, combined(a, b))

    fit, text = learn_with_warnings(build, {"mean": 0, "a": 1, "b": 2}, positive)
    assert fit.unidentified == ("a", "b") and "'a'" in text and "'b'" in text
    assert_allclose(fit.sd["mean"], Y.std() / np.sqrt(len(Y)), rtol=0.03)


@pytest.mark.parametrize("positive", [["variance"], []])
def test_a_variance_that_runs_to_zero_is_named(positive):
    def build(mean, variance):
        return level_and_noise(mean, variance, Y / 4)

    fit, text = learn_with_warnings(build, {"mean": 0, "variance": 1}, positive)
    assert "'variance' ran" in text and "bound" in text and fit.unidentified == ("variance",)
    assert fit.parameters["variance"] < 0.01
    assert_allclose(fit.parameters["mean"], Y.mean() / 4, rtol=2e-3)


def counts(mean):
    g = ep.FactorGraph()
    x = g.variable("x", 5)
    g.add(Normal(x, mean, sd=1.0))
    g.add(Poisson(x, [0, 3, 1, 8, 2]))
    return g


def test_a_solver_that_does_not_converge_is_reported():
    fit, text = learn_with_warnings(counts, {"mean": 0.0}, solver=EP(tol=0.0, max_sweeps=3))
    assert "did not converge" in text and not fit.converged


def test_a_noisy_evidence_is_refused():
    rng = generator()
    with pytest.raises(ep.InferenceError, match="jumps between neighbouring values"):
        ep.learn(lambda mean: level_and_noise(mean + rng.normal(0, 0.3), 3.0), {"mean": 0.0})


def test_a_search_shows_its_progress_if_asked(capsys):
    ep.learn(counts, {"mean": 0.0}, solver=EP(progress=True))
    assert "learn" in capsys.readouterr().err


def test_a_fault_in_build_reaches_the_user():
    with pytest.raises(ep.DataError, match="sd"):
        ep.learn(level_and_noise, {"mean": 0, "variance": 0})
    with pytest.raises(KeyError):
        ep.learn(lambda mean: counts(mean) if mean < 0.5 else {}["typo"], {"mean": 0.0})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": {}}, "start must be a dict"),
        ({"start": {"mean": np.nan}}, "start of 'mean'"),
        ({"start": {"mean": "one"}}, "start of 'mean'"),
        ({"positive": ["mean"]}, "start of 'mean' must be positive"),
        ({"positive": ["sd"]}, "positive names 'sd'"),
        ({"priors": {"sd": abs}}, "priors names 'sd'"),
        ({"priors": {"mean": (0, 1)}}, "prior of 'mean' must be"),
        ({"priors": {"mean": stats.uniform(1, 2)}}, "prior of 'mean' has log density -inf"),
        ({"scales": {"mean": 0}}, "scale of 'mean'"),
        ({"scales": {"mean": [1, 2]}}, "scale of 'mean'"),
        ({"build": lambda mean: None}, "must return a FactorGraph"),
        ({"solver": EP}, "solver must be an object"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ep.ModelError, match=message):
        ep.learn(**{"build": counts, "start": {"mean": 0.0}} | arguments)
