"""Ctrl-C stops work that would never end, leaves nothing running, and the next call is as ever."""

import contextlib
import os
import signal
import sys
import threading
import time

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

import epgraph as ep
from epgraph import factors as f
from epgraph import kinetics
from epgraph import solvers as s
from epgraph.compiling import kernels
from epgraph.linalg import cholesky, kalman
from epgraph.linalg.multifrontal import tasks
from epgraph.runtime import interrupts
from tests.combined import models

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="needs signals"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]
_HUNG = 60  # seconds
_FOR_EVER = 10**15


def anyone_in(function):
    """Whether some thread is inside the function of this name."""
    for frame in sys._current_frames().values():
        while frame:
            if frame.f_code.co_name == function:
                return True
            frame = frame.f_back
    return False


def soon(condition):
    deadline = time.monotonic() + _HUNG
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)
    return condition()


@contextlib.contextmanager
def interrupted_in(function):
    ended = threading.Event()

    def press():
        soon(lambda: ended.is_set() or anyone_in(function))
        if not ended.wait(0.1):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        if not ended.wait(2 * _HUNG):  # nothing else can stop it now
            os.abort()

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    threading.Thread(target=press, daemon=True).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            yield
        assert soon(lambda: not anyone_in(function))
    finally:
        ended.set()
        signal.signal(signal.SIGINT, usual)


@pytest.mark.parametrize("threads", ["1", "2"])
@pytest.mark.parametrize("birth", [10, "1e-15 * (1 + sin(t))"], ids=["firing", "waiting"])
def test_a_simulation(monkeypatch, threads, birth):
    monkeypatch.setenv("EPGRAPH_THREADS", threads)
    network = kinetics.Network({"-> X": birth, "X ->": 1}, initial={"X": 5})
    before = network.simulate(1.0, runs=200)
    with interrupted_in("run_batch"):
        network.simulate(1e13, runs=200, max_steps=_FOR_EVER)
    assert_array_equal(network.simulate(1.0, runs=200), before)


def with_potential():
    return models.regression(lambda x, y: f.Potential(lambda x: -jnp.cosh(x - 1), x))


@pytest.mark.parametrize(
    ("model", "local"),
    [
        (models.regression, True),
        (models.regression, False),
        pytest.param(with_potential, False, marks=pytest.mark.slow),
    ],
)
def test_the_bouncy_particle(model, local):
    with interrupted_in("warm_up"):
        ep.infer(model(), s.BouncyParticle(_FOR_EVER, local, draws=10))


@pytest.mark.slow
@pytest.mark.parametrize("threads", ["1", "2"])
def test_hamiltonian_chains(monkeypatch, threads):
    monkeypatch.setenv("EPGRAPH_THREADS", threads)
    before = ep.infer(models.regression(), s.HMC(20, warmup=20))["x"].mean
    with interrupted_in("_advance"):
        ep.infer(models.regression(), s.HMC(warmup=10**8))
    assert_array_equal(ep.infer(models.regression(), s.HMC(20, warmup=20))["x"].mean, before)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [s.HMC(50, warmup=50), s.BouncyParticle(2000)], ids=repr)
def test_draws_do_not_depend_on_where_calls_pause(monkeypatch, solver):
    usual = ep.infer(with_potential(), solver)["x"].mean
    monkeypatch.setattr(interrupts, "_CALL_SECONDS", 0.0)
    assert_array_equal(ep.infer(with_potential(), solver)["x"].mean, usual)


def test_parts_on_the_pool_stop_and_those_in_line_never_start(monkeypatch):
    monkeypatch.setenv("EPGRAPH_THREADS", "2")
    started = []

    def endless(k):
        started.append(k)
        while True:
            interrupts.checkpoint()
            time.sleep(0.001)

    with interrupted_in("endless"):
        kernels.in_parallel(endless, range(100))
    assert len(started) <= 2
    assert kernels.in_parallel(abs, [-1, -2]) == [1, 2]


def test_a_factorisation_in_pieces_is_the_same(monkeypatch):
    line = sp.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(30, 30))
    matrix = sp.csr_array(sp.kronsum(line, line))
    whole = cholesky.Analysis(matrix, 1).factor(matrix.data)
    monkeypatch.setattr(tasks, "_PIECE_COST", 1e4)
    pieces = cholesky.Analysis(matrix, 1).factor(matrix.data)
    assert len(pieces.analysis.plan.pauses) > 10
    assert pieces.logdet == whole.logdet
    assert_array_equal(pieces.selected_inverse(), whole.selected_inverse())


def test_an_abandoned_kalman_pass_does_no_more_steps():
    gains, means = np.ones((5, 1, 1)), np.ones((6, 1))
    arguments = gains, gains, np.ones((5, 1, 2)), np.ones((5, 1)), means, np.ones((6, 1, 1))
    kalman._forward(*arguments, np.ones(1, np.uint8))
    assert means.max() == 1
    kalman._forward(*arguments, np.zeros(1, np.uint8))
    assert means.max() == 6
