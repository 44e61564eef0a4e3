"""The variational step agrees with a long sampler run, or with integration, or else it warns."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import epgraph as ep
from epgraph import factors as f
from epgraph.solvers import EP
from tests.mixtures import gibbs
from tests.mixtures.models import (
    VARIATIONAL,
    gaps,
    gaussian_mixture,
    line_mixture,
    points_on_a_ring,
    with_labels,
)

pytestmark = pytest.mark.filterwarnings("ignore::epgraph.AccuracyWarning")


def worst(post, references):
    return np.max([gaps(post[key], *own) for key, own in references], axis=0)


@pytest.mark.parametrize(
    ("radius", "solver", "warns"),
    [(2.2, None, False), (4.0, VARIATIONAL, False), (2.0, VARIATIONAL, True)],
)
def test_gaussians_in_the_plane(radius, solver, warns):
    rng = np.random.default_rng(0)
    y = points_on_a_ring(200, 2 if solver is None else 3, radius, rng)
    post = ep.infer(gaussian_mixture(y, 2 if solver is None else 3), solver)
    z = post["z"].probabilities.argmax(axis=1)
    draws = gibbs.gaussian_mixture(y, z, 10.0, 4, np.eye(2) / 4, 3000, rng)
    references = zip(
        ("weights", "mu", "precision"), ((d.mean(0), d.std(0)) for d in draws), strict=True
    )
    assert (worst(post, references).max() > 0.15) == warns
    assert [("too narrow" in notice) for notice in post.warnings] == [True] * warns
    assert bool(post.diagnostics.variational) == (solver is not None)


def topic_model(document, word, shape, alpha, beta):
    g = ep.FactorGraph()
    theta = g.variable("theta", (document.max() + 1, shape[0]), "simplex")
    phi, z = g.variable("phi", shape, "simplex"), g.variable("z", len(word), domain=shape[0])
    g.add(f.Dirichlet(theta, alpha))
    g.add(f.Dirichlet(phi, beta))
    g.add(f.Categorical(z, theta[document]))
    g.add(f.Categorical(word, phi[z]))
    return g


def documents(count, length, topics, rng, mixing=0.3):
    shares = rng.dirichlet(np.full(len(topics), mixing), count)
    word = np.concatenate([rng.choice(topics.shape[1], length, p=own @ topics) for own in shares])
    return np.repeat(np.arange(count), length), word


@pytest.mark.parametrize(("overlap", "mixing"), [(0.0, 0.01), (0.0, 0.3), (0.3, 0.3)])
def test_topics(overlap, mixing):
    rng = np.random.default_rng(0)
    topics = (1 - overlap) * np.kron(np.eye(3), np.full(4, 1 / 4)) + overlap / 12
    document, word = documents(40, 100, topics, rng, mixing)
    post = ep.infer(topic_model(document, word, topics.shape, 0.5, 0.01))
    z = post["z"].probabilities.argmax(axis=1)
    moments = gibbs.topics(
        document, word, z, np.full((40, 3), 0.5), np.full((3, 12), 0.01), 2000, rng
    )
    assert (worst(post, zip(("theta", "phi"), moments, strict=True))[0] > 0.15) == bool(
        post.warnings
    )


def test_many_topics_are_all_found():
    rng = np.random.default_rng(0)
    topics = rng.dirichlet(np.full(600, 0.05), 12)
    post = ep.infer(topic_model(*documents(500, 120, topics, rng), topics.shape, 0.3, 0.05))
    distances = np.abs(topics[:, None] - post["phi"].mean).sum(axis=2) / 2
    assert_allclose(post[post.graph["theta"] @ post.graph["phi"]].mean.sum(axis=1), 1)
    assert post.converged and distances.min(axis=1).max() < 0.15


@pytest.mark.parametrize(
    ("seen", "noise", "warns"), [(1000, 0.5, False), (300, 0.5, True), (700, 1.5, True)]
)
def test_a_recommender(seen, noise, warns):
    rng = np.random.default_rng(0)
    left, right = rng.normal(0, 0.8, (40, 2)), rng.normal(0, 0.8, (30, 2))
    user, item = np.divmod(rng.choice(1200, seen, replace=False), 30)
    y = rng.normal((left[user] * right[item]).sum(axis=1), noise)
    g = ep.FactorGraph()
    U, V = g.variable("U", left.shape), g.variable("V", right.shape)
    g.add(f.Normal(U, 0.0, sd=0.8))
    g.add(f.Normal(V, 0.0, sd=0.8))
    ratings = g.add(f.InnerProduct(U[user], V[item], y, noise))
    post = ep.infer(g)
    draws = gibbs.factorisation(user, item, y, left, right, 0.8, noise, 2500, rng)
    assert (
        (gaps(post[U @ V.T], draws.mean(0), draws.std(0))[0] > 0.15) == warns == bool(post.warnings)
    )
    assert post.diagnostics.variational == [ratings.label]


def test_a_factor_model_with_a_scale_for_each_column():
    rng = np.random.default_rng(0)
    signal, noise = rng.normal(size=(200, 2)) @ rng.normal(size=(2, 25)), np.linspace(0.3, 1, 25)
    g = ep.FactorGraph()
    scores, loadings = g.variable("scores", (200, 2)), g.variable("loadings", (2, 25))
    sd = g.variable("sd", 25, "positive")
    for variable in scores, loadings, sd:
        g.add(f.Normal(variable, 0.0, sd=1.0))
    g.add(f.Normal(scores @ loadings, rng.normal(signal, noise), sd=sd))
    post = ep.infer(g)
    fitted = post[scores @ loadings]
    assert np.std((fitted.mean - signal) / fitted.sd) == pytest.approx(1, abs=0.1)
    assert np.abs((post[sd].mean - noise) / post[sd].sd).max() < 3.5


def counts(g, z, which, x, rng):
    rates = g.variable("rates", 2, "positive")
    g.add(f.Gamma(rates, 2.0, 0.1))
    g.add(f.Poisson(rates[z], rng.poisson(np.where(which, 3, 30)), link="identity"))


def heavy_tails(g, z, which, x, rng):
    mu, scale = g.variable("mu", 2), g.variable("scale", domain="positive")
    g.add(f.Normal(mu, 0.0, sd=10.0))
    g.add(f.Normal(scale, 0.0, sd=2.0))
    g.add(f.StudentT(mu[z], 15 * which + rng.standard_t(4, len(x)), df=4, scale=scale))


def two_lines(g, z, which, x, rng):
    b, sd = g.variable("b", (2, 2)), g.variable("sd", 2, "positive")
    g.add(f.Normal(b, 0.0, sd=5.0))
    g.add(f.Normal(sd, 0.0, sd=1.0))
    g.add(f.Normal(b[z, 0] + b[z, 1] * x, rng.normal(np.where(which, 5 + x, -x), 0.3), sd=sd[z]))


def outliers_by_gates(g, z, which, x, rng):
    slope = g.variable("slope")
    y = np.where(which, rng.normal(2 * x, 0.1), rng.normal(0, 30, len(x)))
    g.add(f.Normal(slope, 0.0, sd=5.0))
    g.add(f.Gate(z, 0, f.Normal(slope * x, y, sd=0.1)))
    g.add(f.Gate(z, 1, f.Normal(0 * slope, y, sd=30.0)))


def labels_that_follow_a_covariate(g, z, which, x, rng):
    slope, mu = g.variable("slope"), g.variable("mu", 2)
    g.add(f.Normal(slope, 1.0, sd=2.0))
    g.add(f.Normal(mu, [0.0, 8.0], sd=2.0))
    g.add(f.Bernoulli(slope * x, z))
    g.add(f.Normal(mu[z], rng.normal(8 * (rng.random(len(x)) < special.expit(2 * x))), sd=1.0))


@pytest.mark.parametrize(
    "model", [counts, heavy_tails, two_lines, outliers_by_gates, labels_that_follow_a_covariate]
)
def test_any_likelihood_agrees_with_integration_where_the_labels_are_clear(model):
    rng = np.random.default_rng(0)
    g, z = with_labels(200, 2)
    model(g, z, rng.random(200) < 0.6, rng.normal(size=200), rng)
    exact, post = ep.infer(g), ep.infer(g, VARIATIONAL)
    names = exact.diagnostics.integrated
    assert worst(post, [(name, (exact[name].mean, exact[name].sd)) for name in names]).max() < 0.15
    assert -0.05 < exact.log_evidence - post.log_evidence < 0.5  # it is a lower bound
    for name, estimate in post.diagnostics.sd_ratios.items():
        assert estimate == pytest.approx(np.min(post[name].sd / exact[name].sd), abs=0.15)
    assert names and not exact.warnings


def test_a_long_chain_with_several_sequences_and_gaps():
    rng = np.random.default_rng(0)
    states = np.cumsum(rng.random((4, 2000)) < 0.1, axis=1) % 4
    y = np.where(rng.random(states.shape) < 0.1, np.nan, rng.normal(3.0 * states, 0.5))
    g = ep.FactorGraph()
    moves, mu = g.variable("moves", (4, 4), "simplex"), g.variable("mu", 4, "ordered")
    z, sd = g.variable("z", y.shape, domain=4), g.variable("sd", domain="positive")
    g.add(f.Dirichlet(moves, 1.0))
    g.add(f.Normal(mu, 0.0, sd=10.0))
    g.add(f.Normal(sd, 0.0, sd=2.0))
    g.add(f.Categorical(z[:, 1:], moves[z[:, :-1]]))
    g.add(f.Normal(mu[z], y, sd=sd))
    post = ep.infer(g)
    assert post.diagnostics.variational
    assert_allclose(post[moves].mean, 0.9 * np.eye(4) + 0.1 * np.roll(np.eye(4), 1, 1), atol=0.02)
    assert np.abs((post[mu].mean - [0, 3, 6, 9]) / post[mu].sd).max() < 3
    assert np.mean(post[z].probabilities.argmax(axis=2) == states) > 0.98


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_many_components_with_unknown_sds_in_any_units(unit):
    rng = np.random.default_rng(0)
    which = rng.integers(12, size=1000)
    g, z = with_labels(1000, 12)
    mu, sd = g.variable("mu", 12, "ordered"), g.variable("sd", 12, "positive")
    g.add(f.Normal(mu, 40 * unit, sd=50 * unit))
    g.add(f.Normal(sd, 0.0, sd=2 * unit))
    g.add(f.Normal(mu[z], unit * rng.normal(8.0 * which), sd=sd[z]))
    post = ep.infer(g)
    assert (post[z].probabilities.argmax(axis=1) == which).all() and not post.warnings
    assert np.abs((post[sd].mean - unit) / post[sd].sd).max() < 3.5


Y = np.random.default_rng(0).normal(np.repeat([-6.0, 0.0, 6.0], [30, 50, 20]))


@pytest.mark.parametrize("solver", [None, VARIATIONAL])
def test_an_order_picks_one_of_the_labellings(solver):
    free, ordered = (ep.infer(line_mixture(Y, 3, own), solver) for own in ("real", "ordered"))
    assert_allclose(ordered["mu"].mean, np.sort(free["mu"].mean), atol=0.01)
    assert_allclose(ordered["weights"].mean, np.array([31, 51, 21]) / 103, atol=0.005)
    assert free.log_evidence - ordered.log_evidence == pytest.approx(np.log(6), abs=0.03)


@pytest.mark.parametrize("solver", [None, VARIATIONAL])
@pytest.mark.parametrize("means", [[6.0, -6.0, 0.0], [0.0, 6.0, -6.0]])
def test_a_start_chooses_the_labelling(solver, means):
    post = ep.infer(line_mixture(Y, 3), solver, start={"mu": means})
    assert_allclose(post["mu"].mean, means, atol=0.4)


@pytest.mark.parametrize("spelling", ["equality", "arithmetic", "a variable for each"])
def test_other_spellings_of_a_choice_keep_to_one_labelling(spelling):
    y, g = np.array([-5.2, -4.1, -6.0, 4.4, 5.9, 5.0]), ep.FactorGraph()
    mu = g.variable("mu", 2)
    g.add(f.Normal(mu, 0.0, sd=10.0))
    if spelling == "a variable for each":
        for k, value in enumerate(y):
            g.add(f.Normal(mu[g.variable(f"z{k}", domain=2)], value, sd=1.0))
    else:
        z = g.variable("z", 6, domain=2)
        means = {"equality": np.where(z == 0, *mu), "arithmetic": mu[0] * (1 - z) + mu[1] * z}
        g.add(f.Normal(means[spelling], y, sd=1.0))
    assert_allclose(np.sort(ep.infer(g)[mu].mean), np.array([-15.3, 15.3]) / 3.01, atol=0.02)


def test_priors_that_differ_choose_the_labelling():
    post = ep.infer(line_mixture(Y, 3, prior_means=[20.0, -20.0, 0.0]), VARIATIONAL)
    assert_allclose(post["mu"].mean, [6, -6, 0], atol=0.4)


def test_the_start_is_seeded():
    first, second = (ep.infer(line_mixture(Y, 3), VARIATIONAL)["mu"].mean for _ in range(2))
    assert (first == second).all()


def test_a_fit_that_stays_on_the_symmetric_point_warns():
    post = ep.infer(line_mixture(Y, 2), VARIATIONAL, start={"mu": [0.0, 0.0]})
    assert any("components 0 and 1 of 'z' are the same" in notice for notice in post.warnings)


def test_a_lost_component_is_named():
    post = ep.infer(line_mixture(Y, 4), VARIATIONAL, start={"mu": [-6.0, 0.0, 40.0, 6.0]})
    assert any("component 2 of 'z' is empty" in notice for notice in post.warnings)


def test_a_product_that_the_data_do_not_support_warns():
    g = ep.FactorGraph()
    U, V = g.variable("U", (30, 2)), g.variable("V", (20, 2))
    g.add(f.Normal(U, 0.0, sd=0.2))
    g.add(f.Normal(V, 0.0, sd=0.2))
    g.add(f.Normal(U @ V.T, np.random.default_rng(0).normal(size=(30, 20)), sd=1.0))
    assert any("at the symmetric point" in notice for notice in ep.infer(g).warnings)


def test_the_remedy_that_a_warning_names_works():
    y = np.random.default_rng(0).normal(np.repeat([-1.0, 1.0], 200))
    g = line_mixture(y, 2)
    rough = ep.infer(g, VARIATIONAL)
    assert any("EP(integrate=['weights', 'mu'])" in notice for notice in rough.warnings)
    exact = ep.infer(g, EP(integrate=["weights", "mu"]))
    ratio = (rough["mu"].sd / exact["mu"].sd).min()
    assert rough.diagnostics.sd_ratios["mu"] == pytest.approx(ratio, abs=0.2) and ratio < 0.7
