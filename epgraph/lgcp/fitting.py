"""Learn a point process: its mean, variance and range, and the effects of covariates.

EP's evidence is maximised with `epgraph.learn`, under penalised-complexity priors and from a
start by minimum contrast. In space-time the field is Matérn at every step, and decays in time:

    z[t+1] = ρ z[t] + √(1 − ρ²) × a new Matérn field,    ρ = exp(−1 / timescale).
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy import stats

from epgraph.errors import ModelError
from epgraph.lgcp import pairs
from epgraph.lgcp.covariates import Design
from epgraph.lgcp.events import Binned, bin_in_space, bin_in_time
from epgraph.lgcp.grid import Grid
from epgraph.lgcp.in_space import spatial_graph
from epgraph.lgcp.in_time import DynamicProcess
from epgraph.lgcp.intensity import Intensity
from epgraph.lgcp.mesh import Mesh
from epgraph.lgcp.model import VAGUE_SD, PointProcess
from epgraph.lgcp.priors import penalised_complexity
from epgraph.lgcp.space import Space
from epgraph.lgcp.window import Window, as_window
from epgraph.solvers.learning import Fit, learn

_CELLS = 64  # along the side of a square window
_NODES_IN_TIME = 150
_MARGIN = 0.1  # of the square root of the window's area
_OWN_NAMES = ("mean", "variance", "range", "timescale")


class ProcessFit(Fit):
    """What `epgraph.learn` returns, with the `graph` at the learned values and its `intensity`."""

    graph: PointProcess

    @cached_property
    def intensity(self) -> Intensity:
        """Maps, counts, checks and forecasts."""
        return Intensity(self.graph, self.posterior)


def fit(
    xy: Any,
    space: Any,
    covariates: Any = None,
    *,
    times: Any = None,
    step: Any = None,
    start: Any = None,
    end: Any = None,
    smoothness: int = 1,
    priors: Mapping[str, Any] | None = None,
    solver: Any = None,
    integrate: bool = False,
) -> ProcessFit:
    """Fit a log-Gaussian Cox process, and learn its parameters.

    They are "mean", "variance" and "range"; "timescale", in steps, if there are times; and the
    effect of each covariate, under its name.

    Args:
        xy: the events' locations, (N, 2).
        space: a `Grid` or a `Mesh`; or just a window, which gets one with a margin.
        covariates: as for `spatial` and `dynamic`.
        times: the events' times, for a fit in space-time.
        step: as for `dynamic`.
        start: as for `dynamic`.
        end: as for `dynamic`.
        smoothness: of the Matérn field, 1 or 2.
        priors: SciPy distributions or log densities by name, in place of the default ones.
        solver: as for `epgraph.learn`.
        integrate: whether the posterior averages over the parameters' uncertainty.
    """
    if (times is None) != (step is None) or (step is None and not (start is end is None)):
        raise ModelError("a fit in space-time needs both times= and step=")
    if not isinstance(space, Space):
        space = _default_space(as_window(space), timed=times is not None)
    binned = (
        bin_in_space(xy, space) if step is None else bin_in_time(xy, times, space, step, start, end)
    )
    model = _Model(binned, Design.of(covariates, binned), smoothness)
    first = model.start()
    learned = learn(
        model.build,
        first,
        positive=[name for name in _OWN_NAMES[1:] if name in first],
        priors=model.priors() | dict(priors or {}),
        scales=model.scales(first),
        solver=solver,
        integrate=integrate,
    )
    return ProcessFit(**vars(learned))


def _default_space(window: Window, timed: bool) -> Space:
    margin = _MARGIN * np.sqrt(window.area)
    if timed:  # every node costs dearly, and a mesh spends none on the corners of a box
        return Mesh(window, _NODES_IN_TIME, margin=margin)
    longer_side = _CELLS * window.extent / np.sqrt(window.planar.envelope.area)
    return Grid(window, round(min(longer_side, _CELLS**2)), margin=margin)


class _Model:
    """The family of graphs that `fit` searches, and what it knows of them beforehand."""

    def __init__(self, binned: Binned, design: Design, smoothness: int) -> None:
        if smoothness not in (1, 2):
            raise ModelError(f"smoothness must be 1 or 2, not {smoothness!r}")
        for name in set(design.names) & set(_OWN_NAMES):
            raise ModelError(f"covariate {name!r} has the name of a parameter: rename it")
        self.binned, self.design, self.smoothness = binned, design, smoothness
        self.spreads = dict(zip(design.names, design.spreads, strict=True))

    def build(self, /, **parameters: float) -> PointProcess:
        binned, mean = self.binned, parameters["mean"]
        effects = [parameters[name] for name in self.design.names]
        field = binned.space.matern(parameters["variance"], parameters["range"], self.smoothness)
        if binned.steps is None:
            return spatial_graph(binned, self.design, mean, effects, field)
        rate = 1 / parameters["timescale"]
        A = np.exp(-rate) * sp.eye_array(binned.space.size, format="csr")
        noise = field / -np.expm1(-2 * rate)
        return DynamicProcess(binned, self.design, mean, effects, A, noise, field)

    def start(self) -> dict[str, float]:
        variance, range = pairs.minimum_contrast(self.binned, self.smoothness)
        start = {"mean": self.binned.log_rate - variance / 2, "variance": variance, "range": range}
        if self.binned.steps is not None:
            start["timescale"] = pairs.memory_in_steps(self.binned)
        return start | dict.fromkeys(self.spreads, 0.0)

    def priors(self) -> dict[str, Any]:
        priors = penalised_complexity(self.binned.space.window)
        if self.binned.steps is None:
            del priors["timescale"]
        effects = {name: stats.norm(0, VAGUE_SD / sd) for name, sd in self.spreads.items()}
        return priors | effects | {"mean": stats.norm(self.binned.log_rate, VAGUE_SD)}

    def scales(self, start: dict[str, float]) -> dict[str, float]:
        """Rough posterior sds, from the numbers of events and of independent patches."""
        patches = 1 + self.binned.space.window.area / start["range"] ** 2
        if self.binned.steps is not None:
            patches *= 1 + len(self.binned.steps) / (2 * start["timescale"])
        chance = 1 / self.binned.events.used
        level = np.sqrt(start["variance"] / patches + chance)
        shape = min(np.sqrt(2 / patches + 8 * chance), 0.5)
        scales = {name: shape for name in _OWN_NAMES[1:] if name in start}
        return scales | {"mean": level} | {name: level / sd for name, sd in self.spreads.items()}
