"""Restricted messages on the published simulations.

The studies of Cseke, Zammit-Mangion, Heskes and Sanguinetti, with fewer repeats.

*Line* (2016, section 4.1): 64 states and 100 steps; 1, 2, 4 or 8 neighbours under each of three
noise correlations, with one draw of each. KL is the symmetric divergence of the two-slice marginals
from exact ones under Gaussian readings, as a geometric mean over the twelve. The Q-Q error is the
mean distance from the diagonal of the whitened residuals' 50 quantiles under Poisson counts;
sampling alone gives about 0.015. *Table 1* (the short version, section 4.1): the excess over full
messages in squared error for each step, on three draws; the expected excess is the squared distance
from full messages' means, which is far less noisy. The published figures are 0.018 for diagonal,
0.017 for tree and 0.000 for chordal messages. *Rotation* (section 4.2): 362 nodes and 50 steps, for
w of 0.1, 0.5 and 0.9 and σ² of 0.5 and 2. *Disc* (the short version, section 4.2): diffusion on a
mesh of 362 nodes, for 100 steps.
"""

from itertools import pairwise, product

import numpy as np
from scipy import stats

import epgraph as ep
from benchmarks import space_time
from benchmarks.harness import Figure
from epgraph.solvers import Banded

BANDWIDTHS = (0, 1, 2, 4, 8, 16, 63)


def fit(g, messages, **options):
    post = ep.infer(g, space_time.Sliced(messages=messages, **options))
    if not post.converged:
        raise RuntimeError(f"{messages} messages did not converge")
    return post


def line(rng):
    divergences, quantiles = [], []
    for neighbours, smoothness in product((1, 2, 4, 8), (-1, 0, 1)):
        field = space_time.line(rng, neighbours, smoothness)
        g = field.with_readings(rng)
        exact = fit(g, "full")
        posts = [fit(g, Banded(k), tol=1e-8) for k in BANDWIDTHS]
        divergences.append([space_time.symmetric_kl(post, exact) for post in posts])
        g = field.with_counts(rng)
        posts = [fit(g, Banded(k)) for k in (0, 8)]
        quantiles.append([space_time.quantile_error(post, field.path) for post in posts])
    typical = stats.gmean(divergences, axis=0)
    for k, divergence in zip(BANDWIDTHS, typical, strict=True):
        yield Figure(f"line: KL at bandwidth {k}", divergence, at_most=1e-15 if k == 63 else None)
    rises = [b > max(a, 1e-15) for row in divergences for a, b in pairwise(row)]
    yield Figure("line: times that a wider band raised the KL, of 72", sum(rises), at_most=0)
    for k, errors in zip((0, 8), np.transpose(quantiles), strict=True):
        yield Figure(f"line: mean Q-Q error at bandwidth {k}", errors.mean(), at_most=0.05)
        yield Figure(f"line: worst Q-Q error at bandwidth {k}", errors.max())


def table(rng, n=64):
    noise = np.exp(-(np.subtract.outer(np.arange(n), np.arange(n)) ** 2) / 5)
    structures, scores = {"full": "full", "diag": "diag", "tree": "tree", "chordal": Banded(5)}, []
    levels = np.arange(1, 20) / 20
    for _ in range(3):
        A = space_time.averaging(n, 5, 0.0)
        field = space_time.Field.draw(A, np.linalg.inv(noise), n, rng, first_cov=noise)
        g, row, means = field.with_counts(rng), [], []
        for messages in structures.values():
            x = fit(g, messages)["x"]
            means.append(x.mean)
            apart = np.sum((x.mean - means[0]) ** 2) / n
            below = (field.path <= x.quantile(levels[:, None, None])).mean(axis=(1, 2))
            row.append([np.sum((x.mean - field.path) ** 2) / n, apart, *(levels - below)])
        scores.append(row)
    full, *others = np.mean(scores, axis=0)
    yield Figure("Table 1: squared error for each step, full", full[0])
    for name, score in zip(list(structures)[1:], others, strict=True):
        yield Figure(f"Table 1: excess squared error, {name}", score[0] - full[0])
        yield Figure(f"Table 1: expected excess, {name}", score[1])
        yield Figure(f"Table 1: change in quantile bias, {name}", np.abs(score - full)[2:].mean())


def rotation(rng):
    errors, sweeps, cases = [], [], []
    for w, variance in product((0.1, 0.5, 0.9), (0.5, 2.0)):
        field = space_time.rotating(rng, 362, w, variance)
        cases.append((field.with_counts(rng), field.path))
        post = fit(cases[-1][0], "diag")
        errors.append(space_time.quantile_error(post, field.path))
        sweeps.append(post.diagnostics.sweeps)
    yield Figure("rotation: most sweeps, diag", max(sweeps))
    yield Figure("rotation: worst Q-Q error at σ² = 0.5, diag", max(errors[::2]), at_most=0.05)
    yield Figure("rotation: worst Q-Q error at σ² = 2, diag", max(errors[1::2]), at_most=0.05)
    g, path = cases[np.argmax(errors)]
    error = space_time.quantile_error(fit(g, "full"), path)
    yield Figure("rotation: Q-Q error of that worst case, full", error)


def disc(rng):
    field, g = space_time.disc(rng, 362, 100)
    posts = {messages: fit(g, messages) for messages in ("full", "diag", "tree", "chordal")}
    for messages, post in posts.items():
        yield Figure(f"disc: Q-Q error, {messages}", space_time.quantile_error(post, field.path))
        if messages != "full":
            error = np.abs(post["x"].sd / posts["full"]["x"].sd - 1).max()
            yield Figure(f"disc: largest error of an sd, {messages}", 100 * error, "%")
    parallel, updates, gaps = posts["diag"]["x"], {}, []
    for schedule in ("parallel", "static", "sequential", "greedy"):
        post = fit(g, "diag", schedule=schedule)
        updates[schedule] = post.diagnostics.slice_updates
        gaps.append(np.abs((post["x"].mean - parallel.mean) / parallel.sd).max())
        most = updates["sequential"] - 1 if schedule == "greedy" else None
        yield Figure(f"disc: slice updates, diag, {schedule}", updates[schedule], at_most=most)
    yield Figure("disc: largest gap between the schedules' means", max(gaps), "sd", at_most=2e-3)


def run():
    for seed, study in enumerate((line, table, rotation, disc)):
        yield from study(np.random.default_rng(seed))
