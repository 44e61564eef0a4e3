"""Stochastic differential equations."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.factors.noise import Noise
from epgraph.factors.state_function import state_function
from epgraph.graph import Factor
from epgraph.graph.process import Process


class ProcessFactor(Factor):
    """A factor on the path of a process, not on its values at some times."""

    process: Process

    @property
    def variables(self) -> tuple[Process, ...]:
        return (self.process,)


class ProcessLaw(ProcessFactor):
    """The law of a process: dx = drift dt + noise of covariance `assemble(noise)` dt."""

    events: Sequence[Any] = ()
    """Each has a `time`, at which x becomes `matrix` x + `offset`."""
    counts = False
    """Whether the state and the entries of `noise` are amounts that cannot be negative."""
    equations: Any = None
    """A solver of its own for dx = drift dt, as a network has."""

    def __init__(self, x: Process, breaks: Any = ()) -> None:
        if not isinstance(x, Process):
            raise ModelError(
                f"{type(self).__name__} takes a whole process, from graph.process(...), not {x!r}"
            )
        self.process = x
        self.components = tuple(f"{x.name}[{i}]" for i in range(x.dim))
        """The name of each component, for messages."""
        self.breaks = x.clock(breaks).reshape(-1) if np.size(breaks) else np.zeros(0)

    def as_process_law(self) -> Self:
        return self

    def drift(self, t: Any, x: Any) -> Any:
        raise NotImplementedError

    def noise(self, t: Any, x: Any) -> Any:
        """A vector in which the covariance is linear."""
        raise NotImplementedError

    def assemble(self, noise: Any) -> Any:
        raise NotImplementedError

    @property
    def initial(self) -> Array:
        """The state at t0 if the graph has no prior on it; NaN where that is unknown."""
        return np.full(self.process.dim, np.nan)

    def why_no_noise(self, has_prior: bool) -> str | None:
        """Why its noise means nothing, if so. `has_prior` says whether `initial` is overridden."""
        return None


class Diffusion(ProcessLaw):
    """dx = drift(t, x) dt + noise of covariance(t, x) dt, in Itô's sense.

    Both functions are written with `jax.numpy`, and return shapes (dim,) and (dim, dim). The
    covariance may be singular, and may be a constant: a number, a diagonal or a matrix. The prior
    on `x.at(t0)` is a factor of its own. The solver stops at the times in `breaks`, as well as at
    the switches and bumps that it finds itself.
    """

    def __init__(self, x: Process, drift: Any, covariance: Any, *, breaks: Any = ()) -> None:
        super().__init__(x, breaks)
        self._drift = state_function(drift, f"{self.label}: drift", x.dim, (x.dim,))
        what = f"{self.label}: covariance"
        if callable(covariance):
            self._covariance = state_function(covariance, what, x.dim, (x.dim, x.dim))
        else:
            given = Noise(what, x.dim, cov=covariance).given
            self._covariance = partial(_constant, np.diag(given) if given.ndim == 1 else given)

    def drift(self, t: Any, x: Any) -> Any:
        return self._drift(t, x)

    def noise(self, t: Any, x: Any) -> Any:
        return self._covariance(t, x).reshape(-1)

    def assemble(self, noise: Any) -> Any:
        return noise.reshape(self.process.dim, self.process.dim)


def _constant(value: Array, t: Any, x: Any) -> Array:
    return value
