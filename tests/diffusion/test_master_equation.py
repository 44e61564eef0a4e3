"""`closure="exact"`, against dense matrix exponentials and closed forms."""

import contextlib
import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from scipy.special import logsumexp

import epgraph as ep
from epgraph import factors as f
from epgraph.backbones.master import generator, space
from epgraph.errors import AccuracyWarning, InferenceError, ModelError
from epgraph.kinetics import Network
from epgraph.solvers import ADF, EP

pytestmark = pytest.mark.filterwarnings("error::epgraph.errors.AccuracyWarning")
EXACT = EP(closure="exact")


def model(reactions, initial, end, **options):
    network = Network(reactions, initial=initial, **options)
    g = ep.FactorGraph()
    x = g.process("x", len(network.species), 0, end)
    g.add(f.Reactions(x, network))
    return g, x


class Dense:
    """A chain on a list of states, with jumps as (change, rate at a state)."""

    def __init__(self, states, jumps, start, loss=None):
        self.states, place = np.array(states), {state: k for k, state in enumerate(states)}
        self.Q = np.zeros((len(states),) * 2)
        for (k, state), (change, rate) in itertools.product(enumerate(states), jumps):
            if (j := place.get(tuple(np.add(state, change)))) is not None:
                self.Q[k, j] += rate(*state)
            self.Q[k, k] -= rate(*state)
        self.Q -= np.diag(loss(*self.states.T)) if loss else 0
        self.start = np.eye(len(states))[place[start]] if isinstance(start, tuple) else start
        self._steps = {}

    def step(self, span):
        if span not in self._steps:
            self._steps[span] = expm(self.Q * span)
        return self._steps[span]

    def total(self, weights):
        """The mean of a product of (time, weight at each state)."""
        vector, now = self.start, 0.0
        for time, weight in sorted(weights, key=lambda pair: pair[0]):
            vector, now = (vector @ self.step(time - now)) * weight, time
        return vector.sum()

    def mean(self, data, *more):
        return self.total([*data, *more]) / self.total(data)


def sir(people, start, infection=0.15, recovery=0.5):
    states = [(s, i) for s in range(people + 1) for i in range(people + 1 - s)]
    jumps = [((-1, 1), lambda s, i: infection * s * i), ((0, -1), lambda s, i: recovery * i)]
    return Dense(states, jumps, start), {"S + I -> 2 I": infection, "I ->": recovery}


def assert_marginal(marginal, dense, data, time, values):
    mean = dense.mean(data, (time, values))
    assert marginal.mean == pytest.approx(mean, abs=1e-6)
    assert marginal.var == pytest.approx(dense.mean(data, (time, (values - mean) ** 2)), abs=1e-6)
    assert marginal.pdf(0) == pytest.approx(dense.mean(data, (time, values == 0)), abs=1e-6)


def test_a_telegraph_gene_equals_a_dense_exponential():
    reactions = {"Off -> On": 0.4, "On -> Off": 0.7, "On -> On + M": 12.0, "M ->": 1.0}
    g, x = model(reactions, [1, 0, 0], 6)
    times, y = [1.0, 2.0, 4.0], [0.4, 9.0, 2.5]
    g.add(f.StudentT(x.at(times)[:, 2], y, df=4, scale=1.0))
    post = ep.infer(g, EXACT)
    jumps = [((1, 0), lambda on, m: 0.4 * (1 - on)), ((-1, 0), lambda on, m: 0.7 * on)]
    jumps += [((0, 1), lambda on, m: 12.0 * on), ((0, -1), lambda on, m: m)]
    dense = Dense(list(itertools.product(range(2), range(60))), jumps, (0, 0))
    on, m = dense.states.T
    data = [(t, stats.t.pdf(value - m, 4)) for t, value in zip(times, y, strict=True)]
    assert post.log_evidence == pytest.approx(np.log(dense.total(data)), abs=1e-6)
    for time in (0.5, 2.0, 3.0, 6.0):
        assert_marginal(post[x.at(time)[1]], dense, data, time, on)
        assert_marginal(post[x.at(time)[2]], dense, data, time, m)
    both = dense.mean(data, (3.0, on * m)) - np.prod(post[x.at(3.0)[1:]].mean)
    assert post[x.at(3.0)].cov[1, 2] == pytest.approx(both, abs=1e-6)
    assert post.diagnostics.sweeps == 1 and post.diagnostics.mass_lost < 1e-8
    assert post.diagnostics.states < 200  # Off + On = 1 costs nothing


