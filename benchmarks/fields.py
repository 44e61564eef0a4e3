"""The fields of Lienart, Teh and Doucet (2015), and ways to judge beliefs on them."""

import jax.numpy as jnp
import numpy as np

import epgraph as ep
from epgraph.factors import Potential
from epgraph.solvers import MeshBP

MESH = np.linspace(-5, 15, 200)
WIDE = np.linspace(-20, 20, 500)
TREE = np.array([[0, 1], [0, 2], [1, 3], [1, 4], [1, 5], [2, 6], [2, 7]])


def mixture(share, location, scale):
    """A Normal and a Gumbel, at the observation less the state."""

    def node(x, y):
        z = (y - x - location) / scale
        normal = np.log(share) - 0.5 * (y - x + 2) ** 2 - 0.5 * np.log(2 * np.pi)
        return jnp.logaddexp(normal, np.log((1 - share) / scale) - z - jnp.exp(-z))

    return node


def laplace(a, b):
    return -jnp.abs(a - b) / 2 - np.log(4)


def cauchy(a, b):
    return -jnp.log1p((a - b) ** 2) - np.log(np.pi)


def field(edges, y, node, edge):
    g = ep.FactorGraph()
    x = g.variable("x", len(y))
    g.add(Potential(node, x, data=(y,)))
    g.add(Potential(edge, x[edges[:, 0]], x[edges[:, 1]]))
    return g


def published_grid(data):
    """The 5 × 5 grid, and its published beliefs as densities over (mesh, node)."""
    y, edges, beliefs = (
        np.loadtxt(data / "epbp" / f"grid5x5_{name}.csv", delimiter=",", skiprows=1)
        for name in ("observations", "edges", "beliefs")
    )
    g = field(edges.astype(int), y[:, 1], mixture(0.6, 2, 1.3), laplace)
    return g, beliefs[:, 1:] / (MESH[1] - MESH[0])


def cauchy_tree(seed=0):
    y = np.random.default_rng(seed).normal(0, 1.5, 8)
    return field(TREE, y, mixture(0.7, 1, 1.5), cauchy)


def far_modes():
    """Modes 60 sds apart. Most nodes lean to the left one; the last wins the right one back."""

    def node(x, bias):
        return jnp.logaddexp(-2 * (x + 15) ** 2 + bias, -2 * (x - 15) ** 2)

    return field(TREE, np.array([1.0, 1, 1, 1, 1, 1, 1, -7.5]), node, cauchy)


def densities(g, mesh):
    """The reference beliefs, over (mesh, node)."""
    return ep.infer(g, MeshBP(mesh))["x"].pdf(mesh[:, None])


def l1(posterior, densities, mesh=MESH):
    """The mean over nodes of ∫ |belief − density|."""
    gaps = np.abs(posterior["x"].pdf(mesh[:, None]) - densities)
    return float(np.trapezoid(gaps, mesh, axis=0).mean())
