import numpy as np

import epgraph as ep
from epgraph.factors import Bernoulli, Normal, Shards


def labelled(rows=600, features=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, features)) + 0.5
    return X, rng.random(rows) < 1 / (1 + np.exp(-X @ np.linspace(-1, 1.5, features)))


def logistic(w, part):
    return Bernoulli(part[0] @ w, part[1])


def pieces(X, y, count):
    return list(zip(np.array_split(X, count), np.array_split(y, count), strict=True))


def regression(factor, features=3):
    g = ep.FactorGraph()
    w = g.variable("w", features)
    g.add(Normal(w, 0.0, sd=3.0))
    g.add(factor(w))
    return g


def sharded(parts, build=logistic, moments=None):
    return regression(lambda w: Shards(w, build, parts, moments))


def whole(X, y):
    return ep.infer(regression(lambda w: logistic(w, (X, y))))


def gap(post, reference, name="w"):
    """The largest error in a mean or an sd, in the reference's sds."""
    got, wanted = post[name], reference[name]
    return np.abs([(got.mean - wanted.mean) / wanted.sd, got.sd / wanted.sd - 1]).max()
