import os

import numpy as np
import pandas as pd
import pytest

import epgraph as ep
from epgraph.factors import Bernoulli
from epgraph.solvers import EP, Natural
from epgraph.solvers.distributed.pool import Pool
from tests.distributed.models import gap, labelled, pieces, sharded, whole

X, Y = labelled()


@pytest.fixture(scope="module")
def reference():
    return whole(X, Y)


@pytest.mark.parametrize("schedule", ["auto", "asynchronous"])
@pytest.mark.parametrize("count", [1, 5, 50])
def test_shards_on_dask_give_the_unsharded_posterior(client, reference, count, schedule):
    g = sharded(pieces(X, Y, count), lambda w, part: Bernoulli(part[0] @ w, part[1]))
    post = ep.infer(g, EP(schedule=schedule, executor=client))
    assert gap(post, reference) < 0.01
    assert post.log_evidence == pytest.approx(reference.log_evidence, abs=0.01)
    assert post.diagnostics.shard_loads == count


def test_every_kind_of_part_reaches_build_as_its_value(client, reference, tmp_path):
    import dask.array as da
    import dask.dataframe as dd

    table, driver = np.column_stack([X, Y]), os.getpid()
    paths = [str(tmp_path / f"{k}.npy") for k in range(3)]
    for path, block in zip(paths, np.array_split(table, 3), strict=True):
        np.save(path, block)

    def build(w, part):
        if isinstance(part, tuple):
            part = part[0](part[1]) if callable(part[0]) else np.column_stack(part)
        rows = np.load(part) if isinstance(part, str) else np.asarray(part)
        return Bernoulli(rows[:, :3] @ w, rows[:, 3])

    def on_a_worker(w, part):
        assert os.getpid() != driver
        return build(w, part)

    frame = dd.from_pandas(pd.DataFrame(table), npartitions=3)
    futures = client.map(np.load, paths)
    pairs = [
        (client.submit(lambda a: a[:, :3], k), client.submit(lambda a: a[:, 3], k)) for k in futures
    ]
    task_like = [(np.load, path) for path in paths]
    for parts in (
        paths,
        futures,
        pairs,
        task_like,
        frame,
        frame.partitions,
        da.from_array(table, (200, 4)),
    ):
        assert gap(ep.infer(sharded(parts, on_a_worker), EP(executor=client)), reference) < 0.01
    assert gap(ep.infer(sharded(frame, build)), reference) < 0.01


def test_an_exception_on_a_worker_names_its_shard(client):
    with pytest.raises(ep.InferenceError, match=r"shard 1 of.*ZeroDivisionError"):
        g = sharded([1, 0], lambda w, k: Bernoulli(w * (1 / k), 1))
        ep.infer(g, EP(executor=client))


def test_a_worker_that_dies_holding_a_reply_changes_nothing(client, reference, monkeypatch):
    client.wait_for_workers(2)
    pids, receive = client.run(os.getpid), Pool._receive

    def kill_first(pool, number, replies):
        if pids:
            os.kill(pids[pool._transport._homes[number]], 9)
            pids.clear()
        receive(pool, number, replies)

    monkeypatch.setattr(Pool, "_receive", kill_first)
    g = sharded(pieces(X, Y, 4), lambda w, part: Bernoulli(part[0] @ w, part[1]))
    post = ep.infer(g, EP(executor=client))
    assert post.diagnostics.worker_retries > 0
    assert gap(post, reference) < 0.01
    client.wait_for_workers(2)


@pytest.mark.parametrize("schedule", ["auto", "asynchronous"])
def test_a_worker_killed_in_mid_run_changes_nothing(client, reference, schedule):
    client.wait_for_workers(2)
    victims = list(client.run(os.getpid).values())[:1]

    def step(sweep):
        if sweep == 1 and victims:
            os.kill(victims.pop(), 9)
        return 1.0

    g = sharded(pieces(X, Y, 4), lambda w, part: Bernoulli(part[0] @ w, part[1]))
    post = ep.infer(g, EP(Natural(step), schedule, executor=client))
    assert post.diagnostics.worker_retries > 0
    assert gap(post, reference) < 0.01
    assert post.log_evidence == pytest.approx(reference.log_evidence, abs=0.01)
    client.wait_for_workers(2)
