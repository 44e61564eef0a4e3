"""Nonlinear transitions between the rows of a variable, with Gaussian noise."""

from typing import Any

from epgraph.factors.likelihood import require_views
from epgraph.factors.noise import Noise
from epgraph.factors.transition import Transition, as_rows
from epgraph.graph import Factor, View


class NonlinearDynamics(Factor):
    """x[t+1] = f(t, x[t]) + noise, for `x` of shape (T, n) and t = 0, 1, ...

    `f` is written with `jax.numpy`. `noise_cov` is a number, a diagonal or a matrix, and may be
    singular. The prior on `x[0]` is a factor of its own.
    """

    def __init__(self, x: View, f: Any, noise_cov: Any) -> None:
        require_views(self, (x,))
        self.views = (x,)
        self.x = as_rows(self, x)
        self.steps, self.dim = self.x.shape
        self.noise = Noise(f"{self.label}: noise_cov", self.dim, cov=noise_cov)
        self._transition = Transition(self, self.x, self.noise, f=f)
        self.f = self._transition.f

    def as_transition(self) -> Transition:
        return self._transition

    def log_density(self, *values: Any) -> Any:
        return self._transition.log_density(*values)
