"""Survival times with proportional hazards. Given the shape, this is a Poisson likelihood."""

from typing import Any

import numpy as np

from epgraph.arrays import Array, Values, namespace
from epgraph.factors.counts import LogConcave
from epgraph.factors.likelihood import Landmarks
from epgraph.graph import View


class Weibull(LogConcave):
    """Times with hazard shape · time^(shape − 1) · exp(view), so a larger view is a shorter life.

    `event` is 1 where the event was seen, and 0 where `time` is only when observation stopped.
    """

    _link = "exp"
    y: Array
    exponent: Array
    """The distribution's shape; `shape` is the shape of the batch, as on every factor."""
    event: Array

    def __init__(self, view: View, time: Any, shape: Any, event: Any = 1.0) -> None:
        super().__init__(view, y=time, exponent=shape, event=event)
        self._require("y", self.y > 0, "be positive", "time")
        self._require("exponent", self.exponent > 0, "be positive", "shape")
        self._require("event", (self.event == 0) | (self.event == 1), "be 0 or 1")

    def _coefficients(self) -> tuple[Any, Any, Any, Any]:
        xp, _ = namespace(self.y, self.exponent)
        log_time = xp.log(self.y)
        return (
            self.event * (xp.log(self.exponent) - log_time),
            self.event,
            1.0,
            self.exponent * log_time,
        )

    def log_density(self, x: Values) -> Values:
        constant, event, _, offset = self._coefficients()
        return constant + event * (x + offset) - namespace(x, offset)[0].exp(x + offset)

    def draw_observations(self, x: Array, rng: np.random.Generator) -> Array:
        """Without censoring."""
        return rng.exponential(np.exp(-x)) ** (1 / self.exponent)

    def landmarks(self) -> Landmarks:
        return [(-self._coefficients()[3], 1.0)]

    def first_site(self) -> tuple[Array | float, Array]:
        return self.landmarks()[0][0], self.event
