"""Recovering the arrows of a rotating field

Each node of a triangular lattice about the origin keeps w = 0.4 of its value and takes 0.55 times
the average of its neighbours on the clockwise side, with noise of variance 1.
Counts are Poisson with exposure 2: the median count is 2, and the mean about 5. Every link of the
lattice is a candidate in both directions, under a spike and slab (p = 0.5, variance 0.25); each
node's noise precision is unknown too, under Gamma(1, 1). Links between different nodes are ranked
by inclusion probability. The area under the ROC curve is a mean over simulated fields of 91 nodes,
fitted to 0.01 sd: eight in the rows with a target of 0.95, since single fields differ by a few
hundredths, and two in the others. The last row has fewer events: its mean count is 2.
"""

import numpy as np
import scipy.sparse as sp
from scipy import spatial, stats

import epgraph as ep
from benchmarks.harness import Figure
from epgraph.factors import Gamma, LinearDynamics, Normal, Poisson, SpikeAndSlab
from epgraph.solvers import EP


def rotating_field(n, steps, seed, kept=0.4, mean_count=None):
    """The graph, and the true A."""
    reach = int(np.sqrt(n))
    i, j = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    points = np.c_[i + j / 2, j * np.sqrt(3) / 2]
    points = points[np.argsort(i**2 + i * j + j**2, kind="stable")[:n]]
    links = spatial.KDTree(points).query_pairs(1.01, output_type="ndarray")
    to, source = np.concatenate([links, links[:, ::-1]]).T
    pattern = sp.eye_array(n) + sp.csr_array((np.ones(len(to)), (to, source)), (n, n))
    onward = points[source, 0] * points[to, 1] > points[source, 1] * points[to, 0] + 1e-9
    to, source = to[onward], source[onward]
    passed = sp.csr_array(((0.95 - kept) / np.bincount(to)[to], (to, source)), (n, n))
    A = sp.csr_array(kept * sp.eye_array(n) + passed)

    rng = np.random.default_rng(seed)
    field = rng.normal(size=(100 + steps, n))
    for t in range(1, len(field)):
        field[t] += A @ field[t - 1]
    field = field[100:]
    exposure = 2.0 if mean_count is None else mean_count / np.exp(field).mean()

    g = ep.FactorGraph()
    x = g.variable("x", (steps, n))
    unknown, precision = g.sparse_variable("A", pattern), g.variable("q", n, "positive")
    g.add(Gamma(precision, 1.0, 1.0))
    g.add(Normal(x[0], 0.0, sd=1.5))
    g.add(SpikeAndSlab(unknown, p=0.5, variance=0.25))
    g.add(LinearDynamics(x, unknown, noise_precision=precision))
    g.add(Poisson(x, rng.poisson(exposure * np.exp(field)), exposure))
    return g, A


def roc_area(post, A):
    """The chance that a true link outranks a false one. A node's link to itself is left out."""
    scores = post["A"].inclusion.tocoo()
    between = scores.row != scores.col
    scores, real = scores.data[between], A[scores.row[between], scores.col[between]] != 0
    wins = stats.mannwhitneyu(scores[real], scores[~real]).statistic
    return wins / (real.sum() * (~real).sum())


def mean_area(messages, steps, **options):
    seeds = range(8 if steps == 200 and not options else 2)
    fields = [rotating_field(91, steps, seed, **options) for seed in seeds]
    return np.mean([roc_area(ep.infer(g, EP(messages=messages, tol=0.01)), A) for g, A in fields])


def run():
    for messages in ("diag", "chordal"):
        before = 0.5
        for steps in (50, 100, 200, 400):
            area = mean_area(messages, steps)
            least = max(round(before, 3), 0.95 if steps == 200 else 0.5)
            yield Figure(f"ROC area, {messages} messages, T = {steps}", area, at_least=least)
            before = area
    yield Figure("ROC area, diag, T = 200, mean count 2", mean_area("diag", 200, mean_count=2))
