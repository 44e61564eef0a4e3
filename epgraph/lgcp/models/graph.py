"""The factor graph of a point process, which remembers the events and space it was built from."""

import numpy as np
from numpy.typing import ArrayLike

from epgraph.errors import ModelError
from epgraph.factors import Normal, Poisson
from epgraph.graph import FactorGraph, Variable, View
from epgraph.lgcp.models.covariates import Design, Effects
from epgraph.lgcp.models.events import Binned

VAGUE_SD = 10.0  # of the log intensity: flat beside any data, yet proper, so the evidence exists


class PointProcess(FactorGraph):
    """A `FactorGraph` made by `spatial` or `dynamic`. Add factors of your own to it freely.

    Attributes:
        log_intensity: the view of the log intensity at the nodes, shape (n,) or (T, n).
        likelihood: the Poisson factor on it.
        space: the grid or mesh.
        steps: the time steps, or None.
        events: what became of each row of the table.
        counts: the events, shared out among the nodes.
        covariates: their `names`, centred `values` and `centres`.
    """

    log_intensity: View
    likelihood: Poisson

    def __init__(self, binned: Binned, design: Design) -> None:
        super().__init__()
        self.binned = binned
        self.space, self.steps = binned.space, binned.steps
        self.events, self.counts = binned.events, binned.counts
        self.covariates = design

    def _field(self, name: str, timed: bool = True) -> Variable:
        """Declare the field, with coordinates for `Posterior.to_xarray`."""
        x = self.variable(name, self.counts.shape if timed else self.space.size)
        axes = ("longitude", "latitude") if self.space.window.geographic else ("x", "y")
        x.dims = ("node",)
        x.coords = {axis: ("node", self.space.points[:, k]) for k, axis in enumerate(axes)}
        x.coords["weight"] = "node", self.space.weights
        if self.steps is not None and timed:
            x.dims = ("time", "node")
            x.coords["time"] = "time", self.steps.edges[:-1]
        return x

    def _observe(self, log_intensity: View) -> None:
        self.log_intensity = log_intensity
        self.likelihood = self.add(Poisson(log_intensity, self.counts, self.binned.exposure))

    def _add_effects(self) -> Variable:
        design = self.covariates
        effects = self.variable("effects", len(design.names), labels=design.names)
        self.add(Normal(effects, 0.0, sd=VAGUE_SD / design.sds))
        return effects

    def _unknown_trend(self) -> View:
        """The covariates' share of the log intensity, with a vague prior on their effects."""
        design, effects = self.covariates, self._add_effects()
        rows = design.values.reshape(-1, len(design.names))
        return (rows @ effects).reshape(design.values.shape[:-1])

    def __repr__(self) -> str:
        parts = [self.space, self.steps, self.events]
        return super().__repr__() + "".join(f"\n  {part!r}" for part in parts if part is not None)


def known_level(
    mean: ArrayLike, design: Design, effects: Effects | None, shape: tuple[int, ...]
) -> np.ndarray:
    """The prior mean of the log intensity, with the share of any effects that are given."""
    level = np.asarray(mean, dtype=float)
    allowed = [(), shape[-1:], shape, (*shape[:-1], 1)]
    if level.shape not in allowed or not np.isfinite(level).all():
        raise ModelError(
            f"mean must be finite: a number, or an array of shape {shape}; it has {level.shape}"
        )
    return level if effects is None else level + design.values @ design.ordered(effects)
