"""What a posterior offers, on mixtures, chains, gates and conjugate rows."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import epgraph as ep
from epgraph.factors import (
    Categorical,
    Dirichlet,
    Gate,
    InnerProduct,
    MultivariateNormal,
    Normal,
    Wishart,
)
from epgraph.solvers import EP
from tests.mixtures.enumerated import Y, exact, exact_loo, model
from tests.seeds import generator, seeded

pytestmark = pytest.mark.filterwarnings("ignore:the intervals of")
ROUTES = {"integration": EP(), "variational": EP(integrate=False)}
CLEAR = np.array([-3.4, -2.1, -2.9, np.nan, -2.6, 2.2, 3.1, 3.4, 2.6, 2.8])


@functools.cache
def fitted(route, chain):
    g, data = model(CLEAR if route == "variational" else Y, chain=chain)
    return ep.infer(g, ROUTES[route]), data


TOO_NARROW = pytest.mark.xfail(reason="the fit warns that it is too narrow; one is off by 0.14")


@pytest.mark.parametrize(
    ("route", "y", "chain"),
    [
        ("integration", Y, False),
        ("integration", Y, True),
        ("variational", CLEAR, False),
        pytest.param("variational", CLEAR, True, marks=TOO_NARROW),
    ],
)
def test_leaving_one_out_sums_its_label_out(route, y, chain):
    post, data = fitted(route, chain)
    assert post.diagnostics.backbone == route
    assert_allclose(post.loo(data), exact_loo(y, chain=chain), atol=0.1)


@pytest.mark.parametrize("chain", [False, True])
def test_new_data_and_the_summary_agree_with_an_enumeration(chain):
    (post, data), truth = fitted("integration", chain), exact(chain=chain)
    new, (mean, sd) = post.predictive(data, 4000, seeded()), truth.chosen()
    assert np.abs((new.mean(axis=0) - mean) / np.hypot(sd, 1)).max() < 0.07
    assert_allclose(new.std(axis=0), np.hypot(sd, 1), rtol=0.07)
    levels, second = np.array([[0.025], [0.3], [0.975]]), post["z"].probabilities[:, 1]
    assert_allclose(second, truth.weights @ truth.z, atol=0.02)
    table = post.summary("z", levels=levels.ravel())
    assert_array_equal(table.iloc[:, 2:].T, stats.bernoulli.ppf(levels, second))
    flipped = post[1 - 2 * post.graph["z"]].quantile(levels)
    assert_array_equal(flipped, 1 - 2 * stats.bernoulli.ppf(1 - levels, second))


@pytest.mark.parametrize("route", ROUTES)
def test_the_pointwise_likelihood_is_the_mixtures_density(route):
    g, _ = model(y := np.array([-30.0, -31.0, np.nan, 30.0, 29.0, 31.0]), centres=(-30, 30))
    tree = ep.infer(g, ROUTES[route]).to_arviz(n=20)
    w, mu = (tree["posterior"][name].values[0][:, None] for name in ("w", "mu"))
    expected = special.logsumexp(stats.norm.logpdf(y[~np.isnan(y), None], mu), b=w, axis=2)
    assert list(tree["log_likelihood"].data_vars) == ["y"]
    assert_allclose(tree["log_likelihood"]["y"][0], expected, atol=1e-8)


def test_along_a_chain_it_is_given_all_other_data_even_where_a_state_is_impossible():
    g, words = ep.FactorGraph(), np.array([0, 1, 2, np.nan, 2, 0])
    A, B = np.array([[0.9, 0.1], [0.2, 0.8]]), np.array([[0.7, 0.3, 0.0], [0.1, 0.2, 0.7]])
    z = g.variable("z", 6, domain=2)
    g.add(Categorical(z[1:], np.choose(z[:-1], A)))
    data = g.add(Categorical(words, np.choose(z, B)))

    def evidence(without=None):
        forward = np.ones(2)
        for t, word in enumerate(words):
            forward = forward @ A if t else forward
            forward = forward * (1.0 if np.isnan(word) or t == without else B[:, int(word)])
        return forward.sum()

    expected = [np.nan if t == 3 else np.log(evidence() / evidence(t)) for t in range(6)]
    post = ep.infer(g)
    assert_allclose(post.loo(data), expected, atol=1e-8)
    shares = np.eye(3)[post.predictive(data, 4000, seeded())].mean(axis=0)
    assert_allclose(shares, post["z"].probabilities @ B, atol=0.03)


def test_observations_that_share_a_label_tell_of_it():
    g, y = ep.FactorGraph(), np.array([[0.2, 1.5, 0.9], [3.0, np.nan, -40.0]])
    z, means = g.variable("z", 2, domain=2), np.array([0.0, 2.0])
    g.add(Categorical(z, [0.3, 0.7]))
    data = g.add(Normal(np.choose(z, means)[:, None], y, sd=1.0))
    logs = np.nan_to_num(stats.norm.logpdf(y[..., None], means))
    whole = logs.sum(axis=1, keepdims=True) + np.log([0.3, 0.7])
    expected = special.logsumexp(whole, axis=2) - special.logsumexp(whole - logs, axis=2)
    assert_allclose(ep.infer(g).loo(data), expected + 0 * y, atol=1e-8)


def test_the_density_of_held_out_points():
    held_out, (post, _) = np.array([-2.0, 0.0, 3.0]), fitted("integration", False)
    draws = post.sample(4000, seeded())
    logs = stats.norm.logpdf(held_out[:, None, None], draws["mu"]) + np.log(draws["w"])
    expected = [exact(np.append(Y, y)).log_evidence - exact().log_evidence for y in held_out]
    assert_allclose(special.logsumexp(logs, axis=(1, 2)) - np.log(4000), expected, atol=0.03)


def test_a_factor_outside_the_graph_forecasts_a_chain():
    g, _ = model(y := np.append(Y[:8], np.nan), chain=True)
    tree = ep.infer(g).to_arviz({"new": Normal(g["mu"][g["z"][-1]], 1.0, sd=1.0)}, 4000, seeded())
    expected = exact(np.append(y[:-1], 1.0), chain=True).log_evidence
    found = np.log(np.exp(tree["log_likelihood"]["new"].values).mean())
    assert found == pytest.approx(expected - exact(y, chain=True).log_evidence, abs=0.03)


def test_labels_under_a_dirichlet():
    g, labels = ep.FactorGraph(), np.array([0, 0, 1, np.nan, 2, 2, 2])
    p = g.variable("p", 3, "simplex")
    g.add(Dirichlet(p, [2, 3, 4]))
    data, alpha = g.add(Categorical(labels, p)), np.array([4, 4, 7])
    post = ep.infer(g)
    expected = np.log((alpha[[0, 0, 1, 0, 2, 2, 2]] - 1) / 14) + 0 * labels
    assert_allclose(post.loo(data), expected, atol=0.03)
    new = post.predictive(Categorical(np.full(5, np.nan), p), 4000, seeded())
    assert_allclose(np.eye(3)[new].mean(axis=(0, 1)), alpha / 15, atol=0.015)


@pytest.mark.parametrize("data_first", [False, True])
def test_rows_under_a_wishart_are_students(data_first):
    g, centre = ep.FactorGraph(), np.array([5.0, -1.0])
    y = centre + np.sin(np.arange(40.0) ** 2).reshape(20, 2) @ [[1.0, 0.5], [0.0, 1.0]]
    y[3] = np.nan
    L = g.variable("L", (2, 2), "covariance")
    g.add(Wishart(L, 4, np.eye(2)))
    data = g.add(MultivariateNormal(*[(centre, y), (y, centre)][data_first], precision=L))
    post, gaps = ep.infer(g), np.nan_to_num(y - centre)
    rate = np.eye(2) + gaps.T @ gaps
    each = (stats.multivariate_t.logpdf(d, shape=(rate - np.outer(d, d)) / 21, df=21) for d in gaps)
    assert_allclose(post.loo(data), list(each) + 0 * y[:, 0], atol=0.03)
    new = post.predictive(data, 2000, seeded())
    assert new.shape == (2000, 20, 2)
    assert_allclose(new.mean(axis=(0, 1)), centre, atol=0.02)
    assert_allclose(np.cov(new.reshape(-1, 2).T), rate / 20, atol=0.03)
    assert_array_equal(post.to_arviz(n=5)["observed_data"]["y"], np.delete(y, 3, axis=0))


def test_a_new_row_of_a_mixture_takes_its_label_from_the_weights():
    g, centres = ep.FactorGraph(), np.array([[0.0, 0.0], [20.0, 20.0]])
    y = np.vstack([generator().normal(centres[[0] * 15 + [1] * 5]), [np.nan, np.nan]])
    w, mu, z = (
        g.variable("w", 2, "simplex"),
        g.variable("mu", (2, 2)),
        g.variable("z", 21, domain=2),
    )
    g.add(Normal(mu, centres, sd=2.0))
    g.add(Categorical(z, w))
    data = g.add(MultivariateNormal(mu[z], y, np.eye(2)))
    far = ep.infer(g, ROUTES["variational"]).predictive(data, 4000, seeded())[..., 0] > 10
    assert_allclose(far.mean(axis=0), [0] * 15 + [1] * 5 + [6 / 22], atol=0.025)


def test_a_missing_rating_is_predicted():
    g, (user, item) = ep.FactorGraph(), np.divmod(np.arange(120), 10)
    U, V, y = g.variable("U", (12, 2)), g.variable("V", (10, 2)), 2 * np.sin(user + item)
    g.add(Normal(U, 0.0, sd=1.0))
    g.add(Normal(V, 0.0, sd=1.0))
    data = g.add(InnerProduct(U[user], V[item], np.where(user == item, np.nan, y), 0.1))
    assert_allclose(ep.infer(g).predictive(data, 500, seeded()).mean(axis=0), y, atol=0.05)


def change_point(y):
    g, steps = ep.FactorGraph(), np.arange(len(y))
    t, levels = g.variable("t", domain=len(y)), g.variable("levels", 2)
    g.add(Normal(levels, 0.0, sd=2.0))
    return g, g.add(Normal(np.where(steps < t, levels[0], levels[1]), y, sd=1.0))


def test_leaving_one_out_weighs_the_models_again():
    y, steps = np.array([1.2, 0.8, 1.5, 0.3, -0.9, -0.4, -1.1, -0.7]), np.arange(8)

    def log_evidence(kept):
        sides = (steps[kept] < t for t in steps)
        covs = (np.eye(len(side)) + 4 * (side[:, None] == side) for side in sides)
        return special.logsumexp([stats.multivariate_normal.logpdf(y[kept], cov=c) for c in covs])

    g, data = change_point(y)
    expected = [log_evidence(steps >= 0) - log_evidence(steps != k) for k in steps]
    assert_allclose(ep.infer(g).loo(data), expected, atol=0.05)


@pytest.mark.parametrize(
    "route", [pytest.param("integration", marks=pytest.mark.slow), "variational", "switches"]
)
def test_a_saved_result_answers_alike_and_is_a_start(route, tmp_path):
    if route == "switches":
        g, data = change_point(CLEAR)
        post = ep.infer(g)
    else:
        post, data = fitted(route, True)
    post.save(tmp_path / "post.nc")
    loaded = ep.load(tmp_path / "post.nc")
    assert loaded.diagnostics.backbone == route and loaded.summary().equals(post.summary())
    assert_array_equal(loaded.predictive(data, 20, 0), post.predictive(data, 20, 0))
    again = ep.infer(post.graph, ROUTES.get(route), start=loaded)
    for name in post:
        assert_allclose(again[name].mean, post[name].mean, atol=0.02)


def test_what_has_no_observations_says_so():
    post, _ = fitted("variational", False)
    with pytest.raises(ep.ModelError, match=r"Categorical#2\(z, w\) is on unknown labels"):
        post.loo(post.graph.factors[2])
    with pytest.raises(ep.ModelError, match="is not a factor of the graph"):
        post.loo(Normal(post.graph["mu"][post.graph["z"]], Y, sd=1.0))
    with pytest.raises(ep.ModelError, match=r"only one side .* Normal\(mu\[z\]"):
        post.predictive(Gate(post.graph["z"], 0, Normal(post.graph["mu"][0], Y, sd=1.0)))
