"""A log-Gaussian Cox process in space (Møller, Syversveen and Waagepetersen, 1998).

log λ(s) = mean + covariates(s) · effects + a Matérn field,    events ~ Poisson process(λ).
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from epgraph.arrays import LOG_2PI
from epgraph.factors import GMRF, Normal
from epgraph.graph import View
from epgraph.lgcp.geometry.space import Space
from epgraph.lgcp.models.covariates import Design, Effects
from epgraph.lgcp.models.events import Binned, bin_in_space
from epgraph.lgcp.models.graph import VAGUE_SD, PointProcess, known_level

_DEFAULT_RANGE_DIVISOR = 5  # of the window's side: several patches fit, each of many cells
_Matern = tuple[float, float, int]  # variance, range and smoothness


def spatial(
    xy: ArrayLike,
    space: Space,
    mean: ArrayLike | None = None,
    variance: float = 1.0,
    range: float | None = None,
    *,
    smoothness: int = 1,
    covariates: Any = None,
    effects: Effects | None = None,
) -> PointProcess:
    """The graph of a point pattern, with the variable "log_intensity" at the space's nodes.

    Args:
        xy: the events' locations, (N, 2). Rows that cannot be used are counted in the graph's
            `events`, and raise a `DataWarning`.
        space: a `Grid` or a `Mesh`.
        mean: the prior mean of the log intensity, where covariates are at their averages over
            the window; a number, or one for each node. Left out, it is the variable "mean".
        variance: the variance of the Matérn field.
        range: its range; left out, a fifth of the square root of the window's area.
        smoothness: its smoothness, 1 or 2.
        covariates: a dict from names to values at the nodes, functions of (N, 2) locations or
            `Raster`s; or a table with the columns x and y, and one for each covariate.
        effects: the change in log intensity for a unit of each covariate, by name or in order.
            Left out, they are the variable "effects".
    """
    binned = bin_in_space(xy, space)
    range = np.sqrt(space.window.area) / _DEFAULT_RANGE_DIVISOR if range is None else range
    design = Design.of(covariates, binned)
    return spatial_graph(binned, design, mean, effects, (variance, range, smoothness))


def spatial_graph(
    binned: Binned, design: Design, mean: ArrayLike | None, effects: Effects | None, matern: _Matern
) -> PointProcess:
    """`spatial`, from events that are binned already."""
    graph = PointProcess(binned, design)
    x = graph._field("log_intensity")
    level: np.ndarray | View = known_level(0.0 if mean is None else mean, design, effects, x.shape)
    if mean is None:
        intercept = graph.variable("mean")
        graph.add(Normal(intercept, binned.log_rate, sd=VAGUE_SD))
        level = level + intercept
    if design.names and effects is None:
        level = level + graph._unknown_trend()
    # Unknown effects enter through the prior, so every site stays on a single node.
    prior = graph.add(GMRF(x, binned.space.matern(*matern), level))
    # The space knows the determinant at less cost than a factorisation of the precision.
    log_determinant = binned.space.matern_log_determinant(*matern)
    prior.noise.log_constant = (log_determinant - x.size * LOG_2PI) / 2
    graph._observe(x)
    return graph
