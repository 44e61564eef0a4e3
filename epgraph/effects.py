"""The latent effects of applied regression. Each declares a variable, and adds its prior.

Every `sd`, `correlation` and `mixing` may be a number, a variable or an expression. An intrinsic
effect has no level of its own, so it is made to sum to zero, and the model needs an intercept.
"""

from typing import Any, cast

import networkx
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from epgraph.arrays import Array, Matrix, require, require_count
from epgraph.errors import DataError, ModelError
from epgraph.factors import GMRF, LinearDynamics, Normal
from epgraph.graph import FactorGraph, Unknown, Variable, View

__all__ = ["ar1", "besag", "bym2", "grouped", "random_walk"]

_CENTRING = 1e-3  # of `sd`: how far an average may be from zero. Less would cost digits.


def grouped(graph: FactorGraph, name: str, groups: Any, sd: Any, mean: Any = 0.0) -> View:
    """An independent N(mean, sd²) effect for each distinct label in `groups`.

    Returns each row's effect. The variable has the labels in sorted order, for `post[name, label]`.
    """
    codes, labels = pd.factorize(pd.Series(groups), sort=True)
    if (codes < 0).any():
        raise DataError(
            f"the groups of '{name}' must all be given, but row {codes.argmin()} is not"
        )
    effect = graph.variable(name, len(labels), labels=labels.tolist())
    graph.add(Normal(effect, mean, sd=sd))
    return effect[codes]


def random_walk(
    graph: FactorGraph,
    name: str,
    size: int,
    sd: Any,
    order: int = 1,
    *,
    cyclic: bool = False,
    centred: bool = True,
) -> Variable:
    """`size` values whose differences of this `order`, 1 or 2, are independent N(0, sd²).

    A `cyclic` walk's last value neighbours its first. Unless it is `centred`, its level is free.
    """
    if order not in (1, 2):
        raise ModelError(f"the order of the random walk '{name}' must be 1 or 2, not {order!r}")
    x = graph.variable(name, require_count(size, f"the size of '{name}'", order + 1 + cyclic))
    if cyclic:
        step = sp.eye_array(size, k=1) + sp.eye_array(size, k=1 - size) - sp.eye_array(size)
        differences = step if order == 1 else step @ step
        graph.add(GMRF(x, sp.csr_array(differences.T @ differences) / sd**2, rank=size - 1))
    else:
        graph.add(Normal(cast(View, np.diff(x, order)), 0.0, sd=sd))
    if centred:
        graph.add(Normal(x.mean(), 0.0, sd=_CENTRING * sd))
    return x


def ar1(graph: FactorGraph, name: str, size: int, correlation: Any, sd: Any) -> Variable:
    """A stationary autoregression of this marginal `sd`, and neighbours of this `correlation`."""
    _require_within(correlation, -1, 1, f"the correlation of '{name}'")
    x = graph.variable(name, size)
    graph.add(Normal(x[0], 0.0, sd=sd))
    graph.add(LinearDynamics(x, correlation, noise_cov=sd**2 * (1 - correlation**2)))
    return x


def besag(
    graph: FactorGraph, name: str, neighbours: networkx.Graph, sd: Any, *, scaled: bool = False
) -> Variable:
    """An effect for each node, whose differences along the edges have this `sd` (Besag, 1974).

    It sums to zero on each connected part, and a node with no neighbours is N(0, sd²). If `scaled`,
    `sd` is instead the geometric mean of the nodes' own sds, on each part (Sørbye and Rue, 2014;
    Freni-Sterrantino, Ventrucci and Rue, 2018). The nodes are the variable's labels.
    """
    if not isinstance(neighbours, networkx.Graph) or neighbours.is_directed() or not neighbours:
        raise ModelError(
            f"'{name}' needs an undirected networkx graph, with a node for each region"
        )
    edges = sp.triu(networkx.to_scipy_sparse_array(neighbours, weight=None, dtype=float), 1).sign()
    edges = sp.csr_array(edges + edges.T)
    degrees, parts = edges.sum(axis=1), connected_components(edges)[1]
    structure = sp.csr_array(sp.diags_array(np.maximum(degrees, 1.0)) - edges)
    sizes = np.bincount(parts)
    averages = sp.csr_array((1 / sizes[parts], (parts, np.arange(len(parts)))))[
        np.flatnonzero(sizes > 1)
    ]
    if scaled:
        logs = np.bincount(parts, np.log(_variances(structure, averages))) / sizes
        structure = sp.csr_array(sp.diags_array(np.exp(logs)[parts]) @ structure)
    x = graph.variable(name, len(parts), labels=list(neighbours))
    _add_intrinsic(x, structure, averages, sd)
    return x


def bym2(
    graph: FactorGraph, name: str, neighbours: networkx.Graph, sd: Any, mixing: Any
) -> Variable:
    """An effect of this `sd` on each node, which owes the share `mixing` of its variance to space.

    The rest is independent (Riebler, Sørbye, Simpson and Rue, 2016). The spatial part is the
    variable `name + "_spatial"`: a scaled `besag` of sd 1.
    """
    _require_within(mixing, 0, 1, f"the mixing of '{name}'")
    spatial = besag(graph, f"{name}_spatial", neighbours, 1.0, scaled=True)
    x = graph.variable(name, len(spatial), labels=spatial.labels)
    graph.add(Normal(x, sd * np.sqrt(mixing) * spatial, sd=sd * np.sqrt(1 - mixing)))
    return x


def _add_intrinsic(x: Variable, structure: Matrix, averages: Matrix, sd: Any) -> None:
    x.graph.add(GMRF(x, structure / sd**2, rank=len(x) - averages.shape[0]))
    if averages.shape[0]:
        x.graph.add(Normal(averages @ x, 0.0, sd=_CENTRING * sd))


def _variances(structure: Matrix, averages: Matrix) -> Array:
    """Of the field with this precision, given that these averages are zero."""
    from epgraph.solvers.inference import infer

    alone = FactorGraph()
    x = alone.variable("x", structure.shape[0])
    _add_intrinsic(x, structure, averages, 1.0)
    return infer(alone)[x].var


def _require_within(value: Any, low: float, high: float, what: str) -> None:
    if not isinstance(value, Unknown):
        require(
            (low < value) & (value < high),
            np.asarray(value, float),
            f"{what} must be between {low} and {high}",
        )
