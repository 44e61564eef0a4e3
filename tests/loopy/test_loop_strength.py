"""A poor answer on a loopy graph is warned of, a good one is not, and each remedy works."""

import functools
import itertools
import re

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import special, stats

import epgraph as ep
from benchmarks.checked_loopy import DIAGONAL, complete, gaussian_field, grid, potts, regression
from epgraph.errors import AccuracyWarning, quietly
from epgraph.factors import Bernoulli, Gamma, Interval, Normal, Potential, Shards, Table
from epgraph.numerics import linear_response
from epgraph.solvers import EP, EPBP, PBP, MeshBP
from tests.seeds import generator, seeded

pytestmark = pytest.mark.filterwarnings("error::epgraph.errors.AccuracyWarning")


def error(post, truth):
    """The largest error of a mean in sds, or of an sd as a share."""
    gaps = [((post[k].mean - m) / sd, post[k].sd / sd - 1) for k, (m, sd) in truth.items()]
    return max(np.abs(pair).max() for pair in gaps)


def warned(g, solver, match):
    with pytest.warns(AccuracyWarning, match=match):
        return ep.infer(g, solver)


def weighed(runs):
    """The mean and sd of x under a mixture of runs, each with the weight of its evidence."""
    shares = special.softmax([run.log_evidence for run in runs])
    mean = shares @ [run["x"].mean for run in runs]
    return mean, np.sqrt(shares @ [run["x"].var + (run["x"].mean - mean) ** 2 for run in runs])


@pytest.mark.parametrize("limits", [{}, {"_DENSE": 0}, {"_DENSE": 0, "_SPARSE": 0}])
@pytest.mark.parametrize(
    "build", [lambda: gaussian_field(grid(4, 4), 0.3, DIAGONAL), lambda: regression(30, 4, 0.85)]
)
def test_the_figure_is_exact_for_gaussians_by_every_route(build, limits, monkeypatch):
    for name, value in limits.items():
        monkeypatch.setattr(linear_response, name, value)
    g, solver, truth = build()
    post = warned(g, solver, "loops make the beliefs overconfident.*messages='full'")
    assert post.diagnostics.loop_error == pytest.approx(error(post, truth), abs=0.02)
    assert error(ep.infer(g, EP(messages="full")), truth) < 1e-6


def test_weak_loops_are_measured_and_not_warned_of():
    g, solver, truth = gaussian_field(grid(5, 5), 0.6, DIAGONAL)
    post = ep.infer(g, solver)
    assert 0.05 < post.diagnostics.loop_error == pytest.approx(error(post, truth), abs=1e-3)


@pytest.mark.parametrize("sharded", [False, True])
def test_a_logistic_regression_on_correlated_columns(sharded):
    rng = generator()
    X = rng.normal(size=(96, 1)) + 0.45 * rng.normal(size=(96, 2))
    y, g = rng.integers(2, size=96), ep.FactorGraph()
    g.add(Normal(x := g.variable("x", 2), 0.0, sd=2.0))
    parts = [(X[k::6], y[k::6]) for k in range(6)]
    g.add(
        Shards(x, lambda x, p: Bernoulli(p[0] @ x, p[1]), parts) if sharded else Bernoulli(X @ x, y)
    )
    mesh = np.stack(np.meshgrid(*[np.linspace(-4, 4, 80)] * 2)).reshape(2, -1)
    p = special.softmax(y @ X @ mesh - np.logaddexp(0, X @ mesh).sum(0) - (mesh**2).sum(0) / 8)
    sd = np.sqrt(mesh**2 @ p - (mesh @ p) ** 2)
    post = warned(g, DIAGONAL, "overconfident")
    assert post.diagnostics.loop_error == pytest.approx(1 - (post["x"].sd / sd).min(), abs=0.03)


