"""Shards on Dask

The [logistic regression](#regression) with EP inside each shard, on local clusters of one-thread
workers. Neither side is timed while it simulates the rows, which are the same for both. Ours wait
on the workers as Dask futures, so the driver (which also hosts Dask's scheduler) never holds any;
scikit-learn has them in one array, and may use every core. Our time runs from the futures to the
sds and evidence. The workers have fitted a small model first, so nothing is compiling. Traffic is
the pickled size of one request and its reply.
"""

import pickle
import time

import numpy as np

import epgraph as ep
from benchmarks.harness import Figure, peak_memory_gb
from benchmarks.regression import FEATURES, PRIOR_SD, gap_to_mode, scikit_learn, simulate
from epgraph.factors import Bernoulli, Normal, Shards
from epgraph.solvers import EP
from epgraph.solvers.distributed.shard import Request, Shard


def build(w, part):
    return Bernoulli(part[0] @ w, part[1])


def cluster(workers):
    from distributed import Client

    client = Client(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    timed(40_000, 4, client)
    return client


def timed(rows, shards, client):
    from distributed import wait

    workers = list(client.nthreads())
    parts = [
        client.submit(simulate, k, rows // shards, workers=[workers[k % len(workers)]], pure=False)
        for k in range(shards)
    ]
    wait(parts)
    started = time.perf_counter()
    g = ep.FactorGraph()
    w = g.variable("w", FEATURES)
    g.add(Normal(w, 0.0, sd=PRIOR_SD))
    g.add(Shards(w, build, parts))
    post = ep.infer(g, EP(executor=client))
    post["w"].sd  # noqa: B018
    return time.perf_counter() - started, post


def traffic(rows):
    prior = np.zeros(FEATURES), np.eye(FEATURES)
    request = Request(prior, tuple(np.copy(part) for part in prior), 1.0, False, (0, 0, 0), None)
    shard = Shard(build, "w", (FEATURES,), None, EP(), simulate(0, rows))
    return len(pickle.dumps(request)) + len(pickle.dumps(shard.answer(request)))


def run():
    with cluster(1) as client:
        one = timed(10**6, 8, client)[0]
    with cluster(2) as client:
        two = timed(10**6, 8, client)[0]
        seconds, post = timed(10**7, 40, client)
        yield Figure(
            "10⁷ rows in 40 shards: the driver's peak memory",
            1e3 * peak_memory_gb(),
            "MB",
            at_most=500,
        )
        tiny, small = timed(20_000, 200, client)
    peer, mode = scikit_learn(10**7, 40, repeats=1)
    yield Figure("10⁷ rows in 40 shards, two workers", seconds, "s")
    yield Figure("scikit-learn's `newton-cholesky` on the same rows", peer, "s")
    yield Figure("epgraph's time over scikit-learn's", seconds / peer, "×", at_most=1.5)
    yield gap_to_mode(post, mode)
    yield Figure("sweeps that took", post.diagnostics.sweeps)
    yield Figure("10⁶ rows in 8 shards: one worker's time over two's", one / two, "×", at_least=1.6)
    yield Figure("traffic for a shard and sweep", traffic(1000), "bytes")
    yield Figure(
        "the same with 100 times the rows, as a ratio",
        traffic(100_000) / traffic(1000),
        "×",
        at_most=1,
    )

    # The driver and scheduler handle every request in turn; the rows are spread over the workers.
    per_request = tiny / (200 * (small.diagnostics.sweeps + 1))
    per_row = 2 * seconds / 10**7
    yield Figure("a request's whole round trip, from 200 tiny shards", 1e3 * per_request, "ms")
    for workers in (100, 1000):
        serial = workers * (post.diagnostics.sweeps + 1) * per_request
        what = f"PROJECTION, not measured: 10⁹ rows on {workers:,} workers, a shard each"
        yield Figure(what, 10**9 * per_row / workers + serial, "s")
