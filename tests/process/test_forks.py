"""A forked child gives a result, or says to use spawn. It never hangs."""

import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from numba.core.compiler_lock import global_compiler_lock

import epgraph as ep
from epgraph import factors as f
from epgraph import solvers as s
from epgraph.compiling.kernels import in_parallel, interruptibly, kernel
from tests.combined import models

pytestmark = [
    pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork"),
    pytest.mark.filterwarnings("ignore:.*fork"),
]
_HUNG = 60  # seconds


def in_child(function):
    """Its result, or the error that it raised."""
    fork = multiprocessing.get_context("fork")
    ours, theirs = fork.Pipe()

    def run():
        try:
            theirs.send(function())
        except Exception as error:
            theirs.send(error)

    (child := fork.Process(target=run)).start()
    try:
        assert ours.poll(_HUNG), "the child hangs"
        return ours.recv()
    finally:
        child.kill()
        child.join()


def potential(x, centre=1.0):
    return f.Potential(lambda x, c: -jnp.cosh(x - c), x, data=(centre,))


def with_potential():
    return models.regression(potential)


class InNumPy(f.Likelihood):
    def __init__(self, view, y):
        super().__init__(view, y=y)

    def log_density(self, x):
        return -np.cosh(x - self.y)


class InJax(InNumPy):
    def log_density(self, x):
        return -jnp.cosh(x - self.y)


class MomentsInJax(InNumPy):
    def moments(self, mean, var):
        return jnp.zeros_like(mean), jnp.tanh(mean), var / 2


@pytest.fixture(scope="module", autouse=True)
def after_jax():
    ep.infer(with_potential())


@pytest.mark.parametrize(
    ("model", "solver"),
    [
        (with_potential, s.EP()),
        (with_potential, s.EPBP(20)),
        (lambda: models.regression(InJax), s.EP()),
        (lambda: models.regression(MomentsInJax), s.EP()),
        (models.regression, s.HMC()),
        (models.regression, s.BouncyParticle()),
        (models.reaction_network, s.EP()),
        (models.reaction_network, s.ParticleFilter()),
        (models.nonlinear_chain, s.EP()),
    ],
)
def test_what_needs_jax_says_to_use_spawn(model, solver):
    g = model()
    error = in_child(lambda: ep.infer(g, solver).converged)
    assert isinstance(error, ep.InferenceError) and "spawn" in str(error)


@pytest.mark.parametrize("likelihood", [f.Poisson, InNumPy])
def test_the_rest_works_after_jax_and_the_pool(monkeypatch, likelihood):
    monkeypatch.setenv("EPGRAPH_THREADS", "2")

    def work():
        parts = interruptibly(lambda: in_parallel(abs, [-1, -2]))
        return [*parts, *ep.infer(models.field(likelihood))["x"].mean]

    expected = work()
    assert in_child(work) == expected


def test_a_fork_waits_for_a_thread_that_compiles():
    compiling, forked = threading.Event(), threading.Event()

    def compile_slowly():
        with global_compiler_lock:
            compiling.set()
            forked.wait(0.3)

    threading.Thread(target=compile_slowly).start()
    compiling.wait()
    assert in_child(lambda: kernel(lambda x: x + 1)(1)) == 2


def sharded(method):
    g = models.regression()
    g.add(f.Shards(g["x"], potential, [0.0, 1.0]))
    with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as pool:
        watchdog = threading.Timer(_HUNG, lambda: [p.kill() for p in pool._processes.values()])
        watchdog.start()
        try:
            return ep.infer(g, s.EP(executor=pool))["x"].mean, ep.infer(g)["x"].mean
        finally:
            watchdog.cancel()


def test_shards_on_a_forked_pool_say_to_use_spawn():
    with pytest.raises(ep.InferenceError, match=r"in shard .*spawn"):
        sharded("fork")


@pytest.mark.slow
def test_and_that_remedy_works():
    np.testing.assert_allclose(*sharded("spawn"), atol=1e-4)
