"""Nonlinear transitions between the rows of a variable, with Gaussian noise."""

from typing import Any

import numpy as np

from epgraph.arrays import namespace
from epgraph.compiling.tracing import float64
from epgraph.errors import ModelError
from epgraph.factors.likelihood import require_views
from epgraph.factors.noise import Noise
from epgraph.factors.state_function import state_function
from epgraph.graph import Factor, View


class NonlinearDynamics(Factor):
    """x[t+1] = f(t, x[t]) + noise, for `x` of shape (T, n) and t = 0, 1, ...

    `f` is written with `jax.numpy`. `noise_cov` is a number, a diagonal or a matrix, and may be
    singular. The prior on `x[0]` is a factor of its own.
    """

    def __init__(self, x: View, f: Any, noise_cov: Any) -> None:
        require_views(self, (x,))
        self.views = (x,)
        if x.ndim not in (1, 2):
            raise ModelError(f"{self.label}: x must have shape (T, n), not {x.shape}")
        self.x = x.reshape(len(x), -1)
        self.steps, self.dim = self.x.shape
        self.f = state_function(f, f"{self.label}: f", self.dim, (self.dim,), time=0)
        self.noise = Noise(f"{self.label}: noise_cov", self.dim, cov=noise_cov)

    def log_density(self, x: Any) -> Any:  # type: ignore[override]
        import jax

        xp, _ = namespace(x)
        x = x.reshape(self.steps, self.dim)
        with float64():
            predicted = xp.asarray(jax.vmap(self.f)(np.arange(self.steps - 1), x[:-1]))
        return self.noise.log_density(x[1:] - predicted)
