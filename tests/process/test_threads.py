"""Fits in several threads give what they give alone, and leave the process as they found it."""

import csv
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import openpyxl
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import epgraph as ep
from epgraph import factors as f
from epgraph import io, lgcp
from epgraph import solvers as s
from epgraph.compiling.kernels import in_parallel, single_threaded_blas
from epgraph.io.tables import delimited, workbook
from tests.combined import models


def potential(centre):
    g = models.regression()
    g.add(f.Potential(lambda x: -jnp.cosh(x - centre), g["x"]))
    return ep.infer(g)["x"].mean


def learned(shift):
    def build(mean):
        return models.field(lambda x, y: f.Poisson(x + mean, y + shift))

    return ep.learn(build, {"mean": 0.0}).parameters["mean"]


def pattern(seed):
    xy = np.random.default_rng(seed).random((200, 2)) ** 2
    return lgcp.fit(xy, lgcp.Grid((0, 0, 1, 1), 6)).parameters["range"]


def unfinished(sweeps):
    post = ep.infer(models.field(), s.EP(max_sweeps=sweeps, tol=0))
    assert [f"in {sweeps} sweeps" in text for text in post.warnings].count(True) == 1
    return post["x"].mean


def test_concurrent_fits_agree_and_lose_no_warning(monkeypatch):
    monkeypatch.setenv("EPGRAPH_THREADS", "2")
    jobs = [(job, k) for job in (pattern, learned, unfinished, potential) for k in (1, 2)]
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        alone = [job(k) for job, k in jobs]
        filters, said = list(warnings.filters), sorted(str(each.message) for each in shown)
        shown.clear()
        with ThreadPoolExecutor(len(jobs)) as pool:
            together = list(pool.map(lambda job: job[0](job[1]), jobs))
        assert warnings.filters == filters
        assert sorted(str(each.message) for each in shown) == said
    for one, other in zip(alone, together, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-9)
    with pytest.warns(ep.ConvergenceWarning):
        unfinished(1)


@pytest.mark.parametrize(("module", "suffix"), [(delimited, "csv"), (workbook, "xlsx")])
def test_readers_that_overlap_restore_the_settings(tmp_path, monkeypatch, module, suffix):
    """The first to start is the first to end, which defeats saving and restoring."""
    (path := tmp_path / f"table.{suffix}").write_text("x,y\n1,2\n")
    if suffix == "xlsx":
        (book := openpyxl.Workbook()).active.append([1, 2])
        book.save(path)
    arrived, gates = threading.Semaphore(0), [threading.Event(), threading.Event()]
    waiting, tabulate = iter(gates), module.tabulate

    def held(*arguments, **options):
        gate = next(waiting)
        arrived.release()
        assert gate.wait(60)
        return tabulate(*arguments, **options)

    io.read_table(path)  # what it imports may add filters of its own
    monkeypatch.setattr(module, "tabulate", held)
    before = csv.field_size_limit(), list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        reads = [(pool.submit(io.read_table, path), arrived.acquire(timeout=60))[0] for _ in gates]
        warnings.filterwarnings("error", "the user's own")
        for gate, read in zip(gates, reads, strict=True):
            gate.set()
            read.result()
    assert warnings.filters[0][1].pattern == "the user's own"
    assert (csv.field_size_limit(), warnings.filters[1:]) == before


def test_blas_gets_its_threads_back_from_the_last_to_leave():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with single_threaded_blas():  # which loads every BLAS
        pass
    with threadpool_limits(2, "blas"):
        usual, first, second = threads(), single_threaded_blas(), single_threaded_blas()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() <= {1}
        second.__exit__(None, None, None)
        assert threads() == usual


def test_no_part_is_still_at_work_when_an_error_reaches_the_caller(monkeypatch):
    monkeypatch.setenv("EPGRAPH_THREADS", "2")
    both, caught, ended = threading.Barrier(2), threading.Event(), []

    def part(fails):
        both.wait(60)
        if fails:
            raise ZeroDivisionError
        ended.append(caught.wait(0.2))

    with pytest.raises(ZeroDivisionError):
        in_parallel(part, [True, False])
    assert ended == [False]