@pytest.fixture(scope="module")
def outbreak():
    dense, reactions = sir(14, (13, 1))
    g, x = model(reactions, [13, 1], 8)
    g.add(f.Normal(x.at([1, 2])[:, 1], [1, 2], sd=0.7))
    g.add(f.Interval(x.at(5)[1], high=1.5))
    i = dense.states[:, 1]
    data = [(1, stats.norm.pdf(i, 1, 0.7)), (2, stats.norm.pdf(i, 2, 0.7)), (5, i <= 1)]
    return ep.infer(g, EXACT), x, dense, data


def test_an_epidemic_that_dies_out_equals_a_dense_exponential(outbreak):
    post, x, dense, data = outbreak
    s, i = dense.states.T
    assert post.log_evidence == pytest.approx(np.log(dense.total(data)), abs=1e-6)
    for time in (0, 1.5, 5, 7):
        assert_marginal(post[x.at(time)[1]], dense, data, time, i)
        assert_marginal(post[x.at(time) @ [0.5, -1]], dense, data, time, 0.5 * s - i)
    assert_marginal(post[x.at(3)[1] / (1 + x.at(3)[0])], dense, data, 3, i / (1 + s))
    below = np.array([dense.mean(data, (3, s <= k)) for k in range(14)])
    levels = [0.03, 0.5, 0.9]
    assert_allclose(post[x.at(3)[0]].quantile(levels), np.searchsorted(below, levels))
    assert post[x.at(3)[0]].pdf([2.5, -1, 99]).tolist() == [0, 0, 0]
    assert_allclose(post["x"].mean[75], post[x.at(3)].mean, atol=1e-9)


def test_draws_are_joint(outbreak):
    post, x, dense, data = outbreak
    s, i = dense.states.T
    paths = post.sample(4000, seed=1)["x"]
    assert paths.shape == (4000, 201, 2) and (np.diff(paths[..., 0]) <= 0).all()
    assert (paths[:, 125, 1] <= 1).all()
    error = np.abs(paths.mean(axis=0) - post["x"].mean)
    assert (error <= 4.5 * post["x"].sd / np.sqrt(4000) + 1e-9).all()
    chance = dense.mean(data, (1.6, i >= 2), (4, s >= 9))
    drawn = np.mean((paths[:, 40, 1] >= 2) & (paths[:, 100, 0] >= 9))
    assert drawn == pytest.approx(chance, abs=4 * np.sqrt(chance * (1 - chance) / 4000))
    pair, change = post[x.at([1.5, 4])[:, 0]], post[x.at(1.5)[0] - x.at(4)[0]]
    cov = dense.mean(data, (1.5, s), (4, s)) - np.prod(pair.mean)
    assert pair.cov[0, 1] == pytest.approx(cov, abs=0.03 * np.prod(pair.sd))
    assert change.mean == pytest.approx(pair.mean @ [1, -1], abs=1e-9)
    assert change.var == pytest.approx(pair.var.sum() - 2 * cov, rel=0.05)


def test_what_memory_cannot_hold_is_computed_again(outbreak, monkeypatch):
    post, x, *_ = outbreak
    view = x.at(np.linspace(2, 4.9, 50))
    expected = post[view].mean
    monkeypatch.setattr(generator, "_NUMBERS_HELD", 10)
    assert_allclose(post[view].mean, expected, atol=1e-12)


def test_leaving_one_out(outbreak):
    post, _, dense, data = outbreak
    without = [dense.total(data[:k] + data[k + 1 :]) for k in range(3)]
    found = np.hstack([post.loo(factor) for factor in post.graph.factors[1:]])
    assert_allclose(found, np.log(dense.total(data) / without), atol=1e-6)
    mean = dense.mean(data[1:], (1, dense.states[:, 1]))
    assert post.cavity(post.graph.factors[1])[0][0] == pytest.approx(mean, abs=1e-6)


