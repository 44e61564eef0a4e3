"""What every way of integrating returns, and how a few weighted nodes are chosen from it."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from epgraph.arrays import Array
from epgraph.numerics.thinning import matching_moments, thinned

FINE_POINTS = 8192  # for the parameters' own quantiles, which are then good to about 0.01 sd
_SPOILT = 0.05
_NEGLIGIBLE = 1e-6  # a node of less weight costs a whole belief, and changes no summary


def failures_as_zero(logs: Array) -> Array:
    """Log densities, with −inf for the NaN of a point that failed."""
    return np.where(np.isnan(logs), -np.inf, logs)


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
        return softmax(failures_as_zero(self.node_logs) + self.log_volumes)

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

    def is_spoilt(self) -> bool:
        """Whether so much is lost to failures that more points would be wasted."""
        return bool(self.lost().sum() > _SPOILT)

    def few_nodes(self, most: int) -> tuple[Array, Array, bool]:
        """At most `most` nodes; their weights; and whether they are a whole quadrature rule."""
        weights = self.node_weights
        nodes, weights = self.nodes[weights > _NEGLIGIBLE], weights[weights > _NEGLIGIBLE]
        if len(nodes) <= most and self.method == "lattice":
            return nodes, weights / weights.sum(), True
        scores, fine = self.whitened(nodes), (self.whitened(self.points), self.weights)
        if len(nodes) <= most:
            return nodes, matching_moments(scores, weights, *fine), False
        rows, weights = thinned(scores, weights, most, *fine)
        return nodes[rows], weights, False
