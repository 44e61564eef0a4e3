"""Messages to the entries of a positive or bounded variable, in whatever family it has.

Terms give their log density at a few points under the marginal. The message is its regression on
the family's statistics, which is exact for a conjugate term, and otherwise a natural-gradient step
(Knowles and Minka, 2011; Salimans and Knowles, 2013).
"""

from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.wrappers.variational.channels import Channel, Point
from epgraph.families import Parameters, ScalarFamily
from epgraph.graph import Variable
from epgraph.numerics.transforms import constrained

NODES, WEIGHTS = (part[:, None] for part in np.polynomial.hermite_e.hermegauss(5))
WEIGHTS = WEIGHTS / WEIGHTS.sum()
_WIDEST = _LONGEST_STEP = 1.0  # on the log or logit scale, where a term is roughly a parabola
_SILENT = 1e-3  # nats, over all of the points
_CONJUGATE = 1e-9  # of a term's spread over the points: a smaller residual is rounding


class ScalarChannel(Channel):
    """`points` and `weights` are a rule for each entry's marginal, shaped (5, entries)."""

    family: ScalarFamily
    marginal: Parameters

    def __init__(self, variable: Variable) -> None:
        self.variables, self.count = (variable,), variable.size

    def clear(self) -> None:
        self.logs = np.zeros((len(NODES), self.count))

    def add(self, nodes: Array, logs: Array) -> None:
        self.logs += [np.bincount(nodes, row, self.count) for row in logs]

    def take(self, message: Parameters) -> None:
        self.message = message

    def read(self, natural: Parameters) -> None:
        family, self.marginal = self.family, natural
        centre, spread = family.bulk(natural)
        self._spread = np.minimum(spread, _WIDEST)
        self.points, self._log_jacobian = constrained(centre + self._spread * NODES, family.domain)
        self._moments, statistics = family.to_mean(natural), family.statistics(self.points)
        # Orthonormal statistics, by Gram and Schmidt: a narrow marginal makes them nearly parallel.
        self._basis: list[Array] = []
        self._to_statistics = np.zeros((len(statistics),) * 2 + (self.count,))
        self.weights = WEIGHTS + 0 * centre
        means = np.array([_average(own) for own in statistics])
        for k, own in enumerate(statistics):
            own, self._to_statistics[k, k] = own - means[k], 1.0
            for j, earlier in enumerate(self._basis):
                along = _average(own * earlier)
                own = own - along * earlier
                self._to_statistics[k] -= along * self._to_statistics[j]
            length = np.sqrt(_average(own**2))
            self._basis.append(own / length)
            self._to_statistics[k] /= length
            # The weights are bent until the rule is exact for the statistics themselves.
            missed = (self._to_statistics[k] * (self._moments.parts - means)).sum(axis=0)
            self.weights = self.weights + missed * WEIGHTS * self._basis[k]

    def expected(self, values: Array, nodes: Array | slice = slice(None)) -> Array:
        """Of a function of some entries, from its values at their points."""
        return (self.weights[:, nodes] * values).sum(axis=0)

    def proposed(self) -> Parameters:
        logs = self.logs - _average(self.logs)
        residual = logs - sum(_average(logs * own) * own for own in self._basis)
        is_conjugate = _average(residual**2) <= _CONJUGATE**2 * _average(logs**2)
        # Far from the optimum, added curvature keeps Newton's step within reach of the points.
        cavity = self.family.log_kernel(self.marginal - self.message, self.points)
        whole = logs + cavity + self._log_jacobian
        gradient = _average(NODES * whole) / self._spread
        curvature = _average((1 - NODES**2) * whole) / self._spread**2
        added = np.where(
            is_conjugate, 0.0, np.maximum(abs(gradient) / _LONGEST_STEP - curvature, 0)
        )
        logs = logs - 0.5 * added * (self._spread * NODES) ** 2
        along = np.array([_average(logs * own) for own in self._basis])
        return Parameters(*np.einsum("kn,kjn->jn", along, self._to_statistics))

    def rough(self) -> Parameters:
        return self.proposed().where(np.ptp(self.logs, axis=0) > _SILENT, self.message)

    def bound(self) -> float:
        return -float(np.vdot(self.message.parts, self._moments.parts))

    def shifts(self, before: Parameters) -> Array:
        (centre, spread), was = self.family.bulk(self.marginal), self.family.bulk(before)[0]
        return ((centre - was) / spread)[:, None]

    def widenings(self, before: Any) -> Array:
        return np.log(self.family.bulk(self.marginal)[1] / self.family.bulk(before)[1])

    def pin(self, point: Point) -> None:
        values = point[self.variables[0].name].ravel()
        self.weights = np.where(np.isnan(values), self.weights, WEIGHTS)
        self.points = np.where(np.isnan(values), self.points, values)
        self.marginal = self.marginal.copy()


def _average(values: Array) -> Array:
    return (WEIGHTS * values).sum(axis=0)
