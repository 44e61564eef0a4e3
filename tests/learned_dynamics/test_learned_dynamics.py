import functools

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import integrate, stats

import epgraph as ep
from benchmarks.study_structure import roc_area, rotating_field
from epgraph.factors import (
    Bernoulli,
    Gamma,
    Interval,
    Laplace,
    LinearDynamics,
    Normal,
    SpikeAndSlab,
)
from epgraph.solvers import ADF, EP, Banded
from tests.engine.oracle import river
from tests.learned_dynamics.reference import variational
from tests.seeds import generator, seeded

pytestmark = pytest.mark.filterwarnings("ignore:the intervals of")

STEPS, SD, GAMMA = 25, 0.3, (2.0, 1.0)
PATTERN = np.array([[1, 1, 0], [0, 1, 1], [1, 0, 1]])
CORRELATED = np.array([[3.0, -1.2, 0.0], [-1.2, 3.0, 0.8], [0.0, 0.8, 2.0]])
# On three states, a band of two is every entry: exact messages, but in the sliced backbone.
EXACT_MESSAGES = ["auto", Banded(2)]


@functools.cache
def series():
    rng = np.random.default_rng(0)
    inputs, x = rng.normal(size=(STEPS - 1, 1)), 0.6 * rng.normal(size=(STEPS, 3))
    A = np.array([[0.7, 0.3, 0], [0, 0.5, 0], [-0.5, 0, 0.2]])
    for t in range(1, STEPS):
        x[t] += A @ x[t - 1] + inputs[t - 1] * [1.0, 0.0, -0.5]
    y = x + SD * rng.normal(size=x.shape)
    y[rng.random(y.shape) < 0.1] = np.nan
    return y, inputs


def chain(p=0.4, Q=None):
    y, inputs = series()
    g = ep.FactorGraph()
    x, A = g.variable("x", y.shape), g.sparse_variable("A", sp.csr_array(PATTERN))
    B = g.variable("B", (3, 1))
    g.add(Normal(x[0], 0.0, sd=1.0))
    g.add(Normal(x, y, sd=SD))
    g.add(SpikeAndSlab(A, p, 0.5) if p < 1 else Normal(A, 0.0, sd=0.5**0.5))
    g.add(Normal(B, 0.0, sd=0.5**0.5))
    if Q is None:
        Q = g.variable("q", 3, "positive")
        g.add(Gamma(Q, *GAMMA))
    g.add(LinearDynamics(x, A, noise_precision=Q, inputs=inputs, B=B))
    return g


@functools.cache
def reference(p, correlated):
    y, inputs = series()
    noise = {"Q": CORRELATED} if correlated else {"gamma": GAMMA}
    return variational(y, SD, inputs, np.c_[PATTERN, [1, 1, 1]], [p, p, 1] * 3, 0.5, **noise)


def weights(post, summary):
    return np.c_[
        getattr(post["A"], summary).data.reshape(3, 2), getattr(post["B"], summary)
    ].ravel()


@pytest.mark.parametrize("messages", EXACT_MESSAGES, ids=str)
@pytest.mark.parametrize(("p", "correlated"), [(0.4, False), (1, True)])
def test_the_variational_fixed_point_and_its_bound(messages, p, correlated):
    post = ep.infer(chain(p, CORRELATED if correlated else None), EP(messages=messages, tol=1e-7))
    right = reference(p, correlated)
    assert post.diagnostics.coefficients == ("EP" if correlated else "exact rows")
    assert post["x"].mean == pytest.approx(right["x"], abs=1e-6)
    assert post["x"].var == pytest.approx(right["x_var"], rel=1e-5)
    assert weights(post, "mean") == pytest.approx(right["w"], abs=1e-6)
    assert weights(post, "var") == pytest.approx(right["w_var"], rel=1e-5)
    assert post.log_evidence == pytest.approx(right["bound"], abs=1e-5)
    if not correlated:
        assert post["q"].mean == pytest.approx(right["q"], rel=1e-5)
        inclusion = right["inclusion"].reshape(3, 3)[:, :2].ravel()
        assert post["A"].inclusion.data == pytest.approx(inclusion, abs=1e-5)


def test_ep_on_the_coefficients_is_close_to_enumeration():
    post, right = ep.infer(chain(0.4, CORRELATED)), reference(0.4, True)
    assert np.abs((weights(post, "mean") - right["w"]) / right["w_var"] ** 0.5).max() < 0.1
    inclusion = right["inclusion"].reshape(3, 3)[:, :2].ravel()
    assert post["A"].inclusion.data == pytest.approx(inclusion, abs=0.05)
    assert post.log_evidence == pytest.approx(right["bound"], abs=0.1)


