import multiprocessing
import pickle
import subprocess
import sys
import threading
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest

import epgraph as ep
from epgraph import factors as f
from epgraph.solvers import EP, MCMC, Cubature, ImportanceSampling, MeanParameter, Natural
from tests.distributed.models import gap, labelled, logistic, pieces, regression, sharded, whole
from tests.seeds import seeded

X, Y = labelled()


@pytest.fixture(scope="module")
def reference():
    return whole(X, Y)


@pytest.mark.parametrize("schedule", ["auto", "asynchronous", "sequential"])
@pytest.mark.parametrize("count", [1, 5, 50])
def test_shards_give_the_unsharded_posterior(reference, count, schedule):
    post = ep.infer(sharded(pieces(X, Y, count)), EP(schedule=schedule))
    assert gap(post, reference) < 0.01
    assert post.log_evidence == pytest.approx(reference.log_evidence, abs=0.01)
    assert post.diagnostics.shard_loads == count


@pytest.mark.parametrize("count", [1, 3, 10])
def test_no_observation_counts_twice(count):
    g = ep.FactorGraph()
    x = g.variable("x")
    g.add(f.Normal(x, 0.0, sd=1.0))
    g.add(f.Shards(x, lambda x, y: f.Normal(x, y, sd=1.0), np.array_split(np.ones(10), count)))
    post = ep.infer(g)
    assert (post["x"].mean, post["x"].var) == pytest.approx((10 / 11, 1 / 11), abs=1e-12)


def test_empty_shards_and_shards_of_one_class(reference):
    post = ep.infer(sharded([(X[Y], Y[Y]), (X[:0], Y[:0]), (X[~Y], Y[~Y])]))
    assert gap(post, reference) < 0.01


def test_local_variables_are_integrated_out_in_their_shard():
    counts = np.random.default_rng(0).poisson([[2], [5], [3], [9]], (4, 6))

    def build(mean, y):
        level = mean.graph.variable("level")
        return [f.Normal(level, mean, sd=0.5), f.Poisson(level, y)]

    def fit(moments, flat=False):
        g = ep.FactorGraph()
        mean = g.variable("w")
        g.add(f.Normal(mean, 0.0, sd=3.0))
        if flat:
            levels = g.variable("levels", (4, 1))
            g.add(f.Normal(levels - mean, 0.0, sd=0.5))
            g.add(f.Poisson(levels, counts))
        else:
            g.add(f.Shards(mean, build, list(counts), moments))
        return ep.infer(g)

    flat = fit(None, flat=True)
    for moments, within in (
        (None, 0.01),
        (Cubature(), 0.01),
        (ImportanceSampling(500, seeded()), 0.1),
    ):
        assert gap(post := fit(moments), flat) < within
        assert post.log_evidence == pytest.approx(flat.log_evidence, abs=3 * within)


@pytest.mark.parametrize("moments", [ImportanceSampling(400, seeded(1)), MCMC(60, seeded(1))])
@pytest.mark.slow
def test_sampled_moments_converge_to_within_their_reported_noise(reference, moments):
    post = ep.infer(sharded(pieces(X, Y, 2), moments=moments), EP(max_sweeps=400))
    assert post.diagnostics.noise <= 0.05
    assert gap(post, reference) < 4 * post.diagnostics.noise
    assert post.log_evidence == pytest.approx(reference.log_evidence, abs=0.2)


def test_noise_does_not_hide_a_step_that_is_too_small():
    g = sharded(pieces(X, Y, 4), moments=ImportanceSampling(50, seeded()))
    with pytest.warns(ep.ConvergenceWarning):
        ep.infer(g, EP(MeanParameter(1e-5), max_sweeps=80))


def test_a_singular_estimate_is_a_counted_repair():
    g = sharded(pieces(X, Y, 4), moments=ImportanceSampling(1))
    with pytest.warns(ep.ConvergenceWarning):
        post = ep.infer(g, EP(Natural(0.1), max_sweeps=5))
    assert post.diagnostics.repairs == {"Shards#1(w)": 20}
    assert np.isfinite(post["w"].sd).all()


def test_a_joint_potential_takes_any_estimator():
    def fit(moments):
        def log_density(a, b, y):
            return -jnp.cosh(a - y).sum() - (b - a[0]) ** 4

        return ep.infer(
            regression(
                lambda w: f.JointPotential(
                    log_density, w[:2], w[2], data=([1, 2],), moments=moments
                )
            )
        )

    default = fit(None)
    assert gap(fit(Cubature()), default) < 1e-3
    assert gap(fit(ImportanceSampling(2000, seeded(3))), default) < 0.05


