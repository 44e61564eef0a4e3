import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import epgraph as ep
from epgraph.factors import Normal, Poisson
from epgraph.solvers import EP
from epgraph.solvers.distributed import residents
from tests.sliced.models import counts, field, fit, ring, smooth


def model(steps=13, n=8, effect=False, **options):
    g, x = field(steps, n, inputs=np.sin(np.arange(steps)), B=np.full(n, 0.3), **options)
    view = x
    if effect:
        beta = g.variable("beta", 2)
        g.add(Normal(beta, 0.0, sd=2.0))
        view = x + beta[0] + beta[1] * np.linspace(-1, 1, n)
    g.add(Poisson(view, counts(x.shape)))
    g.add(Normal(x[:, 0] - x[:, 4], 0.0, sd=2.0))
    return g


def blocked(g, executor, messages="diag", **options):
    with executor:
        return ep.infer(g, EP(messages=messages, executor=executor, **options))


def largest_gap(post, other):
    gaps = [[post[k].mean - other[k].mean, post[k].sd - other[k].sd] / other[k].sd for k in post]
    return max(np.abs(gap).max() for gap in gaps)


@pytest.mark.parametrize(
    ("messages", "blocks", "effect", "schedule"),
    [
        ("diag", 1, False, "auto"),
        ("diag", 3, True, "auto"),
        ("diag", 20, False, "greedy"),
        ("chordal", 2, True, "sequential"),
        ("full", 4, True, "auto"),
    ],
)
def test_blocks_reach_the_fixed_point_of_one_process(messages, blocks, effect, schedule):
    g = model(effect=effect, noise=smooth(8))
    post = blocked(g, ThreadPoolExecutor(blocks), messages, schedule=schedule, tol=1e-6)
    alone, sums = fit(g, messages), g["x"].sum(axis=1)
    assert post.diagnostics.blocks == min(blocks, 12)
    assert largest_gap(post, alone) < 1e-5
    assert post.log_evidence == pytest.approx(alone.log_evidence, abs=1e-4)
    assert_allclose(post.loo(g.factors[-2]), alone.loo(g.factors[-2]), atol=1e-4)
    assert_allclose(post[sums].sd, alone[sums].sd, rtol=1e-5)
    assert_allclose(post.sample(1, seed=0)["x"], alone.sample(1, seed=0)["x"], atol=1e-4)


class Watched(ThreadPoolExecutor):
    """Counts the bytes of requests and of recipes, and can lose all that the workers hold."""

    def __init__(self, workers, lose_at=()):
        super().__init__(workers)
        self.requests, self.recipes, self.lose_at = [], [], lose_at

    def submit(self, visit, run, number, request, *recipe):
        if len(self.requests) in self.lose_at:
            residents.forget(run)
        self.requests.append(len(pickle.dumps(request)))
        self.recipes += [len(pickle.dumps(recipe))] * bool(recipe)
        return super().submit(visit, run, number, request, *recipe)


def test_a_block_gets_only_its_data_and_then_only_boundaries():
    short, long = Watched(2), Watched(8)
    blocked(model(41, 50), short)
    blocked(model(161, 50), long)
    assert len(long.recipes) == 8
    assert max(long.recipes) < 1.1 * max(short.recipes)
    assert max(long.requests) < 1.1 * max(short.requests) < 8 * 50 * 10


def test_losing_the_workers_changes_nothing():
    g, executor = model(), Watched(2, lose_at=(8,))
    post = blocked(g, executor)
    assert len(executor.recipes) > 2
    assert largest_gap(post, fit(g, "diag")) < 0.005


def test_a_stopped_run_resumes_from_its_file(tmp_path):
    g = model()
    with pytest.warns(ep.ConvergenceWarning):
        blocked(g, ThreadPoolExecutor(2), max_sweeps=3).save(tmp_path / "early.nc")
    with ThreadPoolExecutor(2) as executor:
        solver = EP(messages="diag", executor=executor)
        post = ep.infer(g, solver, start=ep.load(tmp_path / "early.nc"))
    assert largest_gap(post, fit(g, "diag")) < 0.005


def test_slow_dynamics_with_few_events():
    g, x = field(60, 30, A=ring(30, 0.95, 0.05), noise=5.0)
    g.add(Poisson(x, np.random.default_rng(0).poisson(0.01, x.shape), exposure=0.02))
    assert largest_gap(blocked(g, ThreadPoolExecutor(4)), fit(g, "diag", tol=1e-4)) < 0.02