@pytest.mark.slow
def test_it_saves_and_loads(outbreak, tmp_path):
    post, x, *_ = outbreak
    post.save(tmp_path / "post.nc")
    loaded = ep.load(tmp_path / "post.nc")
    assert loaded[x.at(3.3)[1]].pdf(0) == post[x.at(3.3)[1]].pdf(0)
    assert (loaded.sample(5, seed=0)["x"] == post.sample(5, seed=0)["x"]).all()


def test_an_epidemic_among_a_hundred_has_its_known_answers():
    reactions = {"S + I -> 2 I": 0.015, "I ->": 0.5}
    g, x = model(reactions, [97, 3], 20)
    left = ep.infer(g, EXACT)[x.at(20)[0]]
    assert_allclose([left.mean, left.sd], [10.36, 18.50], atol=0.005)
    g, x = model(reactions, [99, 1], 10)
    g.add(f.Normal(x.at(np.arange(1, 11))[:, 1], [1, 2] + [0] * 8, sd=0.5))
    post = ep.infer(g, EXACT)
    left = post[x.at(10)[0]]
    assert_allclose([post.log_evidence, left.mean, left.sd], [-7.76, 97.09, 1.40], atol=0.005)


def test_exact_observations_and_expressions():
    dense, reactions = sir(14, (12, 2))
    g, x = model(reactions, [12, 2], 3)
    g.add(f.MultivariateNormal(x.at([1, 3]), [[9, 4], [3, 2]], np.zeros((2, 2))))
    g.add(f.Normal(x.at([2])[:, 0] / (1 + x.at([2])[:, 1]), [1.2], sd=0.3))
    g.add(f.JointPotential(lambda z: -0.1 * (z[0] - z[1]) ** 2, x.at(2.5)))
    post, (s, i) = ep.infer(g, EXACT), dense.states.T
    data = [(1, (s == 9) & (i == 4)), (3, (s == 3) & (i == 2))]
    data += [(2, stats.norm.pdf(s / (1 + i), 1.2, 0.3)), (2.5, np.exp(-0.1 * (s - i) ** 2))]
    assert post.log_evidence == pytest.approx(np.log(dense.total(data)), abs=1e-6)
    assert_marginal(post[x.at(1.5)[1]], dense, data, 1.5, i)


def test_incidence_between_neighbouring_times():
    dense, _ = sir(10, (9, 1), 0.2)
    g, x = model({"S + I -> 2 I + C": 0.2, "I ->": 0.5}, [9, 1, 0], 4)
    t, cases = np.array([0.5, 1.5, 3.0]), [2.0, 4.0]
    g.add(f.Normal(x.at(t[1:])[:, 2] - x.at(t[:-1])[:, 2], cases, sd=0.8))
    g.add(f.Normal(x.at(2)[1], 3.0, sd=1.0))
    post, (s, i) = ep.infer(g, EXACT), dense.states.T
    new, seen = s[:, None] - s, stats.norm.pdf(i, 3.0)
    first = dense.start @ dense.step(0.5) @ (dense.step(1.0) * stats.norm.pdf(new, 2.0, 0.8))
    last = first @ (((dense.step(0.5) * seen) @ dense.step(1.0)) * stats.norm.pdf(new, 4.0, 0.8))
    assert post.log_evidence == pytest.approx(np.log(last.sum()), abs=1e-6)
    assert post[x.at(3)[1]].mean == pytest.approx(last @ i / last.sum(), abs=1e-6)
    drawn = post.sample(3000, seed=0)["x"][:, 50, 2]
    assert drawn.mean() == pytest.approx(post[x.at(1)[2]].mean, abs=4 * drawn.std() / 3000**0.5)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0.1, 30), st.floats(0.05, 3), st.integers(0, 40), st.integers(0, 90))