@pytest.mark.slow
def test_the_shape_and_rate_of_a_gamma():
    y, g = stats.gamma(3.0).ppf((np.arange(12) + 0.5) / 12), ep.FactorGraph()
    a, b = (g.variable(name, domain="positive") for name in "ab")
    g.add(Gamma(a, 2.0, 0.5))
    g.add(Gamma(b, 2.0, 1.0))
    g.add(Potential(lambda a, b, y: a * jnp.log(b * y) - b * y - gammaln(a), a, b, data=(y,)))
    A, B = np.meshgrid(np.linspace(0.02, 14, 300), np.linspace(0.01, 6, 300))
    log_p = np.log(A * B) - 0.5 * A - B + sum(stats.gamma.logpdf(v, A, scale=1 / B) for v in y)
    p = special.softmax(log_p)
    sd = np.sqrt((p * A**2).sum() - (p * A).sum() ** 2)
    post = warned(g, EP(integrate=False, tol=0.01), "overconfident.*HMC")
    assert post.diagnostics.loop_error == pytest.approx(1 - post["a"].sd / sd, abs=0.05)


def test_states_and_a_real_entry_in_one_loop():
    """Six factors join the same pair. The sum over z is a mixture of two Gaussians."""
    g = ep.FactorGraph()
    x, z = g.variable("x"), g.variable("z", domain=2)
    g.add(Normal(x, 0.0, sd=1.0))
    g.add(Potential(lambda x, z, c: c * x * (2 * z - 1), x, z, data=(np.full(6, 0.22),)))
    with pytest.warns(AccuracyWarning, match="several modes"):
        post = warned(g, DIAGONAL, "loops")
    assert 1 - post["x"].sd / np.hypot(1, 1.32) > 0.25


def test_a_locked_mode_is_found_and_holding_a_node_recovers_it():
    build = functools.partial(potts, grid(3, 4), 2, 1.8, 0.1)
    g, solver, truth = build()
    post = warned(g, solver, "locked the beliefs into one mode")
    assert post.diagnostics.loop_error == pytest.approx(error(post, truth), abs=0.05)
    node, runs = int(re.search(r"Hold x\[(\d+)\]", post.warnings[0])[1]), []
    for held in ([0, -np.inf], [-np.inf, 0]):
        g = build()[0]
        g.add(Table(held, g["x"][node]))
        with quietly():  # each run still has loops, which matter to its rarest states
            runs.append(ep.infer(g))
    (mean, sd), (found_mean, found_sd) = truth["x"], weighed(runs)
    assert np.abs([(found_mean - mean) / sd, found_sd / sd - 1]).max() < 0.1


def test_a_frustrated_loop_is_found_and_joining_its_variables_is_exact():
    own, unequal, joint = np.array([0.0, -2.5]), -3.0 * np.eye(2), np.zeros((2, 2, 2))
    for s in itertools.product(range(2), repeat=3):
        joint[s] = own[s[0]] + 3 * (s[0] == s[1]) + 3 * (s[0] == s[2]) + unequal[s[1], s[2]]
    p = special.softmax(joint)[1].sum()
    truth = {"x": (p, np.sqrt(p * (1 - p)))}

    g = ep.FactorGraph()
    x, z = g.variable("x", domain=2), g.variable("z", 2, domain=2)
    g.add(Table(own, x))
    g.add(Table(3 * np.eye(2), x, z[0]))
    g.add(Table(3 * np.eye(2), x, z[1]))
    g.add(Table(unequal, z[0], z[1]))
    assert error(warned(g, EP(), "count evidence more than once.*join"), truth) > 0.25
    g = ep.FactorGraph()
    g.add(Table(joint.reshape(2, 4), g.variable("x", domain=2), g.variable("z", domain=4)))
    assert error(ep.infer(g), truth) < 1e-9


@pytest.mark.parametrize(("states", "coupling", "field"), [(2, 3.0, 0), (3, 3.0, 0), (5, 0.5, 1)])
def test_right_beliefs_on_states_are_not_warned_of(states, coupling, field):
    """With no field, symmetry makes them exact however strong the loops are."""
    g, solver, truth = potts(complete(4), states, coupling, field)
    assert error(ep.infer(g, solver), truth) < 0.1


