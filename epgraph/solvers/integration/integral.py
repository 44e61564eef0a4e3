"""What every way of integrating returns, and how a few weighted nodes are chosen from it."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from epgraph.arrays import Array

FINE_POINTS = 8192  # for the parameters' own quantiles, which are then good to about 0.01 sd
_NEGLIGIBLE = 1e-6  # a node of less weight costs a whole belief, and changes no summary
_RIDGE = 1e-7  # lets moments that the nodes cannot reach go unmatched


class Integral(NamedTuple):
    """Weighted positions: `nodes`, at which the density was found, and many finer `points`."""

    method: str
    log_evidence: float
    points: Array
    weights: Array
    nodes: Array
    node_logs: Array
    """The log density there; NaN where it failed."""
    log_volumes: Array
    """Of the part of the space that each node stands for."""
    effective: float = np.inf
    """How many independent draws the answer is worth; unbounded for a rule that was verified."""

    @property
    def node_weights(self) -> Array:
        return softmax(
            np.nan_to_num(self.node_logs, nan=-np.inf, neginf=-np.inf) + self.log_volumes
        )

    def whitened(self, positions: Array) -> Array:
        mean = self.weights @ self.points
        root = np.linalg.qr(np.sqrt(self.weights)[:, None] * (self.points - mean), mode="r")
        return (positions - mean) @ np.linalg.pinv(root)

    def lost(self) -> Array:
        """Each failed node's share of the mass, if it were as high as its nearest neighbour."""
        from scipy.spatial import KDTree

        shares, failed = np.zeros(len(self.nodes)), np.isnan(self.node_logs)
        if failed.any():
            scores = self.whitened(self.nodes)
            nearest = KDTree(scores[~failed]).query(scores[failed])[1]
            logs = self.node_logs.copy()
            logs[failed] = logs[~failed][nearest]
            shares[failed] = softmax(logs + self.log_volumes)[failed]
        return shares

    def few_nodes(self, most: int) -> tuple[Array, Array]:
        """At most `most` nodes, and weights with which they have the moments of the points."""
        weights = self.node_weights
        chosen = np.flatnonzero(weights > _NEGLIGIBLE)
        weights = weights[chosen]
        if len(chosen) > most:
            # By the root of its weight, so that the tails keep some nodes.
            chances = _chances(weights**0.5 if self.method == "lattice" else weights, most)
            picks = np.unique(np.searchsorted(np.cumsum(chances), np.arange(most) + 0.5))
            chosen, weights = chosen[picks], weights[picks] / chances[picks]
        elif self.method == "lattice":
            return self.nodes[chosen], weights / weights.sum()
        nodes, size = self.nodes[chosen], self.nodes.shape[1]
        pairs = [*itertools.combinations_with_replacement(range(size), 2)]
        if len(nodes) < 2 * (size + len(pairs)):
            pairs = [(k, k) for k in range(size)]

        def moments(positions: Array) -> Array:
            z = self.whitened(positions)
            return np.column_stack([z, *(z[:, i] * z[:, j] for i, j in pairs)])

        return nodes, _tilted(weights, moments(nodes) - self.weights @ moments(self.points))


def _chances(importance: Array, count: int) -> Array:
    """In proportion to `importance`, but at most one, and summing to `count`."""
    chances = importance
    for _ in range(20):
        chances = np.minimum(chances * count / chances.sum(), 1.0)
    return chances * count / chances.sum()


def _tilted(weights: Array, gaps: Array) -> Array:
    """The weights nearest to these, in relative entropy, under which `gaps` average to zero."""
    logs, tilt = np.log(weights), np.zeros(gaps.shape[1])

    def dual(tilt: Array) -> float:
        return float(logsumexp(logs + gaps @ tilt)) + _RIDGE * float(tilt @ tilt) / 2

    for _ in range(30):
        weights = softmax(logs + gaps @ tilt)
        mean = weights @ gaps
        cov = (gaps.T * weights) @ gaps - np.outer(mean, mean) + _RIDGE * np.eye(len(tilt))
        step = -np.linalg.solve(cov, mean + _RIDGE * tilt)
        if step @ cov @ step < 1e-10:
            break
        now = dual(tilt)
        tilt = next((t for t in (tilt + step / 2**k for k in range(30)) if dual(t) < now), tilt)
    return softmax(logs + gaps @ tilt)
