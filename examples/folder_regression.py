"""Logistic regression over a folder of CSV or Parquet files, one shard a file.

Each file is read by the worker that keeps it; this process never sees a row. Without a folder, a
few simulated files stand in.
"""

import argparse
import tempfile
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pandas as pd

import epgraph as ep
from epgraph.factors import Bernoulli, Normal, Shards
from epgraph.solvers import EP


def read(path):
    return pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path)


def simulate(folder):
    rng = np.random.default_rng(0)
    for number in range(6):
        table = pd.DataFrame(rng.normal(size=(5000, 3)), columns=["x1", "x2", "x3"])
        table["y"] = (0.5 + table @ [1.0, -2.0, 0.0] > rng.logistic(size=len(table))).astype(int)
        table.to_parquet(folder / f"part-{number}.parquet")
    return folder


def fit(folder, label, features, executor):
    def build(w, path):
        table = read(path)
        return Bernoulli(w[0] + table[features].to_numpy() @ w[1:], table[label])

    g = ep.FactorGraph()
    w = g.variable("w", 1 + len(features), labels=["intercept", *features])
    g.add(Normal(w, 0.0, sd=10.0))
    g.add(Shards(w, build, sorted([*folder.glob("*.csv"), *folder.glob("*.parquet")])))
    return ep.infer(g, EP(executor=executor))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--label", default="y", help="the column of zeros and ones")
    parser.add_argument("--features", nargs="+", default=["x1", "x2", "x3"])
    parser.add_argument("--workers", type=int, help="run on a local Dask cluster of this size")
    options = parser.parse_args()

    cluster = nullcontext()
    if options.workers:
        from dask.distributed import Client

        cluster = Client(n_workers=options.workers, threads_per_worker=1)
    with cluster as client, tempfile.TemporaryDirectory() as scratch:
        folder = options.folder or simulate(Path(scratch))
        post = fit(folder.resolve(), options.label, options.features, client)
    print(post.to_xarray().to_dataframe().round(3))
    print(f"log evidence {post.log_evidence:.1f}, after {post.diagnostics.sweeps} sweeps")
