"""All methods on the bramble canes, at fixed hyperparameters

One graph (64 × 64 cells, a lattice Matérn prior) goes to every solver. The error is the root mean
square distance of the means from those of a stored run of 40,000 HMC draws, in posterior sds; it
includes that run's own noise. Full Laplace is run on every 257th cell, and its time scaled up.
NumPyro's NUTS has the same density, written with stencils, and one chain. No time includes
compiling. NUTS is stopped before it is as accurate as EP, so the first ratio is a lower bound; the
second extends its error as 1/√draws.
"""

import time
import warnings

import matplotlib.pyplot as plt
import numpy as np

import epgraph as ep
from benchmarks.harness import ROOT, Figure, best_time, data_folder
from benchmarks.peers import run_peer
from benchmarks.point_patterns import SIDE, SQUARE, brambles
from epgraph import lgcp
from epgraph.solvers import EP, HMC, BouncyParticle, LaplaceApproximation, Variational

MEAN, VARIANCE, RANGE = 5.0, 3.2, 0.045
WARMUP, DRAWS = 200, 4000

PEER = """
import time
import jax, jax.numpy as jnp, numpy as np, numpyro
from numpyro.infer import NUTS
numpyro.enable_x64()
counts, mean, kappa2 = inputs["counts"], inputs["mean"], inputs["kappa2"]

def potential(x):
    z = jnp.pad(x - mean, 1, "edge")
    white = (kappa2 + 4) * z[1:-1, 1:-1] - z[2:, 1:-1] - z[:-2, 1:-1] - z[1:-1, 2:] - z[1:-1, :-2]
    prior = jnp.sum(white**2) / (8 * np.pi * kappa2 * inputs["variance"])
    return prior + jnp.sum(jnp.exp(x) / x.size - counts * x)

kernel = NUTS(potential_fn=potential)
first = kernel.init(jax.random.key(0), inputs["warmup"], jnp.full(counts.shape, mean), (), {})

def step(state, _):
    state = kernel.sample(state, (), {})
    return state, state.z

hundred = jax.jit(lambda state: jax.lax.scan(step, state, length=100)).lower(first).compile()
state, start, means, seconds = first, time.perf_counter(), [], []
for _ in range((inputs["warmup"] + inputs["draws"]) // 100):
    state, draws = hundred(state)
    means.append(np.asarray(draws).mean(axis=0).ravel())
    seconds.append(time.perf_counter() - start)
result = {"means": means[inputs["warmup"] // 100 :], "seconds": seconds[inputs["warmup"] // 100 :]}
"""

APPROXIMATIONS = {
    "EP": EP(),
    "Laplace": LaplaceApproximation(),
    "simplified Laplace": LaplaceApproximation("simplified"),
    "variational": Variational(),
    "VB (mean field, Laplace step)": Variational(mean_field=True, laplace_step=True),
}


def run():
    warnings.simplefilter("ignore", ep.errors.AccuracyWarning)
    warnings.simplefilter("ignore", ep.ConvergenceWarning)
    path = data_folder() / "lattice" / "brambles_hmc.csv"
    counts, mean, sd = np.loadtxt(path, delimiter=",", skiprows=1).T[-3:]
    g = lgcp.spatial(brambles().xy, lgcp.Grid(SQUARE, SIDE), MEAN, VARIANCE, RANGE)
    x, curves = g["log_intensity"], {}

    def error(means, cells=slice(None)):
        return np.sqrt(np.mean(((means - mean[cells]) / sd[cells]) ** 2))

    def timed(solver, cells=slice(None)):
        start = time.perf_counter()
        means = ep.infer(g, solver)[x[cells]].mean
        return (time.perf_counter() - start) * x.size / len(means), error(means, cells)

    for name, solver in APPROXIMATIONS.items():
        curves[name] = [min(timed(solver) for _ in range(2))]
    curves["EP"] = [(best_time(lambda: ep.infer(g)[x].sd, 5), curves["EP"][0][1])]
    curves["full Laplace"] = [timed(LaplaceApproximation("full"), slice(100, None, 257))]
    timed(HMC(4, chains=1, warmup=20)), timed(BouncyParticle(1000))
    curves["HMC"] = [timed(HMC(n, chains=1, warmup=WARMUP)) for n in (100, 1000)]
    curves["bouncy particle"] = [timed(BouncyParticle(n)) for n in (200_000, 1_000_000)]

    settings = {"mean": MEAN, "variance": VARIANCE, "kappa2": 8 / (RANGE * SIDE) ** 2}
    arrays = {"counts": counts.reshape(SIDE, SIDE)}
    nuts = run_peer(
        "numpyro", ["numpyro", "arviz"], PEER, arrays, warmup=WARMUP, draws=DRAWS, **settings
    )
    running = np.cumsum(nuts["means"], axis=0) / np.arange(1, len(nuts["means"]) + 1)[:, None]
    curves["NumPyro's NUTS"] = list(zip(nuts["seconds"], map(error, running), strict=True))

    for name, points in curves.items():
        yield Figure(f"{name}: error after {points[-1][0]:.3g} s", points[-1][1], "sd", digits=2)
    (seconds, ours), (_, laplace) = curves["EP"][0], curves["Laplace"][0]
    yield Figure("EP's error, as a share of Laplace's", ours / laplace, at_most=0.2, digits=2)
    worse = [point for point in curves["NumPyro's NUTS"] if point[1] > ours]
    yield Figure(
        "time for which NUTS was still worse, over EP's", worse[-1][0] / seconds, "×", at_least=50
    )
    a_draw = (nuts["seconds"][-1] - nuts["seconds"][0]) / (DRAWS - 100)
    more = DRAWS * ((curves["NumPyro's NUTS"][-1][1] / ours) ** 2 - 1)
    needed = nuts["seconds"][-1] + more * a_draw
    yield Figure("estimated time for NUTS to match EP, over EP's", needed / seconds, "×", digits=2)
    draw(curves)


def draw(curves):
    figure, panel = plt.subplots(figsize=(8, 4.2), layout="constrained")
    for (name, points), marker in zip(curves.items(), "osD^vP<>.", strict=True):
        panel.loglog(*np.transpose(points), marker=marker, label=name)
    panel.set(xlabel="seconds", ylabel="error of the means (posterior sds)")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(ROOT / "docs" / "images" / "methods_fixed.png", dpi=80)
