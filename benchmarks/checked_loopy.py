"""Loopy graphs with exact answers, on which the warnings of belief propagation are judged.

Every truth is from dense algebra or enumeration, and shares no code with the library. A case is
hard if its loops were meant to be strong, or its particles few.
"""

from functools import partial

import numpy as np

import epgraph as ep
from epgraph.factors import Normal, Table
from epgraph.solvers import EP, EPBP, MeshBP

DIAGONAL = EP(messages="diag", max_sweeps=500)


def grid(rows, columns):
    at = np.arange(rows * columns).reshape(rows, columns)
    across = np.c_[at[:, :-1].ravel(), at[:, 1:].ravel()]
    return np.r_[across, np.c_[at[:-1].ravel(), at[1:].ravel()]]


def complete(size):
    return np.transpose(np.triu_indices(size, 1))


def binary_tree(size):
    return np.c_[(np.arange(1, size) - 1) // 2, np.arange(1, size)]


def gaussian_truth(precision, shift):
    cov = np.linalg.inv(precision)
    return {"x": (cov @ shift, np.sqrt(np.diag(cov)))}


def gaussian_field(edges, edge_sd, solver, seed=0):
    size = edges.max() + 1
    y = np.random.default_rng(seed).normal(size=size)
    g = ep.FactorGraph()
    x = g.variable("x", size)
    g.add(Normal(x, y, sd=1.0))
    g.add(Normal(x[edges[:, 0]] - x[edges[:, 1]], 0.0, sd=edge_sd))
    steps = (np.eye(size)[edges[:, 0]] - np.eye(size)[edges[:, 1]]) / edge_sd
    return g, solver, gaussian_truth(np.eye(size) + steps.T @ steps, y)


def regression(rows, columns, correlation, seed=0):
    """Neighbouring columns have this correlation."""
    rng, lags = np.random.default_rng(seed), np.arange(columns)
    root = np.linalg.cholesky(correlation ** abs(lags - lags[:, None]))
    X = rng.normal(size=(rows, columns)) @ root.T
    y = X @ rng.normal(size=columns) + rng.normal(size=rows)
    g = ep.FactorGraph()
    x = g.variable("x", columns)
    g.add(Normal(x, 0.0, sd=2.0))
    g.add(Normal(X @ x, y, sd=1.0))
    return g, DIAGONAL, gaussian_truth(np.eye(columns) / 4 + X.T @ X, X.T @ y)


def potts(edges, states, coupling, field, spread=0.0, seed=0):
    """Equal neighbours gain `coupling` ± `spread`, and each state of a node 0 ± `field`."""
    rng, size = np.random.default_rng(seed), edges.max() + 1
    own = rng.normal(0, field, (size, states))
    tables = rng.normal(coupling, spread, (len(edges), 1, 1)) * np.eye(states)
    g = ep.FactorGraph()
    x = g.variable("x", size, domain=states)
    g.add(Table(own, x))
    g.add(Table(tables, x[edges[:, 0]], x[edges[:, 1]]))
    every = np.indices((states,) * size, dtype=np.int8).reshape(size, -1)
    log_p = sum(values[at] for values, at in zip(own, every, strict=True))
    log_p += sum(table[every[s], every[t]] for table, (s, t) in zip(tables, edges, strict=True))
    p = np.exp(log_p - log_p.max())
    mean = every @ p / p.sum()
    return g, EP(), {"x": (mean, np.sqrt((every - mean[:, None]) ** 2 @ p / p.sum()))}


def cases():
    """Each case's name; whether it is hard; and a function for its graph, solver and truth."""
    mesh, field = MeshBP(np.linspace(-4, 4, 80), sweeps=100), gaussian_field
    for name, is_hard, *build in [
        ("stiff Gaussian grid, diag", True, field, grid(10, 10), 0.2, DIAGONAL),
        ("stiff Gaussian clique, diag", True, field, complete(6), 0.3, DIAGONAL, 1),
        ("loose Gaussian grid, diag", False, field, grid(10, 10), 1.0, DIAGONAL, 2),
        ("stiff Gaussian tree, diag", False, field, binary_tree(63), 0.1, DIAGONAL, 3),
        ("regression on independent columns, diag", False, regression, 200, 5, 0.0, 4),
        ("regression on correlated columns, diag", True, regression, 100, 4, 0.8, 5),
        ("regression on nearly equal columns, diag", True, regression, 60, 3, 0.9, 6),
        ("regression on mildly correlated columns, diag", False, regression, 150, 8, 0.3, 7),
        ("cold Ising grid", True, potts, grid(4, 4), 2, 1.6, 0.15, 0.0, 8),
        ("cold Potts grid", True, potts, grid(3, 3), 3, 2.0, 0.2, 0.0, 9),
        ("warm Potts grid", False, potts, grid(3, 3), 3, 0.5, 0.5, 0.0, 10),
        ("warm spin glass", False, potts, grid(4, 4), 2, 0.0, 0.5, 0.8, 11),
        ("stiff Gaussian grid, EPBP", True, field, grid(6, 6), 0.15, EPBP(100), 12),
        ("loose Gaussian grid, EPBP", False, field, grid(5, 5), 0.8, EPBP(100), 13),
        ("Gaussian tree, EPBP", False, field, binary_tree(15), 0.3, EPBP(100), 14),
        ("stiff Gaussian ladder, EPBP", True, field, grid(2, 6), 0.12, EPBP(100), 15),
        ("loose Gaussian grid, MeshBP", False, field, grid(4, 4), 0.7, mesh, 16),
        ("cold Ising tree", False, potts, binary_tree(15), 2, 2.5, 0.3, 0.0, 17),
    ]:
        yield name, is_hard, partial(*build)
