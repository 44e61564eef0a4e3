"""Logistic regression against scikit-learn

10⁶ rows and 20 features, under independent N(0, 10²) priors. Each side starts from the same arrays,
with its default tolerance. epgraph ends with the posterior's means, sds and evidence;
scikit-learn's `newton-cholesky` with the mode alone.
"""

import inspect

import numpy as np

import epgraph as ep
from benchmarks.harness import Figure, best_time
from benchmarks.peers import run_peer
from epgraph.factors import Bernoulli, Normal

FEATURES, PRIOR_SD = 20, 10.0
SKLEARN = """
import timeit
import numpy as np
from sklearn.linear_model import LogisticRegression

parts = [simulate(seed, inputs["rows"], inputs["features"]) for seed in range(inputs["parts"])]
X, y = map(np.concatenate, zip(*parts))
del parts
model = LogisticRegression(C=inputs["sd"] ** 2, solver="newton-cholesky", fit_intercept=False)
model.fit(X[:1000], y[:1000])
seconds = min(timeit.repeat(lambda: model.fit(X, y), number=1, repeat=inputs["repeats"]))
result = {"seconds": seconds, "mode": model.coef_[0]}
"""


def simulate(seed, rows, features=FEATURES):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, features))
    return X, X @ np.linspace(-0.5, 0.5, features) > rng.logistic(size=rows)


def scikit_learn(rows, parts=1, repeats=3):
    """Its seconds and mode, on the rows that `simulate` gives for seeds up to `parts`."""
    script = f"FEATURES = {FEATURES}\n{inspect.getsource(simulate)}{SKLEARN}"
    settings = {"rows": rows // parts, "features": FEATURES, "parts": parts, "sd": PRIOR_SD}
    peer = run_peer("sklearn", ["scikit-learn"], script, repeats=repeats, **settings)
    return peer["seconds"], np.array(peer["mode"])


def gap_to_mode(post, mode):
    gap = np.abs((post["w"].mean - mode) / post["w"].sd).max()
    return Figure("largest gap between our means and its mode", gap, "sd")


def fit(X, y):
    g = ep.FactorGraph()
    w = g.variable("w", FEATURES)
    g.add(Normal(w, 0.0, sd=PRIOR_SD))
    g.add(Bernoulli(X @ w, y))
    post = ep.infer(g)
    return post, post["w"].sd, post.log_evidence


def run():
    X, y = simulate(0, 10**6)
    peer, mode = scikit_learn(len(y))
    post = fit(X, y)[0]
    ours = best_time(lambda: fit(X, y), warm_up=False)
    yield Figure("scikit-learn", peer, "s")
    yield Figure("epgraph", ours, "s")
    yield Figure("epgraph's time over scikit-learn's", ours / peer, "×", at_most=3)
    yield Figure("sweeps", post.diagnostics.sweeps)
    yield gap_to_mode(post, mode)
