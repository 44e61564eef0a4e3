"""Constraints and observations that act over a stretch of time."""

from typing import Any, Self

from epgraph.arrays import require_count
from epgraph.errors import ModelError
from epgraph.factors.diffusion import ProcessFactor
from epgraph.factors.state_function import state_function
from epgraph.graph.process import Process, Stretch


class PathLoss(ProcessFactor):
    """exp(−∫ loss(t, x(t)) dt) over `x.during(a, b)`, or over the whole of a process.

    `loss` is written with `jax.numpy` and returns a number. Its site is a piecewise polynomial
    in time, of at least `pieces` pieces; a warning says when that is too few.
    """

    def __init__(self, stretch: Stretch | Process, loss: Any, *, pieces: int = 16) -> None:
        if isinstance(stretch, Process):
            stretch = stretch.during(stretch.t0, stretch.t1)
        if not isinstance(stretch, Stretch):
            raise ModelError(f"PathLoss takes a stretch, such as x.during(a, b), not {stretch!r}")
        self.process, self.start, self.end = stretch.process, stretch.start, stretch.end
        self.loss = state_function(loss, f"{self.label}: loss", self.process.dim, ())
        self.pieces = require_count(pieces, f"{self.label}: pieces")

    def as_path_loss(self) -> Self:
        return self
