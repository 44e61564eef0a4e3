"""Nonlinear transitions between the rows of a variable, with Gaussian noise."""

from typing import Any

import numpy as np

from epgraph.factors.likelihood import require_views
from epgraph.factors.noise import Noise
from epgraph.factors.transition import Transition, as_rows
from epgraph.factors.unknown_noise import traced_log_density, value_of
from epgraph.graph import Expression, Factor, View
from epgraph.graph.deferred import Call
from epgraph.graph.unknown import Assignment, given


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

    @classmethod
    def _traced_log_density(cls, call: Call, values: Assignment) -> Any:
        import jax

        if cls is not NonlinearDynamics:
            return None
        x, f = value_of(call, "x", values), call.arguments["f"]
        x = x.reshape(len(x), -1)
        if isinstance(f, Expression):
            f = f.function(*given(f.operands, values))
        residual = x[1:] - jax.vmap(f)(np.arange(len(x) - 1), x[:-1]).reshape(x[1:].shape)
        return traced_log_density(residual, call, values, "noise_cov", "")

    def as_transition(self) -> Transition:
        return self._transition

    def log_density(self, *values: Any) -> Any:
        return self._transition.log_density(*values)