def walk(y, sd=None, prior=(1e-3, 1e-3)):
    g = ep.FactorGraph()
    x, q = g.variable("x", len(y)), g.variable("q", domain="positive")
    g.add(Normal(x[0], 0.0, sd=1e4))
    g.add(Gamma(q, *prior))
    g.add(LinearDynamics(x, 1.0, noise_precision=q))
    if sd is None:
        r = g.variable("r", domain="positive")
        g.add(Gamma(r, *prior))
    g.add(Normal(x, y, precision=r if sd is None else sd**-2))
    return g


def test_a_walk_seen_exactly_has_the_conjugate_posterior():
    y = np.random.default_rng(1).normal(size=30).cumsum()
    post, jumps = ep.infer(walk(y, 1e-5, (2.0, 3.0)), EP(integrate=False)), np.diff(y)
    right = stats.gamma(2 + 29 / 2, scale=1 / (3 + jumps @ jumps / 2))
    assert post["q"].quantile([0.05, 0.95]) == pytest.approx(right.ppf([0.05, 0.95]), rel=1e-6)
    log_z = stats.multivariate_t(np.zeros(29), 1.5 * np.eye(29), df=4).logpdf(jumps)
    assert post.log_evidence == pytest.approx(log_z + stats.norm.logpdf(y[0], 0, 1e4), abs=1e-4)


def test_both_precisions_of_a_walk_bound_the_exact_evidence():
    rng = np.random.default_rng(2)
    y = rng.normal(size=20).cumsum() + rng.normal(size=20)
    y[5] = np.nan
    post, t = ep.infer(walk(y, prior=(60.0, 60.0))), np.flatnonzero(~np.isnan(y))
    grid = np.linspace(0.4, 1.8, 25)
    covs = (
        1e8 + np.minimum.outer(t, t) / grid[:, None, None, None] + np.eye(19) / grid[:, None, None]
    )
    log_z = -0.5 * (np.linalg.slogdet(2 * np.pi * covs)[1] + np.linalg.inv(covs) @ y[t] @ y[t])
    prior = stats.gamma.pdf(grid, 60, scale=1 / 60)
    exact = np.log(
        integrate.trapezoid(integrate.trapezoid(np.exp(log_z) * prior, grid) * prior, grid)
    )
    assert 0 < exact - post.log_evidence < 0.2


@pytest.mark.parametrize("sd", [15_099**0.5, None])
def test_the_nile_from_a_start_that_is_far_off(data, sd):
    flow = np.genfromtxt(data / "timeseries" / "nile.csv", delimiter=",", names=True)["volume"]
    post = ep.infer(walk(flow, sd), EP(integrate=False))
    # Under vague priors the variational means are the maximum-likelihood values.
    assert 1 / post["q"].mean == pytest.approx(1469, rel=0.01)
    if sd is None:
        assert 1 / post["r"].mean == pytest.approx(15_099, rel=0.01)


@pytest.mark.parametrize("noise_is_known", [True, False])
def test_a_simulated_river_from_a_start_that_is_far_off(noise_is_known):
    flow, noise, drift = river(np.random.default_rng(0))
    post = ep.infer(walk(flow, noise**0.5 if noise_is_known else None), EP(integrate=False))
    assert 1 / post["q"].mean == pytest.approx(drift, rel=0.01)
    if not noise_is_known:
        assert 1 / post["r"].mean == pytest.approx(noise, rel=0.01)


def test_coefficients_may_be_shared_and_take_any_prior():
    rng = np.random.default_rng(3)
    laplacian = np.eye(6, k=1) + np.eye(6, k=-1) - 2 * np.eye(6)
    y = rng.normal(size=(80, 6))
    for t in range(1, 80):
        y[t] += y[t - 1] + 0.2 * laplacian @ y[t - 1]
    g = ep.FactorGraph()
    x, rate = g.variable("x", y.shape), g.variable("rate")
    g.add(Normal(x, y, sd=1e-4))
    g.add(Laplace(rate, 0.0, 1.0))
    g.add(Interval(rate, low=0.0))
    g.add(LinearDynamics(x, np.eye(6) + rate * laplacian, noise_cov=1.0))
    post, pushes = ep.infer(g, EP(integrate=False)), y[:-1] @ laplacian
    information = np.vdot(pushes, pushes)
    assert post["rate"].sd == pytest.approx(information**-0.5, rel=1e-3)
    assert post["rate"].mean == pytest.approx(
        (np.vdot(pushes, np.diff(y, axis=0)) - 1) / information
    )


def test_an_unknown_level_beside_the_states():
    rng = np.random.default_rng(4)
    y = rng.normal(size=(60, 1))
    for t in range(1, 60):
        y[t] += 0.6 * y[t - 1]
    g = ep.FactorGraph()
    x, level, A = g.variable("x", y.shape), g.variable("level"), g.variable("A", (1, 1))
    g.add(Normal(x[0], 0.0, sd=1.0))
    g.add(Normal(x + level, y + 5, sd=1e-2))
    g.add(LinearDynamics(x, A, noise_cov=1.0))
    post = ep.infer(g, EP(integrate=False, tol=1e-6))
    centred, spread = y[:, 0] + 5 - post["level"].mean, 59 * post["level"].var
    slope = (centred[1:] @ centred[:-1] + spread) / (centred[:-1] @ centred[:-1] + spread)
    assert post["A"].mean.item() == pytest.approx(slope, abs=5e-4)


