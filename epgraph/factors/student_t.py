"""Observations with heavy tails. Not log-concave, so an outlier's site is negative."""

from typing import Any

import numpy as np

from epgraph.arrays import Array, Values, namespace
from epgraph.factors.forms import Energy
from epgraph.factors.likelihood import Landmarks, Likelihood
from epgraph.graph import Unknown, View


class StudentT(Likelihood):
    """(y − view) / scale follows Student's t with `df` degrees of freedom. `y` may be a view."""

    y: Array
    df: Array
    scale: Array

    def __init__(self, view: View, y: Any, df: Any, scale: Any) -> None:
        if isinstance(y, Unknown):
            view, y = view - y, 0.0
        super().__init__(view, y=y, df=df, scale=scale)
        self._require("df", self.df > 0, "be positive")
        self._require("scale", self.scale > 0, "be positive")

    def log_density(self, x: Values) -> Values:
        xp, special = namespace(x, self.y, self.df, self.scale)
        constant = -special.betaln(self.df / 2, 0.5) - xp.log(self.scale * xp.sqrt(self.df))
        return constant - (self.df + 1) / 2 * xp.log1p(((x - self.y) / self.scale) ** 2 / self.df)

    def draw_observations(self, x: Array, rng: np.random.Generator) -> Array:
        return x + self.scale * rng.standard_t(self.df, x.shape)

    def as_energy(self) -> Energy:
        residual = (self.view - self.y) / (self.scale * self.df**0.5)
        return Energy("student", residual, (self.df + 1) / 2)

    def landmarks(self) -> Landmarks:
        return [(self.y, self.scale)]