def test_a_resumed_noisy_run_equals_one_that_never_stopped(tmp_path):
    def run(sweeps, start=None, executor=None):
        with pytest.warns(ep.ConvergenceWarning):
            solver = EP(tol=0, max_sweeps=sweeps, executor=executor)
            return ep.infer(sharded(pieces(X, Y, 3), moments=MCMC(10, 7)), solver, start)

    run(12).save(tmp_path / "half.nc")
    with ThreadPoolExecutor(2) as threads:
        assert gap(run(12, ep.load(tmp_path / "half.nc"), threads), run(24)) < 1e-9


def test_a_run_resumes_from_its_checkpoint_after_the_driver_dies(reference, tmp_path):
    script = (
        "import os, sys, epgraph as ep; from tests.distributed.models import *\n"
        "die = lambda sweep: 0.3 if sweep < 2 else os._exit(9)\n"
        "solver = ep.solvers.EP(ep.solvers.Natural(die), checkpoint=sys.argv[1])\n"
        "ep.infer(sharded(pieces(*labelled(), 4)), solver)"
    )
    assert subprocess.run([sys.executable, "-c", script, tmp_path / "run.nc"]).returncode == 9
    saved = ep.load(tmp_path / "run.nc")
    assert not saved.converged and gap(saved, reference) > 0.1
    assert gap(ep.infer(sharded(pieces(X, Y, 4)), start=saved), reference) < 0.01


class Repeating:
    """Runs each task twice through pickle, reports each result twice, and counts the bytes."""

    def __init__(self):
        self.sizes = []

    def submit(self, function, *arguments):
        sent = pickle.dumps(arguments)
        function(*pickle.loads(sent))
        future = Future()
        future.set_result(function(*pickle.loads(sent)))
        self.sizes.append(len(sent) + len(pickle.dumps(future.result())))
        future.add_done_callback = lambda callback: (callback(future), callback(future))
        return future


@pytest.mark.parametrize("schedule", ["auto", "asynchronous"])
def test_repeated_tasks_and_late_replies_change_nothing(reference, schedule):
    post = ep.infer(sharded(pieces(X, Y, 4)), EP(schedule=schedule, executor=Repeating()))
    assert gap(post, reference) < 0.01


def test_bytes_per_sweep_do_not_grow_with_the_rows():
    def traffic(rows):
        ep.infer(sharded(pieces(*labelled(rows), 2)), EP(executor=(executor := Repeating())))
        return max(executor.sizes[2:])

    assert traffic(20_000) == traffic(200) < 2000


def test_a_slow_shard_does_not_hold_up_the_others(reference):
    released, updates, meanwhile = threading.Event(), [], []

    def build(w, part):
        if part is parts[0]:
            released.wait(60)
            meanwhile.append(len(updates))
        return logistic(w, part)

    class Counting:
        def update(self, family, site, cavity, moments):
            updates.append(1)
            if len(updates) == 9:  # three rounds of the others
                released.set()
            return family.to_natural(moments) - cavity

    parts = pieces(X, Y, 4)
    with ThreadPoolExecutor(2) as threads:
        post = ep.infer(sharded(parts, build), EP(Counting(), "asynchronous", executor=threads))
    assert gap(post, reference) < 0.01
    # Once it is released, the threads' timing decides who gets how many.
    assert meanwhile[0] >= 9 and sum(post.diagnostics.shard_updates[1:]) >= 9


def test_a_process_pool_takes_a_lambda(reference):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
        g = sharded(pieces(X, Y, 3), lambda w, part: f.Bernoulli(part[0] @ w, part[1]))
        assert gap(ep.infer(g, EP(executor=processes)), reference) < 0.01


def test_an_exception_comes_back_with_the_shards_name():
    with pytest.raises(ep.DataError, match=r"shard 'north' of Shards#1\(w\).*0 or 1"):
        ep.infer(sharded({"south": (X, Y), "north": (X, 2.0 * Y)}))
    with pytest.raises(ep.InferenceError, match=r"shard 0 \(gone.npy\).*FileNotFoundError"):
        ep.infer(sharded(["gone.npy"], lambda w, path: np.load(path)))