def test_particles_on_a_stiff_grid():
    g, solver, truth = gaussian_field(grid(4, 4), 0.25, EPBP(100, seed=seeded()))
    post = warned(g, solver, r"loops make the beliefs overconfident.*use EP\(\)")
    assert post.diagnostics.loop_error == pytest.approx(error(post, truth), abs=0.05)
    assert error(ep.infer(g, EP()), truth) < 1e-6
    with quietly():  # proposals from EP are too narrow here, so it also warns of its noise
        said = " ".join(ep.infer(g, PBP(100, "ep", seed=seeded())).warnings)
    assert "use EP()" in said and "messages=" not in said  # the latter is its proposal's remedy


def test_vector_nodes_on_a_loop():
    g, mixing = ep.FactorGraph(), np.array([[1.0, 0.5], [0.5, 1.0]])
    x, steps = g.variable("x", (3, 2)), np.eye(3) - np.roll(np.eye(3), 1, axis=1)
    g.add(Normal(x, 0.0, sd=1.0))
    g.add(Normal((x - x[[1, 2, 0]]) @ mixing, 0.0, sd=0.5))
    root = np.kron(steps, mixing) / 0.5
    sd = np.sqrt(np.diag(np.linalg.inv(np.eye(6) + root.T @ root))).reshape(3, 2)
    post = ep.infer(g, MeshBP(np.linspace(-2.4, 2.4, 17)))
    found = post.diagnostics.loop_error
    assert 0.1 < found == pytest.approx(error(post, {"x": (0, sd)}), abs=0.01)


def test_a_locked_continuous_mode_is_found_and_an_interval_recovers_it():
    def build():
        g = ep.FactorGraph()
        x = g.variable("x", 4)
        g.add(Potential(lambda x: jnp.logaddexp(-2 * (x - 1.5) ** 2, -0.1 - 2 * (x + 1.5) ** 2), x))
        g.add(Normal(x[edges[:, 0]] - x[edges[:, 1]], 0.0, sd=1.2))
        return g

    edges, z = complete(4), np.linspace(-4, 4, 40)
    own = np.exp(-2 * (z - 1.5) ** 2) + np.exp(-0.1 - 2 * (z + 1.5) ** 2)
    edge = np.exp(-0.5 * ((z - z[:, None]) / 1.2) ** 2)
    p = np.einsum("a,b,c,d,ab,ac,ad,bc,bd,cd->a", *[own] * 4, *[edge] * 6)
    mean = p @ z / p.sum()
    sd = np.sqrt(p @ (z - mean) ** 2 / p.sum())
    post = warned(build(), MeshBP(z), r"locked the beliefs into one mode.*near -1\.")
    assert error(post, {"x": (mean, sd)}) > 0.25
    runs = []
    for side in ((-np.inf, 0.0), (0.0, np.inf)):
        g = build()
        g.add(Interval(g["x"][0], *side))
        runs.append(ep.infer(g, MeshBP(z)))
    found_mean, found_sd = weighed(runs)
    assert np.abs([(found_mean - mean) / sd, found_sd / sd - 1]).max() < 0.1


@pytest.mark.filterwarnings("ignore::epgraph.errors.ConvergenceWarning")
@pytest.mark.parametrize(
    ("edge_sd", "few", "more", "cause"),
    [
        (0.02, (30,), (400,), "narrower than the gaps|effective particles"),
        (0.3, (100, 2), (100, 50), "sampling noise.*more components"),
    ],
)
def test_too_few_particles_are_warned_of_and_more_are_enough(edge_sd, few, more, cause):
    g, _, truth = gaussian_field(grid(1, 4), edge_sd, None)
    warned(g, EPBP(*few, sweeps=10, seed=seeded()), cause)
    assert error(ep.infer(g, EPBP(*more, sweeps=10, seed=seeded())), truth) < 0.25
