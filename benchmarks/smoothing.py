"""Kalman smoothing against dynamax

A target moves in the plane at nearly constant velocity (4 states), and its position is observed
with noise. Our time covers building the graph, inference and reading every mean and sd. That of
dynamax is its compiled `lgssm_smoother` in float64, compilation left out.
"""

import numpy as np

import epgraph as ep
from benchmarks.harness import Figure, best_time
from benchmarks.peers import run_peer
from epgraph.factors import LinearDynamics, Normal

A = np.kron([[1, 0.1], [0, 0.99]], np.eye(2))
NOISE = np.kron([[0.02, 0.01], [0.01, 0.1]], np.eye(2))
DYNAMAX = """
import timeit
import jax
jax.config.update("jax_enable_x64", True)
import jax.numpy as jnp
from dynamax.linear_gaussian_ssm.inference import lgssm_smoother, make_lgssm_params

A, noise, y = (jnp.asarray(inputs[name]) for name in ("A", "noise", "y"))
model = make_lgssm_params(jnp.zeros(4), jnp.eye(4), A, noise, jnp.eye(2, 4), jnp.eye(2))
compiled = jax.jit(lgssm_smoother)
smooth = lambda: jax.block_until_ready(compiled(model, y))
means = smooth().smoothed_means[::100]
result = {"seconds": min(timeit.repeat(smooth, number=1, repeat=3)), "means": means}
"""


def smooth(y):
    g = ep.FactorGraph()
    x = g.variable("x", (len(y), 4))
    g.add(Normal(x[0], 0.0, sd=1.0))
    g.add(LinearDynamics(x, A, noise_cov=NOISE))
    g.add(Normal(x[:, :2], y, sd=1.0))
    states = ep.infer(g)["x"]
    return states.mean, states.sd


def run():
    rng = np.random.default_rng(0)
    long = 0.3 * rng.normal(size=(10**6, 2)).cumsum(axis=0) + rng.normal(size=(10**6, 2))
    y = long[: 10**5]
    peer = run_peer("dynamax", ["dynamax"], DYNAMAX, {"A": A, "noise": NOISE, "y": y})
    ours, longer = best_time(lambda: smooth(y), 5), best_time(lambda: smooth(long), 2, False)
    mean, sd = (values[::100] for values in smooth(y))
    yield Figure("100,000 steps: dynamax", peer["seconds"], "s")
    yield Figure("100,000 steps: epgraph", ours, "s")
    yield Figure("speed-up", peer["seconds"] / ours, "×", at_least=5)
    yield Figure(
        "largest difference in the means", np.max(abs(mean - peer["means"]) / sd), "sd", 1e-5
    )
    yield Figure("1,000,000 steps: epgraph", longer, "s")
    yield Figure("time per step, at 1,000,000 over 100,000", longer / ours / 10, "×", at_most=1.5)
