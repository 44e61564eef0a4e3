"""The tilted density of a site, as a corrected marginal and as a check on EP:

    p(x) = cavity(x) factor(x) / Z.

At a fixed point it has the Gaussian's mean and variance, but it keeps the factor's skew, edges and
modes (Opper, Paquet and Winther, 2009; Cseke and Heskes, 2011). Where it is far from the Gaussian,
so is the posterior.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from epgraph.arrays import LOG_2PI, Array, as_float
from epgraph.compiling.kernels import chunks
from epgraph.errors import ModelError
from epgraph.factors.likelihood import Likelihood
from epgraph.limits import require_memory
from epgraph.numerics.quadrature import node_moments, tilted_nodes
from epgraph.posterior.beliefs.tabulated import TabulatedMarginal
from epgraph.posterior.marginal import Marginal

# In sds from the mean: a spacing of 0.01 at the centre, which widens to reach 15 in the tails.
_GRID = 3 * np.sinh(np.linspace(-2.3, 2.3, 1201))
_ENTRIES_AT_ONCE = 1024  # bounds the memory of the quadrature's nodes


def shape_of_tilted(batch: Likelihood, mean: Array, var: Array) -> Array:
    """log Z, mean, variance, skewness, and distance from the Gaussian, for a flat batch.

    The distance is the total variation between the tilted density and the Gaussian of its moments.
    """
    out, sd = np.empty((5, len(mean))), np.sqrt(var)
    for rows in chunks(len(mean), _ENTRIES_AT_ONCE):
        log_factor, marks, scales = batch.take(rows).standardised(mean[rows], sd[rows])
        nodes = tilted_nodes(log_factor, marks, scales)
        log_z, centre, variance = node_moments(nodes)
        which = nodes.problem
        weight = nodes.weight / np.bincount(which, nodes.weight)[which]
        z = (nodes.t - centre[which]) / np.sqrt(variance[which])
        log_p = log_factor(nodes.t, which) - 0.5 * nodes.t**2 - log_z[which]
        log_q = -0.5 * (z**2 + np.log(variance[which]))
        overlap = np.bincount(which, weight * np.exp(np.minimum(log_q - log_p, 0.0)))
        skewness = np.bincount(which, weight * z**3)
        out[:, rows] = (
            log_z,
            mean[rows] + sd[rows] * centre,
            var[rows] * variance,
            skewness,
            1 - overlap,
        )
    return out


class TiltedMarginal(Marginal):
    """Each entry's cavity × factor. An entry that is not observed keeps its Gaussian."""

    def __init__(self, factor: Likelihood, mean: Array, var: Array) -> None:
        self._shape, self._batch = factor.shape, factor.merged([factor])
        self._cavity = mean, var
        self._summary = np.zeros((5, factor.count))
        self._summary[1:3] = mean.reshape(-1), var.reshape(-1)
        seen = self._batch.entry
        self._summary[:, seen] = shape_of_tilted(self._batch, *self._summary[1:3, seen])

    def _row(self, row: int) -> Any:
        return self._summary[row].reshape(self._shape)[()]

    @property
    def mean(self) -> Any:
        return self._row(1)

    @property
    def var(self) -> Any:
        return self._row(2)

    @property
    def skewness(self) -> Any:
        """The third standardised moment of each entry."""
        return self._row(3)

    @property
    def distance(self) -> Any:
        """Each entry's total variation distance from the Gaussian of its moments, from 0 to 1."""
        return self._row(4)

    @property
    def cov(self) -> Array:
        raise ModelError("a corrected marginal is entry by entry: ask the posterior for .cov")

    def pdf(self, x: ArrayLike) -> Any:
        (mean, var), x = self._cavity, as_float(x, "x", inf=True)
        log_p = np.array(-0.5 * ((x - mean) ** 2 / var + np.log(var) + LOG_2PI) - self._row(0))
        member = np.full(int(np.prod(self._shape)), -1)
        member[self._batch.entry] = np.arange(self._batch.count)
        x, member = np.broadcast_arrays(x, member.reshape(self._shape))
        seen = (member >= 0) & (log_p > -np.inf)
        if seen.any():
            log_p[seen] += self._batch.take(member[seen]).evaluate(x[seen])
        return np.exp(log_p)[()]

    @cached_property
    def _table(self) -> TabulatedMarginal:
        require_memory(60.0 * len(_GRID) * self._summary.shape[1], "these quantiles", "use fewer")
        points = self.mean + self.sd * _GRID.reshape(-1, *(1,) * len(self._shape))
        return TabulatedMarginal(np.moveaxis(points, 0, -1), np.moveaxis(self.pdf(points), 0, -1))

    def quantile(self, q: ArrayLike) -> Any:
        return self._table.quantile(q)