def test_immigration_and_death_far_into_the_tail(birth, death, start, seen):
    """The survivors are binomial and the newcomers Poisson."""
    g, x = model({"-> X": birth, "X ->": death}, [start], 1.5)
    g.add(f.Interval(x.at(1.0), seen - 0.5, seen + 0.5))
    post, k, stay = ep.infer(g, EXACT), np.arange(start + 1), np.exp(-death)
    logs = stats.binom.logpmf(k, start, stay)
    logs += stats.poisson.logpmf(seen - k, birth / death * (1 - stay))
    assert post.log_evidence == pytest.approx(logsumexp(logs), abs=1e-6)
    later = seen * stay**0.5 + birth / death * (1 - stay**0.5)
    assert post[x.at(1.5)[0]].mean == pytest.approx(later, abs=1e-6)


def test_late_data_reach_back_into_the_tail_of_the_start():
    g, x = model({"X ->": 0.1}, None, 2)
    g.add(f.Potential(lambda n: n * np.log(5) - gammaln(n + 1), x.at(0)))
    g.add(f.Normal(x.at(1), 0.0, sd=1e3))
    g.add(f.Interval(x.at(2), 79.5, 80.5))
    post, gone = ep.infer(g, EXACT), 5 * (1 - np.exp(-0.2))
    assert post[x.at(0)[0]].mean == pytest.approx(80 + gone, abs=1e-4)
    expected = stats.poisson.logpmf(80, 5 - gone) + stats.norm.logpdf(80.43, 0, 1e3)
    assert post.log_evidence == pytest.approx(expected, abs=1e-5)


def test_a_second_mode_of_the_likelihood_outside_the_priors_bulk():
    g, x = model({"-> X": 3.0}, [0], 1)
    g.add(f.Potential(lambda n: jnp.logaddexp(-200.0, -2 * (n - 70) ** 2), x.at(1)))
    n = np.arange(200)
    logs = stats.poisson.logpmf(n, 3) + np.logaddexp(-200.0, -2.0 * (n - 70) ** 2)
    assert ep.infer(g, EXACT).log_evidence == pytest.approx(logsumexp(logs), abs=1e-6)


def test_priors_are_normalised_on_the_whole_numbers():
    g, x = model({"A -> B": 0.5, "B -> C": 0.2}, None, 1)
    cov = np.array([[4.0, 1.5], [1.5, 2.0]])
    g.add(f.MultivariateNormal(x.at(0)[:2], [1.0, 6.3], cov))
    g.add(f.Prior(x.at(0)[2], stats.gamma(3, scale=0.5)))
    g.add(f.Normal(x.at(0)[2], 2.0, sd=1.0))  # a second factor is an observation
    post, n = ep.infer(g, EXACT), np.arange(60)
    pairs = np.array(list(itertools.product(n, n)))
    weights = stats.multivariate_normal([1.0, 6.3], cov).pdf(pairs)
    assert_allclose(post[x.at(0)[:2]].mean, weights @ pairs / weights.sum(), atol=1e-6)
    prior = stats.gamma(3, scale=0.5).pdf(n)
    evidence = prior @ stats.norm.pdf(n, 2.0) / prior.sum()
    assert post.log_evidence == pytest.approx(np.log(evidence), abs=1e-6)


def test_events_move_and_merge_states():
    events = {1: {"A": "A + 4", "B": 0}}
    g, x = model({"A -> B": 0.7}, [6, 0], 2, events=events)
    g.add(f.Interval(x.at(1)[0], 6.5, 8.5))
    post, k = ep.infer(g, EXACT), np.array([3, 4])
    chances = stats.binom.pmf(k, 6, np.exp(-0.7))
    mean = chances @ k / chances.sum()
    assert post.log_evidence == pytest.approx(np.log(chances.sum()), abs=1e-9)
    assert_allclose(post[x.at([1 - 1e-9, 1])].mean, [[mean, 6 - mean], [mean + 4, 0]], atol=1e-6)
    assert post[x.at(2)[1]].mean == pytest.approx((mean + 4) * (1 - np.exp(-0.7)), abs=1e-6)
    assert post.sample(50, seed=0)["x"][:, 99].sum(axis=1).tolist() == [6] * 50


