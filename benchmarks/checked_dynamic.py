"""Dynamic models with exact answers, for the study of accuracy warnings.

Gaussian fields under restricted messages are judged by dense algebra, and nonlinear chains by a
smoother on a grid. Checks are tuned on the cases at even positions, from 0; the rest are held out.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from scipy import sparse, stats

import epgraph as ep
from epgraph.factors import GMRF, LinearDynamics, NonlinearDynamics, Normal, Poisson
from epgraph.solvers import EP, Banded


def laplacian(shape):
    """Of a line or a lattice."""
    total = np.zeros((1, 1))
    for size in shape:
        slopes = np.diff(np.eye(size), axis=0)
        total = np.kron(total, np.eye(size)) + np.kron(np.eye(len(total)), slopes.T @ slopes)
    return total


def field(messages, shape, steps, keep, spread, smoothness, seen, sd, seed=0):
    """A field that diffuses by `spread`, of whose states a share is `seen` with noise of this `sd`.

    Its noise is independent at a `smoothness` of 0, and otherwise Matérn.
    """
    L, rng = laplacian(shape), np.random.default_rng(seed)
    n = len(L)
    A, Q = keep * (np.eye(n) - spread * L), np.linalg.matrix_power(np.eye(n) + smoothness * L, 2)
    Q *= np.linalg.inv(Q).diagonal().mean() / (1 - keep**2)
    first = (1 - keep**2) * Q
    residuals = np.eye(steps * n) - np.kron(np.eye(steps, k=-1), A)
    weights = np.kron(np.eye(steps), Q)
    weights[:n, :n] = first
    prior = residuals.T @ weights @ residuals
    states = np.linalg.solve(np.linalg.cholesky(prior).T, rng.normal(size=steps * n))
    observed = rng.random(steps * n) < seen
    y = np.where(observed, states + sd * rng.normal(size=steps * n), np.nan)
    cov = np.linalg.inv(prior + np.diag(observed / sd**2))
    truth = cov @ np.nan_to_num(y) / sd**2, np.sqrt(cov.diagonal())

    g = ep.FactorGraph()
    x = g.variable("x", (steps, n))
    g.add(GMRF(x[0], sparse.csr_array(first)))
    g.add(LinearDynamics(x, sparse.csr_array(A), noise_precision=sparse.csr_array(Q)))
    g.add(Normal(x, y.reshape(steps, n), sd=sd))
    return g, EP(messages=messages), {"x": tuple(part.reshape(steps, n) for part in truth)}


def grid_smoother(f, noise_sd, prior, likelihood, axes):
    """The means and sds of a chain in one or two dimensions. `likelihood` is on the first axis."""
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    likelihood = np.repeat(likelihood, len(points) // len(axes[0]), axis=1)
    kept = {}

    def kernels(t):
        """From each point to each value on an axis: the noise is independent between axes."""
        centres = f(np, t, points.T)
        if not np.array_equal(centres, kept.get("centres")):
            parts = zip(axes, centres, noise_sd, strict=True)
            each = [np.exp(-0.5 * ((z - c[:, None]) / s) ** 2) for z, c, s in parts]
            kept.update(centres=centres, kernels=[*each, np.ones((len(points), 1))][:2])
        return kept["kernels"]

    weights = [stats.norm.pdf(points, *prior).prod(axis=1) * likelihood[0]]
    for t in range(len(likelihood) - 1):
        one, other = kernels(t)
        reached = one.T @ (weights[-1][:, None] * other)
        weights.append(reached.ravel() * likelihood[t + 1] / reached.sum())
    weights, backward = np.array(weights), np.ones(len(points))
    for t in range(len(likelihood) - 2, -1, -1):
        one, other = kernels(t)
        backward = (one @ (backward * likelihood[t + 1]).reshape(len(axes[0]), -1) * other).sum(1)
        backward /= backward.max()
        weights[t] *= backward
    weights /= weights.sum(axis=1, keepdims=True)
    mean = weights @ points
    return mean, np.sqrt(weights @ points**2 - mean**2)


def chain(f, noise_sd, prior, start, ranges, steps, sd=None, missing=slice(0), seed=0):
    """A chain whose first component is seen with noise of this `sd`, or else as a log rate."""
    rng, states = np.random.default_rng(seed), [np.array(start, float)]
    for t in range(steps - 1):
        states.append(f(np, t, states[-1]) + rng.normal(0, noise_sd))
    seen, axes = np.array(states)[:, 0], [np.linspace(*each) for each in ranges]
    y = rng.normal(seen, sd) if sd else rng.poisson(np.exp(seen)).astype(float)
    y, z = y[:, None], axes[0]
    likelihood = stats.norm.pdf(y, z, sd) if sd else stats.poisson.pmf(y, np.exp(z))
    y[missing], likelihood[missing] = np.nan, 1.0

    g = ep.FactorGraph()
    x = g.variable("x", (steps, len(start)))
    g.add(Normal(x[0], prior[0], sd=prior[1]))
    g.add(NonlinearDynamics(x, partial(f, jnp), np.square(noise_sd)))
    g.add(Normal(x[:, :1], y, sd=sd) if sd else Poisson(x[:, :1], y))
    return g, EP(), {"x": grid_smoother(f, noise_sd, prior, likelihood, axes)}


def pendulum(xp, t, x):
    speed = x[1] - 0.2 * xp.sin(x[0])
    return xp.stack([x[0] + 0.2 * speed, speed])


def ricker(xp, t, x):
    return x + 0.8 * (1 - xp.exp(x) / 20)


def logistic_map(xp, t, x):
    return 3.7 * x * (1 - x)


def double_well(xp, t, x):
    return x + 0.4 * x * (1 - x**2) / (1 + 0.2 * x**2)


def growth(xp, t, x):
    return 0.5 * x + 25 * x / (1 + x**2) + 8 * xp.cos(1.2 * (t + 1))


def saturating(xp, t, x):
    return 0.5 * x + 0.4 * xp.tanh(x)


def cases():
    """Each name, whether it is meant to be hard, and what builds its graph, solver and truth."""
    line, lattice, plane = (30,), (6, 6), [(-2.5, 2.5, 90)] * 2
    fields = [
        ("diag, weak diffusion", False, ("diag", line, 20, 0.8, 0.05, 0.0, 0.8, 0.7)),
        ("tree, weak diffusion", False, ("tree", lattice, 20, 0.9, 0.04, 0.0, 0.5, 0.5)),
        ("diag, long memory and few data", True, ("diag", line, 30, 0.995, 0.2, 0.0, 0.02, 0.5)),
        ("tree, smooth noise and few data", True, ("tree", lattice, 25, 0.98, 0.0, 4.0, 0.1, 1.0)),
        ("chordal, smooth noise", False, ("chordal", lattice, 20, 0.9, 0.05, 1.0, 0.3, 0.7)),
        ("banded, strong diffusion", False, (Banded(3), line, 25, 0.95, 0.2, 0.0, 0.3, 0.5)),
    ]
    for name, is_hard, arguments in fields:
        yield name, is_hard, partial(field, *arguments)
    chains = [
        (
            "Ricker counts",
            False,
            partial(chain, ricker, [0.2], (2.0, 0.5), [2.0], [(-1, 5, 300)], 50),
        ),
        (
            "pendulum",
            False,
            partial(chain, pendulum, [0.06, 0.08], (0.0, 0.7), [1.0, 0.0], plane, 40, 0.2),
        ),
        (
            "logistic map with a late first observation",
            True,
            partial(
                chain, logistic_map, [0.01], (0.5, 0.15), [0.3], [(0, 1, 500)], 30, 0.03, slice(2)
            ),
        ),
        (
            "double well across a gap",
            True,
            partial(
                chain, double_well, [0.3], (1.0, 0.5), [1.0], [(-3, 3, 300)], 70, 0.3, slice(20, 50)
            ),
        ),
        (
            "growth model",
            True,
            partial(chain, growth, [10**0.5], (0.0, 2.0), [0.1], [(-40, 40, 500)], 40, 5.0),
        ),
        (
            "saturating feedback",
            False,
            partial(chain, saturating, [0.4], (0.0, 1.0), [0.5], [(-5, 5, 300)], 60, 0.5),
        ),
    ]
    yield from chains
