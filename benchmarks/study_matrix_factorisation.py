"""Matrix factorisation with 100,000 unknowns

6,000 users and 4,000 items, of rank 10, as in Lienart (2017, section 4.2). The 400,000 ratings are
simulated: inner products of variance 1, plus noise of sd 0.5, which no method can beat. The figure
is the RMSE of 20,000 more, held out. The samplers start from the truncated SVD, and predict by the
mean over their draws. `EP()` has no start, and takes a variational update, which
warns that its intervals are too narrow. Times are CPU time, with compiling and reading the graph.

![Held-out RMSE against time](images/matrix_factorisation.png)
"""

import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import svds

import epgraph as ep
from benchmarks.harness import ROOT, Figure
from epgraph.factors import InnerProduct, Normal
from epgraph.solvers import HMC, BouncyParticle

USERS, ITEMS, RANK, RATINGS, HELD_OUT, NOISE = 6000, 4000, 10, 400_000, 20_000, 0.5
PRIOR_SD = RANK**-0.25


def run():
    warnings.simplefilter("ignore", ep.ConvergenceWarning)
    rng = np.random.default_rng(0)
    user, item = np.divmod(rng.choice(USERS * ITEMS, RATINGS + HELD_OUT, replace=False), ITEMS)
    left, right = (rng.normal(0, PRIOR_SD, (n, RANK)) for n in (USERS, ITEMS))
    y = rng.normal((left[user] * right[item]).sum(axis=1), NOISE)
    seen, held = slice(RATINGS), slice(RATINGS, None)

    def rmse(lefts, rights):
        each = [
            (u[user[held]] * v[item[held]]).sum(axis=1) for u, v in zip(lefts, rights, strict=True)
        ]
        return np.sqrt(np.mean((np.mean(each, axis=0) - y[held]) ** 2))

    start = time.process_time()
    u, strength, v = svds(sp.csr_array((y[seen], (user[seen], item[seen]))), RANK, rng=rng)
    u, v = u * np.sqrt(strength), v.T * np.sqrt(strength)
    products = (u[user[held]] * v[item[held]]).sum(axis=1)
    gain = np.sqrt(products @ y[held] / (products @ products))  # the best for the held-out ratings
    initial = {"U": gain * u, "V": gain * v}
    curves = {"truncated SVD": [(time.process_time() - start, rmse([gain * u], [gain * v]))]}

    g = ep.FactorGraph()
    U, V = g.variable("U", left.shape), g.variable("V", right.shape)
    g.add(Normal(U, 0.0, sd=PRIOR_SD))
    g.add(Normal(V, 0.0, sd=PRIOR_SD))
    g.add(InnerProduct(U[user[seen]], V[item[seen]], y[seen], NOISE))
    runs = {
        "local bouncy particle": [
            BouncyParticle(n, draws=20, initial=initial) for n in (400_000, 2_000_000)
        ],
        "HMC": [HMC(n, chains=1, warmup=n, steps=6, initial=initial) for n in (20, 50)],
    }
    for name, solvers in runs.items():
        for solver in solvers:
            start = time.process_time()
            draws = ep.infer(g, solver).belief.draws()
            point = time.process_time() - start, rmse(draws["U"][0], draws["V"][0])
            curves.setdefault(name, []).append(point)

    start = time.process_time()
    post = ep.infer(g)
    curves["EP"] = [(time.process_time() - start, rmse([post[U].mean], [post[V].mean]))]
    (ours, error), (theirs, least) = curves["EP"][0], min(curves["HMC"], key=lambda point: point[1])
    yield Figure("EP's RMSE over the least of HMC", error / least, at_most=1)
    yield Figure("HMC's time to that over EP's", theirs / ours, at_least=5)

    figure, panel = plt.subplots(figsize=(6, 3.6), layout="constrained")
    for name, points in curves.items():
        yield from (Figure(f"{name}, after {seconds:.1f} s", error) for seconds, error in points)
        panel.semilogx(*np.transpose(points), "o-", label=name)
    panel.axhline(NOISE, color="grey", linestyle=":", label="noise")
    panel.set(xlabel="CPU seconds", ylabel="held-out RMSE")
    panel.legend(frameon=False)
    figure.savefig(ROOT / "docs" / "images" / "matrix_factorisation.png", dpi=80)