@pytest.mark.parametrize(
    ("law", "rate"),
    [
        ("5 * (1 + sin(3 * t))", lambda t: 5 * (1 + np.sin(3 * t))),
        (lambda t, x: jnp.where(t > 0.7, 9.0, 1.0), lambda t: 9.0 if t > 0.7 else 1.0),
    ],
)
def test_rates_that_vary_leave_a_poisson_count(law, rate):
    g, x = model({"-> X": law, "X ->": 0.8}, [0], 2)
    g.add(f.Interval(x.at(2), 11.5, 12.5))
    post = ep.infer(g, EXACT)

    def born(before, alive_at):
        return quad(lambda t: rate(t) * np.exp(-0.8 * (alive_at - t)), 0, before, points=[0.7])[0]

    assert post.log_evidence == pytest.approx(stats.poisson.logpmf(12, born(2, 2)), abs=1e-6)
    expected = born(1.3, 1.3) + born(1.3, 2) * (12 / born(2, 2) - 1)
    assert post[x.at(1.3)[0]].mean == pytest.approx(expected, abs=1e-6)
    drawn = post.sample(2000, seed=0)["x"][:, 130, 0]
    assert drawn.mean() == pytest.approx(expected, abs=4 * drawn.std() / 2000**0.5)


@pytest.mark.parametrize(
    "law",
    [
        "where(t > 3.3, 1, 0) * where(t < 3.3001, 4e4, 0)",
        "4 * exp(-(t - 3.3)^2 / 2e-4) / 0.025066282746",
        pytest.param(lambda t, x: 400.0 * (abs(t - 3.3) < 0.005), marks=pytest.mark.slow),
    ],
)
def test_a_short_pulse_is_not_stepped_over(law):
    g, x = model({"-> X": law}, [0], 10)
    assert ep.infer(g, EXACT)[x.at(10)[0]].mean == pytest.approx(4, abs=1e-6)


def test_a_size_keeps_the_models_own_units():
    g = ep.FactorGraph()
    x = g.process("x", 1, 0, 1)
    g.add(f.Reactions(x, Network({"2 X ->": 3.0}, initial=[0.6]).with_size(10)))
    g.add(f.Normal(x.at(0.5), 0.3, sd=0.1))
    dense = Dense([(0,), (2,), (4,), (6,)], [((-2,), lambda n: 0.15 * n * (n - 1))], (6,))
    amounts = dense.states[:, 0] / 10
    data, later = [(0.5, stats.norm.pdf(amounts, 0.3, 0.1))], ep.infer(g, EXACT)[x.at(1)[0]]
    assert_marginal(later, dense, data, 1, amounts)
    assert later.pdf(0.2) == pytest.approx(dense.mean(data, (1, amounts == 0.2)), abs=1e-6)


@pytest.mark.slow
def test_a_path_loss_is_a_rate_of_killing():
    g, x = model({"-> X": 6.0, "X ->": 1.0}, [2], 3)
    g.add(f.PathLoss(x.during(1, 3), lambda t, x: t * (x[0] - 3.5) ** 2 - 1))
    post, n = ep.infer(g, EXACT), np.arange(45)
    dense = Dense([(k,) for k in n], [((1,), lambda k: 6.0), ((-1,), lambda k: k)], (2,))

    def slope(t, p):
        return p @ dense.Q - (t * (n - 3.5) ** 2 - 1) * p

    first = dense.start @ dense.step(1.0)
    last = solve_ivp(slope, (1, 3), first, "LSODA", rtol=1e-10, atol=1e-18).y[:, -1]
    assert post.log_evidence == pytest.approx(np.log(last.sum()), abs=1e-6)
    assert post[x.at(3)[0]].mean == pytest.approx(last @ n / last.sum(), abs=1e-6)


def test_a_loss_beyond_the_range_of_floats():
    g, x = model({"A -> B": 300.0, "B -> A": 300.0}, [1, 0], 10)
    g.add(f.PathLoss(x, lambda t, x: 400 * x[0]))
    values, vectors = np.linalg.eigh([[-700.0, 300.0], [300.0, -300.0]])
    expected = 10 * values[1] + np.log(vectors[0, 1] * vectors[:, 1].sum())
    post = ep.infer(g, EXACT)
    assert expected < -1000 and post.log_evidence == pytest.approx(expected, abs=1e-6)
    assert post[x.at(5)[0]].mean == pytest.approx(vectors[0, 1] ** 2, abs=1e-6)


