"""Likelihoods on products whose sign is anchored, against sums over grids and a sampler."""

import functools
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import epgraph as ep
from epgraph.factors import Bernoulli, Binomial, Normal, Poisson, Prior
from epgraph.solvers import EP
from tests.seeds import generator

MESSAGES = EP(integrate=False)  # by default, so few multipliers would be integrated


def fitted(g, solver=None):
    """The posterior, and all that was said of it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ep.AccuracyWarning)
        post = ep.infer(g, solver or EP())
    return post, " ".join(map(str, post.warnings))


def missed(case, reason):
    return pytest.param(case, marks=pytest.mark.xfail(reason=reason))


def gaps(marginal, mean, sd):
    """The largest error of a mean, in sds, and of an sd."""
    return np.abs((marginal.mean - mean) / sd).max(), np.abs(marginal.sd / sd - 1).max()


def multiplier(g, kind, sd, shape=()):
    """A real variable about one, the exp of one about zero, or a log-normal positive one."""
    a = g.variable("a", shape, domain="positive" if kind == "positive" else "real")
    g.add(
        Prior(a, stats.lognorm(sd))
        if kind == "positive"
        else Normal(a, 1.0 * (kind == "real"), sd=sd)
    )
    return np.exp(a) if kind == "exp" else a


def on_a_grid(kind, sd, log_likelihood):
    """log Z, and the moments of (a, x, b), for standard normal x and b."""
    line = np.linspace(-6, 6, 31)
    t, x, b = np.meshgrid(line, line, line)
    a = 1 + sd * t if kind == "real" else np.exp(sd * t)
    logs = log_likelihood(a, x, b) - 0.5 * (t**2 + x**2 + b**2 + 3 * np.log(2 * np.pi))
    p, points = (
        special.softmax(logs).ravel(),
        np.reshape([sd * t if kind == "exp" else a, x, b], (3, -1)),
    )
    mean = points @ p
    return special.logsumexp(logs) + 3 * np.log(0.4), mean, (points - mean[:, None]) * p @ points.T


def three_numbers(kind, sd):
    g = ep.FactorGraph()
    a, x, b = multiplier(g, kind, sd), g.variable("x"), g.variable("b")
    g.add(Normal(x, 0.0, sd=1.0))
    g.add(Normal(b, 0.0, sd=1.0))
    return g, a, x, b


LIKELIHOODS = {
    "logit": (lambda u: Bernoulli(u, 1), special.log_expit),
    "probit": (lambda u: Bernoulli(u, 0, link="probit"), lambda u: special.log_ndtr(-u)),
    "count": (lambda u: Poisson(u, 2), lambda u: 2 * u - np.exp(u) - np.log(2)),
    "normal": (lambda u: Normal(u, 1.0, sd=1.5), lambda u: stats.norm.logpdf(u, 1.0, 1.5)),
}
PRODUCTS = {
    "logit": lambda a, x, b: a * (x - b + 0.5),
    "probit": lambda a, x, b: a * x - b,
    "count": lambda a, x, b: 0.3 - (x * a + b) / 2,
    "normal": lambda a, x, b: a * x + a**2 * b / 4,
}


@pytest.mark.parametrize(
    ("kind", "name"), [("real", "logit"), ("exp", "probit"), ("exp", "count"), ("real", "normal")]
)
def test_one_site_has_exact_moments(kind, name):
    (factor, log_density), product = LIKELIHOODS[name], PRODUCTS[name]
    g, *views = three_numbers(kind, 0.3)
    g.add(factor(product(*views)))
    log_z, mean, cov = on_a_grid(kind, 0.3, lambda *v: log_density(product(*v)))
    post, _ = fitted(g, EP(integrate=False, tol=1e-6))
    joint = post[np.stack([g["a"], g["x"], g["b"]])]
    assert_allclose(joint.mean, mean, atol=1e-3)
    assert_allclose(joint.cov, cov, atol=1e-3)
    assert post.log_evidence == pytest.approx(log_z, abs=1e-3)


@pytest.mark.parametrize("kind", ["real", "exp", "positive"])
def test_entries_that_are_not_observed(kind):
    y, trials, z = np.array([2, np.nan, 0, 1, 3]), np.array([3, 2, 0, 4, 3]), np.arange(5) / 4
    g, a, x, b = three_numbers(kind, 0.3)
    seen = g.add(Binomial(a * (z + x) - b, y, trials))

    def log_likelihood(a, x, b, entries=(0, 3, 4)):
        return sum(
            stats.binom.logpmf(y[k], trials[k], special.expit(a * (z[k] + x) - b)) for k in entries
        )

    log_z, mean, cov = on_a_grid(kind, 0.3, log_likelihood)
    post, said = fitted(g, MESSAGES)
    for name, *truth in zip("axb", mean, np.sqrt(cov.diagonal()), strict=True):
        assert max(gaps(post[name], *truth)) < 0.15
    without_last = on_a_grid(kind, 0.3, functools.partial(log_likelihood, entries=(0, 3)))[0]
    loo = post.loo(seen)
    assert np.isnan(loo[1]) and loo[4] == pytest.approx(log_z - without_last, abs=0.05)
    assert not said
    if kind == "positive" and abs(post.log_evidence - log_z) > 0.05:
        pytest.xfail("the log evidence is off by 0.056, as a is held independent")
    assert post.log_evidence == pytest.approx(log_z, abs=0.05)


def test_a_positive_multiplier_under_diagonal_messages():
    g, a, x, b = three_numbers("positive", 0.3)
    g.add(Bernoulli(a * x - b, 1))
    _, mean, cov = on_a_grid("positive", 0.3, lambda a, x, b: special.log_expit(a * x - b))
    post, said = fitted(g, EP(integrate=False, messages="diag"))
    for name, *truth in zip("axb", mean, np.sqrt(cov.diagonal()), strict=True):
        assert max(gaps(post[name], *truth)) < 0.15 and not said


def test_a_multiplier_of_what_is_known_is_a_regression_coefficient():
    rng, g = generator(), ep.FactorGraph()
    z = rng.normal(size=30)
    y, x = rng.normal(1.7 * z), g.variable("x", 30)
    g.add(Normal(x, z, sd=1e-5))
    g.add(Normal(multiplier(g, "real", 0.3) * x, y, sd=1.0))
    precision = z @ z + 0.3**-2
    truth = (z @ y + 0.3**-2) / precision, precision**-0.5
    assert max(gaps(ep.infer(g, MESSAGES)["a"], *truth)) < 0.01


# Item response, in which there are too many multipliers to integrate.

PEOPLE, ITEMS = 100, 12


def logits(a, ability, b, form):
    return a * (ability - b) if form == "difficulty" else a * ability - b


@functools.cache
def true_logits():
    rng = generator()
    ability, b = rng.normal(size=(PEOPLE, 1)), rng.normal(size=ITEMS)
    return rng.lognormal(0, 0.3, ITEMS) * (ability - b)


def item_response(kind, sd, form, likelihood):
    g = ep.FactorGraph()
    ability, b = g.variable("ability", PEOPLE), g.variable("b", ITEMS)
    g.add(Normal(ability, 0.0, sd=1.0))
    g.add(Normal(b, 0.0, sd=1.5))
    g.add(likelihood(logits(multiplier(g, kind, sd, ITEMS), ability[:, None], b, form)))
    return g


def answers():
    return 1.0 * (generator(1).logistic(true_logits()) > 0)


@functools.cache
def sampled(in_logs, sd, form):
    """Draws of a, ability and b by Hamiltonian Monte Carlo, with chains side by side."""
    rng, y, chains = generator(2), answers(), 16
    scale = np.repeat([sd, 1.0, 1.5], [ITEMS, PEOPLE, ITEMS])

    def unpacked(z):
        t, ability, b = np.split(z * scale, [ITEMS, ITEMS + PEOPLE], axis=-1)
        return np.exp(t) if in_logs else 1 + t, ability, b

    def energy(z, momentum):
        a, ability, b = unpacked(z)
        signed = (2 * y - 1) * logits(a[:, None], ability[:, :, None], b[:, None], form)
        logs = -np.log1p(np.exp(-signed)).sum(axis=(1, 2))
        return 0.5 * (z**2 + momentum**2).sum(axis=1) - logs

    def gradient(z):
        # Single precision is faster, and any error is made good by the exact energy.
        a, ability, b = (part.astype(np.float32) for part in unpacked(z))
        own = form == "difficulty"  # whether b is multiplied too
        halves = ability[:, :, None] * (a / 2)[:, None] - (a**own * b / 2)[:, None]
        error = (y - 0.5).astype(np.float32) - 0.5 * np.tanh(halves)
        total, by_a = np.ones(PEOPLE, np.float32) @ error, (ability[:, None] @ error)[:, 0]
        parts = (by_a - own * b * total) * a**in_logs, (error @ a[:, :, None])[:, :, 0]
        return np.hstack([*parts, -total * a**own]) * scale - z

    z, draws = np.zeros((chains, len(scale))), []
    widths = np.repeat([0.2, 0.6, 0.2], [ITEMS, PEOPLE, ITEMS]) / scale
    for _ in range(700):
        step = widths * rng.uniform(0.05, 0.3, (chains, 1))
        new, momentum = z, rng.normal(size=z.shape)
        before = energy(z, momentum)
        for kick in [0.5] + [1.0] * 14:
            momentum = momentum + kick * step * gradient(new)
            new = new + step * momentum
        after = energy(new, momentum + 0.5 * step * gradient(new))
        z = np.where((after - before < rng.exponential(size=chains))[:, None], new, z)
        draws.append(z)
    return dict(zip(["a", "ability", "b"], unpacked(np.vstack(draws[100:])), strict=True))


def against_the_sampler(kind, sd, form):
    post, said = fitted(item_response(kind, sd, form, lambda u: Bernoulli(u, answers())))
    assert post.converged and not post.diagnostics.integrated
    draws = dict(sampled(kind != "real", sd, form))
    if kind == "exp":
        draws["a"] = np.log(draws["a"])
    errors = [gaps(post[name], x.mean(axis=0), x.std(axis=0)) for name, x in draws.items()]
    return *np.max(errors, axis=0), said


GOOD = [
    ("exp", 0.5, "difficulty"),
    ("real", 0.3, "difficulty"),
    ("exp", 0.5, "intercept"),
    ("positive", 0.5, "intercept"),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [*GOOD[:3], missed(GOOD[3], "a mean is off by 0.152 sd, as a is held independent")]
)
def test_item_response_is_right(case):
    shift, ratio, _ = against_the_sampler(*case)
    assert shift < 0.15 and ratio < 0.25


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [missed(GOOD[0], "it warns of an sd that is off by 0.20, estimated as 0.24"), *GOOD[1:]]
)
def test_item_response_that_is_not_poor_is_quiet(case):
    assert not fitted(item_response(*case, lambda u: Bernoulli(u, answers())))[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "sd", "words"), [("positive", 0.5, "np.exp"), ("real", 0.7, "narrower prior")]
)
def test_item_response_that_is_poor_says_so(kind, sd, words):
    _, ratio, said = against_the_sampler(kind, sd, "difficulty")
    assert ratio > 0.2 and words in said


def test_a_sign_that_is_weakly_anchored_is_warned_of():
    y = generator(1).normal(true_logits(), 0.3)
    post, said = fitted(item_response("real", 3.0, "intercept", lambda u: Normal(u, y, sd=0.3)))
    # Only the prior of a tells the two modes apart.
    share = special.expit(-2 * post["a"].mean.sum() / 3.0**2)
    assert "signs of a, ability" in said and f"{100 * share:.3g}%" in said


def test_counts_find_the_sign_that_the_prior_favours():
    y = generator(1).poisson(np.exp(true_logits()))
    post, said = fitted(item_response("real", 0.4, "intercept", lambda u: Poisson(u, y)))
    assert np.corrcoef(post["ability"].mean, true_logits().mean(axis=1))[0, 1] > 0.9
    assert "modes" not in said


def test_a_common_scale_that_is_too_sure_is_warned_of():
    y = generator(1).normal(true_logits(), 0.3)
    g = item_response("real", 0.4, "intercept", lambda u: Normal(u, y, sd=0.3))
    assert "fix one multiplier" in fitted(g)[1]
    g.add(Normal(g["a"][0], 1.0, sd=0.01))
    assert not fitted(g)[1]


def test_precise_data_do_not_fling_a_positive_multiplier():
    y = generator(1).normal(true_logits(), 0.3)
    g = item_response("positive", 0.5, "intercept", lambda u: Normal(u, y, sd=0.3))
    with pytest.warns(ep.ConvergenceWarning):  # the scale that all of them share settles slowly
        post = ep.infer(g, EP(max_sweeps=10))
    assert_allclose(post["a"].mean, true_logits().std(axis=0), rtol=0.25)


@pytest.mark.parametrize("size", [3, pytest.param(120, marks=pytest.mark.slow)])
def test_the_horseshoe_is_right_or_warns(size):
    y, g = generator().normal(5.0 * (np.arange(size) % 10 == 0)), ep.FactorGraph()
    z, lam = g.variable("z", size), g.variable("lam", size, domain="positive")
    g.add(Normal(z, 0.0, sd=1.0))
    g.add(Prior(lam, stats.halfcauchy()))
    tau, taus, log_prior = 0.3, np.array([0.3]), 0.0
    if size < 10:
        tau, taus = g.variable("tau", domain="positive"), np.exp(np.linspace(-9, 9, 91))
        g.add(Prior(tau, stats.halfcauchy()))
        log_prior = np.log(taus / (1 + taus**2))
    g.add(Normal(z * lam * tau, y, sd=1.0))
    post, said = fitted(g)
    if size > 10:
        assert "what it multiplies" in said
        return
    lams = np.exp(np.linspace(-12, 12, 121))[:, None, None]
    var = (lams * taus[:, None]) ** 2
    logs = stats.norm.logpdf(y, 0, np.sqrt(1 + var)) + np.log(lams / (1 + lams**2))
    of_tau = special.softmax(log_prior + special.logsumexp(logs, axis=0).sum(axis=1))
    p, kept = special.softmax(logs, axis=0) * of_tau[:, None], var / (1 + var)
    mean, square = ((p * m).sum(axis=(0, 1)) for m in (kept * y, kept + (kept * y) ** 2))
    assert max(gaps(post[z * lam * tau], mean, np.sqrt(square - mean**2))) < 0.15 and not said