@pytest.mark.parametrize("messages", ["diag", "chordal"])
def test_a_rotating_field_from_counts(messages):
    g, A = rotating_field(19, 60, seed=seeded())
    post, full = (ep.infer(g, EP(messages=m, tol=0.02)) for m in (messages, "auto"))
    assert roc_area(post, A) > 0.75
    assert np.abs(post["A"].inclusion.data - full["A"].inclusion.data).mean() < 0.05


def test_weak_data_do_not_leave_every_spike_shut():
    truth, inclusions = 0.5 * np.eye(3) + 0.35 * np.eye(3, k=1), []
    for rng in map(generator, range(1, 6)):
        field = rng.normal(size=(4000, 3))
        for t in range(1, len(field)):
            field[t] += truth @ field[t - 1]
        g = ep.FactorGraph()
        x, A = g.variable("x", field.shape), g.variable("A", (3, 3))
        g.add(SpikeAndSlab(A, 0.2, 0.25))
        g.add(Normal(x[0], 0.0, sd=1.0))
        g.add(LinearDynamics(x, A, noise_cov=1.0))
        g.add(Bernoulli(x, field + rng.normal(size=field.shape) > 0, link="probit"))
        inclusions.append(ep.infer(g)["A"].inclusion)
    assert np.min(inclusions, axis=0)[truth != 0].min() > 0.5
    # About one series in twenty has a false link by chance.
    assert ((np.mean(inclusions, axis=0) > 0.5) == (truth != 0)).all()


def test_two_precisions_that_trade_off_still_settle():
    assert ep.infer(walk(np.ones(50))).converged


def test_samples_hold_exact_zeros_and_survive_saving(tmp_path):
    g = chain()
    first = ep.infer(g)
    first.save(tmp_path / "post.nc")
    post = ep.load(tmp_path / "post.nc")
    assert post["A"].inclusion.data == pytest.approx(first["A"].inclusion.data)
    assert "A_inclusion" in post.to_xarray()
    draws = post.sample(200_000, seed=seeded())
    assert (draws["A"] != 0).mean(axis=0) == pytest.approx(post["A"].inclusion.data, abs=0.012)
    assert np.cov(draws["A"].T) == pytest.approx(post["A"].cov, abs=1e-3)
    mixed = g["A"][0] + 2 * g["q"][1] - g["x"][3, 0] + g["B"][0, 0] + 1
    values = draws["A"][:, 0] + 2 * draws["q"][:, 1] - draws["x"][:, 3, 0] + draws["B"][:, 0, 0] + 1
    assert (post[mixed].mean, post[mixed].sd) == pytest.approx((values.mean(), values.std()), 0.02)


@pytest.mark.filterwarnings("ignore::epgraph.errors.ConvergenceWarning")
@pytest.mark.parametrize("messages", ["auto", "diag"])
@pytest.mark.parametrize("Q", [None, CORRELATED], ids=["rows", "coupled"])
def test_resuming_is_like_never_stopping(tmp_path, messages, Q):
    def run(sweeps, start=None):
        return ep.infer(chain(Q=Q), EP(messages=messages, tol=0, max_sweeps=sweeps), start=start)

    run(6).save(tmp_path / "half.nc")
    resumed, whole = run(2, ep.load(tmp_path / "half.nc")), run(8)
    assert weights(resumed, "mean") == pytest.approx(weights(whole, "mean"), abs=1e-7)


def unconstrained(g):
    g.factors[:] = []
    g.add(Normal(g["x"], series()[0], sd=SD))
    g.add(LinearDynamics(g["x"], g["A"], 1.0, inputs=np.zeros((STEPS, 1)), B=g["B"]))
    del g.variables["q"]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda g: g.add(Normal(g["A"][0] - g["x"][0, 0], 0, sd=1)), "Normal#6.*learned apart"),
        (lambda g: g.add(SpikeAndSlab(g["A"][2], 0.5, 1)), r"'A\[2\]' has two"),
        (lambda g: g.add(Normal(g["q"].sum(), 1, sd=1)), "Normal#6.*one entry of a positive"),
        (lambda g: g.add(LinearDynamics(g["x"], 0.5, 1.0)), "two chains"),
        (lambda g: g.factors.pop(4), r"'q\[0\]' needs one proper prior"),
        (unconstrained, r"nothing constrains 'B\[0, 0\]'"),
    ],
)
def test_what_cannot_be_learned_is_named(spoil, message):
    g = chain()
    spoil(g)
    with pytest.raises(ep.ModelError, match=message):
        ep.infer(g)


def test_filtering_is_refused():
    with pytest.raises(ep.ModelError, match="one pass"):
        ep.infer(chain(), ADF())