def test_a_stiff_network():
    g, x = model({"A -> B": 1e9, "B -> A": 3e9, "B ->": 1.0}, [8, 0], 4)
    g.add(f.Interval(x.at(4).sum(), high=0.5))
    post, gone = ep.infer(g, EXACT), 1 - np.exp(-np.array([2, 4]) / 4)
    assert post.log_evidence == pytest.approx(8 * np.log(gone[1]), abs=1e-6)
    left = 8 * (1 - gone[0] / gone[1])
    assert_allclose(post[x.at(2)].mean, [0.75 * left, 0.25 * left], atol=1e-6)
    drawn = post.sample(500, seed=0)["x"][:, 100].sum(axis=1)
    assert drawn.mean() == pytest.approx(left, abs=4 * drawn.std() / 500**0.5)


def test_an_unknown_rate_is_integrated():
    g, network = ep.FactorGraph(), Network({"X ->": "k"}, {"k": 1.0}, [12])
    x, k = g.process("x", 1, 0, 2), g.variable("k", domain="positive")
    g.add(f.Gamma(k, 1.0, 1.0))
    g.add(f.Reactions(x, ep.apply(lambda k: network.with_parameters(k=k), k)))
    g.add(f.Interval(x.at(1), 4.5, 5.5))
    post = ep.infer(g, EXACT)  # exp(−k) is uniform, and then Beta(6, 8)
    assert post.log_evidence == pytest.approx(-np.log(13), abs=1e-3)
    assert post[np.exp(-k)].mean == pytest.approx(6 / 14, abs=1e-3)
    later = post[x.at(2)[0]]
    assert_allclose(later.pdf(np.arange(6)), stats.betabinom.pmf(np.arange(6), 5, 6, 8), atol=1e-3)
    assert later.quantile([0.2, 0.5]).tolist() == stats.betabinom.ppf([0.2, 0.5], 5, 6, 8).tolist()


def test_the_limit_on_states_gives_a_warning_and_then_a_refusal(monkeypatch):
    g, _ = model({"X -> 2 X": 1.0}, [1], 2)
    monkeypatch.setattr(space, "MOST_STATES", 80)
    with pytest.warns(AccuracyWarning, match="lies beyond"):
        found = ep.infer(g, EXACT).diagnostics
    assert found.mass_lost == pytest.approx(stats.geom.sf(found.states, np.exp(-2)), rel=0.01)
    monkeypatch.setattr(space, "MOST_STATES", 20)
    with pytest.raises(ModelError, match=r"more than 20 states.*X from 1 to.*default closure"):
        ep.infer(g, EXACT)


@pytest.mark.slow
def test_large_counts_are_refused():
    g, _ = model({"-> A": 1e5, "A -> B": 1.0, "B ->": 1.0}, [0, 0], 5)
    with pytest.raises(ModelError, match=r"more than 2,000,000 states.*A from 0 to"):
        ep.infer(g, EXACT)


def test_a_later_span_may_need_less_room_than_the_first(monkeypatch):
    monkeypatch.setattr(space, "MOST_STATES", 230)
    g, x = model({"-> X": 100.0, "X ->": 1.0}, [0], 8.1)
    g.add(f.Normal(x.at(8), 100.0, sd=1e4))
    assert ep.infer(g, EXACT)[x.at(8.1)[0]].mean == pytest.approx(100 - 100 / np.e**8.1, abs=1e-5)


DECAY = {"X ->": 1.0}


