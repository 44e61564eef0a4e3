"""A nonlinear chain says when its linearisation is poor, judged by a smoother on a grid."""

import jax.numpy as jnp
import numpy as np
import pytest

import epgraph as ep
from benchmarks.checked_dynamic import chain, double_well, growth, logistic_map, pendulum, ricker
from epgraph.factors import NonlinearDynamics, Normal
from epgraph.solvers import EP, LaplaceApproximation, ParticleSmoother, Variational
from tests.seeds import seeded

pytestmark = pytest.mark.filterwarnings("error::epgraph.errors.AccuracyWarning")
LINE = [(-3, 3, 200)]
WILD = {
    "late data": (logistic_map, [0.02], (0.5, 0.15), [0.3], [(0, 1, 300)], 8, 0.03, slice(3)),
    "gap": (double_well, [0.35], (1.0, 0.3), [1.0], LINE, 24, 0.2, slice(4, 20)),
    "wide prior": (double_well, [0.2], (0.2, 1.0), [1.0], LINE, 12, 0.3, slice(6)),
    "growth": (growth, [3.0], (0.0, 2.0), [0.1], [(-40, 40, 300)], 10, 4.0),
}
MILD = {
    "Ricker": (ricker, [0.15], (2.0, 0.5), [2.0], [(0, 5, 200)], 20, 0.2),
    "pendulum": (pendulum, [0.1, 0.1], (0.0, 0.5), [0.7, 0.0], [(-2, 2, 50)] * 2, 15, 0.15),
}


def error(belief, truth):
    (mean, sd), x = truth["x"], belief["x"]
    return np.abs([(x.mean - mean) / sd, x.sd / sd - 1]).max()


@pytest.mark.parametrize("name", WILD)
def test_a_poor_answer_is_warned_of(name):
    g, solver, truth = chain(*WILD[name])
    with pytest.warns(ep.AccuracyWarning, match=r"NonlinearDynamics.*step \d+.*ParticleSmoother"):
        assert error(ep.infer(g, solver), truth) > 0.25


@pytest.mark.slow
def test_the_remedy_finds_both_wells():
    g, _, truth = chain(*WILD["gap"])
    assert error(ep.infer(g, ParticleSmoother(2000, seed=seeded())), truth) < 0.25


@pytest.mark.parametrize("name", MILD)
def test_a_good_answer_is_not(name):
    g, solver, truth = chain(*MILD[name])
    assert error(ep.infer(g, solver), truth) < 0.25


@pytest.mark.parametrize("solver", [EP(), LaplaceApproximation(), Variational()], ids=type)
def test_the_estimate_is_near_the_true_error_across_a_gap(solver):
    g, _, truth = chain(ricker, [0.25], (2.0, 0.5), [2.0], [(-1, 5, 200)], 16, 0.2, slice(5, 11))
    with ep.errors.quietly():
        run = solver.begin(g, None)
        run.iterate(solver.tol, solver.max_sweeps, False, "the test")
        run.backbone.doubts()
        post = solver.finish(run)
    assert post.diagnostics.linearisation_error == pytest.approx(error(post, truth), rel=0.3)


def test_singular_noise_a_known_start_and_a_static_variable_raise_no_doubt():
    g = ep.FactorGraph()
    x, level = g.variable("x", (20, 2)), g.variable("level")
    g.add(ep.factors.MultivariateNormal(x[0], [1.0, 0.0], cov=np.diag([0.0, 0.01])))
    g.add(Normal(level, 0.0, sd=1.0))
    g.add(NonlinearDynamics(x, lambda t, x: pendulum(jnp, t, x), [0.0, 0.003]))
    g.add(Normal(x[:, 0] + level, np.cos(0.19 * np.arange(20)), sd=0.1))
    assert 0 < ep.infer(g).diagnostics.linearisation_error < 0.05
