"""The values of the parameters that the states are fitted with, and how they move."""

from typing import Any, NamedTuple, Self

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.wrappers.coefficients.momentum import Momentum
from epgraph.backbones.wrappers.coefficients.regression import Regression, Weights


class Estimate(NamedTuple):
    """With the momentum that led to it, and the number of rounds before it."""

    weights: Weights
    precisions: Array
    momentum: Momentum | None = None
    rounds: int = 0

    @property
    def point(self) -> Array:
        return np.concatenate([self.weights.mean, np.log(self.precisions)])

    def toward(
        self, update: "Estimate", regression: Regression, shapes: Array
    ) -> tuple["Estimate", float]:
        """The estimate to try next, and how far the plain `update` is from this one, in sds.

        `shapes` are those of the precisions' Gamma posteriors.
        """
        before, sds = (np.sqrt(e.weights.covariance[regression.own_pairs]) for e in (self, update))
        scale = np.concatenate([sds, shapes**-0.5])
        if not (np.isfinite(update.point).all() and (scale > 0).all()):
            raise FloatingPointError
        gaps = np.concatenate([(update.point - self.point) / scale, before / sds - 1])
        groups = np.concatenate([regression.rows, regression.n + np.arange(len(shapes))])
        momentum = self.momentum or Momentum.at_rest(update.point)
        point, momentum = momentum.after(self.point, update.point, scale, groups)
        weights = Weights(point[: len(sds)], update.weights.covariance)
        ahead = Estimate(weights, np.exp(point[len(sds) :]), momentum, self.rounds + 1)
        return ahead, float(np.abs(gaps).max(initial=0.0))

    def to_arrays(self) -> dict[str, Any]:
        momentum = self.momentum and tuple(self.momentum)
        return self._asdict() | {"weights": tuple(self.weights), "momentum": momentum}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> Self:
        momentum = arrays["momentum"] and Momentum(*arrays["momentum"])
        return cls(Weights(*arrays["weights"]), arrays["precisions"], momentum, arrays["rounds"])