@pytest.mark.parametrize(
    ("reactions", "initial", "extra", "error", "message"),
    [
        (DECAY, [2.5], None, ModelError, "X starts at 2.5"),
        (DECAY, None, None, ModelError, "where X starts"),
        (DECAY, None, lambda x: f.Interval(x.at(0), low=3), ModelError, "prior on where X starts"),
        (DECAY, None, lambda x: f.Interval(x.at(0), 3.2, 3.4), ModelError, "no weight to any"),
        (
            DECAY,
            [3],
            lambda x: f.Interval(x.at(1), low=4),
            InferenceError,
            "Interval#1.*impossible",
        ),
        (DECAY, [3], lambda x: f.Interval(x.at(1), 1.2, 1.4), InferenceError, "impossible"),
        ({"-> X": 1}, [0], lambda x: f.Normal(x.at(1), 900, sd=1), InferenceError, "below 1e-280"),
        (DECAY, [3], lambda x: f.Normal(x.at(1) / x.at(1), 1, sd=1), ModelError, "nan at X = 0"),
        ({"X ->": "1 + X"}, [1], None, ModelError, "makes a count negative"),
        ({"-> X": "2.5 - X"}, [1], None, ModelError, "negative or not finite.*X = 3"),
        (
            DECAY | {"-> X": 1.0},
            [3],
            lambda x: f.Normal(x.at(1) - x.at(0.5), 0, sd=1),
            ModelError,
            "Normal#1.*both rises and falls",
        ),
        (
            DECAY,
            [3],
            lambda x: f.Normal(x.at(1) + x.graph.variable("b"), 0, sd=1),
            ModelError,
            "'b' must be integrated",
        ),
    ],
)
def test_refusals_name_the_cause(reactions, initial, extra, error, message):
    g, x = model(reactions, initial, 1)
    if extra:
        g.add(extra(x))
    with pytest.raises(error, match=message):
        ep.infer(g, EXACT)


def test_other_laws_events_and_solvers_are_refused():
    g = ep.FactorGraph()
    g.add(f.Diffusion(g.process("x", 1, 0, 1), lambda t, x: -x, 1.0))
    with pytest.raises(ModelError, match=r"Diffusion#0.*use Reactions"):
        ep.infer(g, EXACT)
    with pytest.raises(ModelError, match=r"event at t = 0.5 leaves 1.5 molecules of X"):
        ep.infer(model(DECAY, [3], 1, events={0.5: {"X": "X / 2"}})[0], EXACT)
    with pytest.raises(ModelError, match="use EP"):
        ep.infer(model(DECAY, [3], 1)[0], ADF(closure="exact"))


EPIDEMIC = {"S + I -> 2 I": 0.015, "I ->": 0.5}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("reactions", "initial", "cases", "who"),
    [
        (EPIDEMIC, [97, 3], None, "I"),
        (EPIDEMIC, [95, 5], None, "I"),
        (EPIDEMIC, [99, 1], [1, 2] + [0] * 8, "I"),
        ({"S + I -> E + I": 0.04, "E -> I": 1.0, "I ->": 0.5}, [40, 2, 0], None, r"I \+ E"),
        (EPIDEMIC, [90, 10], None, None),
        ({"S + I -> 2 I": 0.003, "I ->": 0.5}, [95, 5], None, None),
    ],
)
def test_a_gaussian_closure_warns_where_extinction_makes_it_poor(reactions, initial, cases, who):
    g, x = model(reactions, initial, end := 10 if cases else 14)
    if cases:
        g.add(f.Normal(x.at(np.arange(1, 11))[:, 1], cases, sd=0.5))
    warning = pytest.warns(AccuracyWarning, match=f"{who} may die out.*closure='exact'")
    with warning if who else contextlib.nullcontext():
        rough = ep.infer(g)[x.at(end)[0]]
    truth = ep.infer(g, EXACT)[x.at(end)[0]]
    errors = (rough.mean - truth.mean) / truth.sd, rough.sd / truth.sd - 1
    assert (np.abs(errors).max() > 0.25) == bool(who)


@pytest.mark.slow
def test_a_closure_that_ends_below_zero_is_no_success():
    g, _ = model({"2 X ->": 2.0}, [10], 0.95)
    with pytest.raises(InferenceError, match=r"below zero.*closure='exact'"):
        ep.infer(g, EP(closure="gaussian"))


@pytest.mark.slow
def test_an_outbreak_from_one_case_that_is_seen_to_grow_gives_no_warning():
    g, x = model(EPIDEMIC, [99, 1], 5)
    g.add(f.Normal(x.at([1, 2, 3, 4, 5])[:, 1], [1, 4, 11, 22, 30], sd=2.0))
    rough, truth = (ep.infer(g, solver)[x.at(5)] for solver in (EP(), EXACT))
    assert (np.abs(rough.mean - truth.mean) < 0.25 * truth.sd).all()
