"""Speed of particle belief propagation

Error against time is on the 3 × 3 grid of Lienart, Teh and Doucet (2015), with 20 sweeps and, for
PBP, 20 Metropolis steps. Both methods run on the same compiled core. The error is the mean L1
distance from `MeshBP`, and EPBP gets the fewest particles with which it matches PBP on three seeds.

Denoising uses the truncated Laplace edge, 30 particles, 5 components and 10 sweeps. Its bare cost
is NumPy's time for the same number of values of the edge potential, in blocks that fit the cache,
with nothing else done; a second baseline also sums them into messages, by SciPy's `logsumexp`.
Each first call is timed in a fresh process.

The chain is stochastic volatility over 945 steps, with correlation 0.977 and noise sd 0.158, under
`EPBP(100)`. Its returns are simulated, its bare cost is found likewise, and both are CPU time.
"""

import json
import subprocess
import sys
import time

import jax.numpy as jnp
import numpy as np
from scipy.signal import lfilter
from scipy.special import logsumexp

import epgraph as ep
from benchmarks import fields
from benchmarks.harness import ROOT, Figure, best_time, peak_memory_gb
from epgraph import mrf
from epgraph.factors import LinearDynamics, Normal, Potential
from epgraph.solvers import EPBP, PBP

DENOISER = EPBP(30, components=5, sweeps=10)


def error_against_time():
    y = np.random.default_rng(0).normal(2, 2, 9)
    g = fields.field(mrf.grid((3, 3)).edges, y, fields.mixture(0.6, 2, 1.3), fields.laplace)
    reference = fields.densities(g, fields.MESH)

    def measure(solver, particles):
        ep.infer(g, solver(particles, sweeps=4))  # compiles
        runs = [ep.infer(g, solver(particles, seed=seed)) for seed in range(3)]
        error = np.mean([fields.l1(post, reference) for post in runs])
        return float(error), min(post.diagnostics.seconds for post in runs)

    ours = {particles: measure(EPBP, particles) for particles in (10, 15, 20, 50, 200)}
    theirs = {particles: measure(PBP, particles) for particles in (50, 200)}
    for name, results in [("EPBP", ours), ("PBP", theirs)]:
        for particles, (error, seconds) in results.items():
            yield Figure(f"{name}, {particles} particles: error", error, "L1")
            yield Figure(f"{name}, {particles} particles: time", seconds, "s")
    for particles, (error, seconds) in theirs.items():
        sooner = seconds / min(ours_seconds for e, ours_seconds in ours.values() if e <= error)
        target = 10 if particles == max(theirs) else None
        what = f"EPBP reaches the error of PBP with {particles} particles sooner by"
        yield Figure(what, sooner, "×", at_least=target)


def noisy_image(side):
    down, across = np.indices((side, side)) % 50 / 50
    image = 0.2 + 0.5 * (np.hypot(down - 0.5, across - 0.5) < 0.3) + 0.2 * (down > 0.7)
    g = mrf.grid((side, side), edge=lambda a, b: -jnp.minimum(abs(a - b), 0.2) / 0.03)
    g.add(Normal(g.x, image + np.random.default_rng(0).normal(0, 0.1, image.shape), sd=0.1))
    return g


def volatility(returns, correlation=0.977, sd=0.158):
    g = ep.FactorGraph()
    x = g.variable("x", len(returns))
    g.add(Normal(x[0], 0.0, sd=sd / np.sqrt(1 - correlation**2)))
    g.add(LinearDynamics(x, correlation, sd**2))
    g.add(Potential(lambda x, y: -0.5 * (x + y**2 * jnp.exp(-x)), x, data=(returns,)))
    return g


def long_chain():
    rng = np.random.default_rng(0)
    log_variance = lfilter([0.158], [1, -0.977], rng.normal(size=945))
    g = volatility(rng.normal(0, np.exp(log_variance / 2)))
    ep.infer(g, EPBP(100))  # compiles
    started = time.process_time()
    evaluations = ep.infer(g, EPBP(100)).diagnostics.evaluations
    seconds, (a, b) = time.process_time() - started, rng.random((2, 2**15))
    started = time.process_time()
    for _ in range(round(evaluations / len(a))):
        np.exp((a - 0.977 * b) ** 2 * (-0.5 / 0.158**2))
    bare = time.process_time() - started
    yield Figure("a chain of 945 steps: warm", seconds, "s", at_most=5)
    yield Figure(f"bare cost of its {evaluations / 1e6:.0f} million evaluations", bare, "s")
    yield Figure("the chain over its bare cost", seconds / bare, "×", at_most=2)


def bare_cost(evaluations):
    a, b = np.random.default_rng(0).random((2, 2**15))

    def evaluate():
        for _ in range(round(evaluations / len(a))):
            np.exp(np.minimum(np.abs(a - b), 0.2) * (-1 / 0.03))

    return best_time(evaluate)


def bare_messages():
    """Both messages of all 4,900 edges, ten times over, as a script would write them."""
    rng = np.random.default_rng(0)
    points, (centres, log_weights) = rng.random((490, 1, 30)), rng.random((2, 490, 5, 1))

    def evaluate():
        for _ in range(200):
            logsumexp(log_weights - np.minimum(np.abs(points - centres), 0.2) / 0.03, axis=1)

    return best_time(evaluate)


def in_a_fresh_process(side):
    command = [sys.executable, "-m", "benchmarks.particle_bp", str(side)]
    return json.loads(subprocess.run(command, cwd=ROOT, check=True, capture_output=True).stdout)


def first_call(side):
    """The time, and JAX's own account of how much of it went into tracing and compiling."""
    import jax

    spans = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: spans.append(seconds) if "/compile/" in event else None
    )
    g, started = noisy_image(side), time.perf_counter()
    ep.infer(g, DENOISER)
    seconds = time.perf_counter() - started
    return {"seconds": seconds, "compiling": sum(spans), "memory": peak_memory_gb()}


def run():
    yield from error_against_time()
    yield from long_chain()
    g = noisy_image(50)
    evaluations = ep.infer(g, DENOISER).diagnostics.evaluations
    warm, bare = best_time(lambda: ep.infer(g, DENOISER), warm_up=False), bare_cost(evaluations)
    yield Figure("denoising 50 × 50: warm", warm, "s")
    yield Figure(f"bare cost of its {evaluations / 1e6:.0f} million evaluations", bare, "s")
    yield Figure("denoising 50 × 50 over its bare cost", warm / bare, "×", at_most=5)
    yield Figure("the same, over its messages alone in SciPy", warm / bare_messages(), "×")
    small, large = in_a_fresh_process(50), in_a_fresh_process(500)
    yield Figure("denoising 50 × 50: first call", small["seconds"], "s")
    yield Figure("denoising 500 × 500: first call", large["seconds"], "s")
    per_edge = large["seconds"] / (500 * 499) / (warm / (50 * 49))
    yield Figure("time per edge, 500 × 500 over 50 × 50", per_edge, "×", at_most=1.5)
    growth = large["compiling"] / small["compiling"]
    yield Figure("compile time, 500 × 500 over 50 × 50", growth, "×", at_most=1.5)
    yield Figure("denoising 500 × 500: peak memory", large["memory"], "GB", at_most=4)


if __name__ == "__main__":
    print(json.dumps(first_call(int(sys.argv[1]))))
