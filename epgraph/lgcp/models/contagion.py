"""Learning how events spread: which nodes pass their activity on to which neighbours.

    x[t+1] = A x[t] + baseline + noise,    log λ[t] = level + x[t].

A[i, j] is what node i takes from node j. Each link between neighbours has a spike-and-slab prior,
so the data decide which of them exist (Cseke, Zammit-Mangion, Heskes and Sanguinetti, 2016,
section 4.4.2).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.factors import Gamma, LinearDynamics, Normal, SpikeAndSlab
from epgraph.graph import SparseVariable, View
from epgraph.lgcp.geometry.space import Space
from epgraph.lgcp.models.covariates import Design
from epgraph.lgcp.models.events import bin_in_time
from epgraph.lgcp.models.graph import PointProcess
from epgraph.posterior import Marginal, Posterior
from epgraph.times import Length, Time, Times

_FIRST_SD = 2.0  # of the first log intensity about `level`: within a factor of 50, 95 times in 100
_BASELINE_SD = 0.5  # of what a node gains in a step; it accumulates, so it is smaller
_PERSISTENCE, _PERSISTENCE_SD = 0.5, 0.3
"""The prior of A's diagonal: nine tenths of it lie between no memory and a random walk."""


def contagion(
    xy: ArrayLike,
    times: Times,
    space: Space,
    step: Length,
    *,
    connected: bool = True,
    p: float = 0.5,
    variance: float = 0.1,
    precision_prior: tuple[float, float] = (4.0, 2.0),
    level: float | None = None,
    start: Time | None = None,
    end: Time | None = None,
) -> PointProcess:
    """The graph of events in space and time, with unknown dynamics.

    Its variables are the sparse "A", each node's "baseline" and "noise_precision", and the states
    "x". Its attribute `log_intensity` is the view `x + level`.

    Args:
        xy: the events' locations, (N, 2).
        times: their times, as numbers or dates.
        space: a `Grid` or a `Mesh`, whose neighbouring nodes are the candidate links.
        step: the length of a step, as for `dynamic`.
        connected: if False, A is diagonal and the nodes are independent: the model to beat.
        p: the prior probability of each link.
        variance: the prior variance of the strength of a link that exists.
        precision_prior: the shape and rate of the Gamma prior on each node's noise precision.
        level: the log intensity at x = 0; left out, the log of the average intensity.
        start: where the first step begins, as for `dynamic`.
        end: when observation stopped, as for `dynamic`.
    """
    binned = bin_in_time(xy, times, space, step, start, end)
    graph, (steps, n) = PointProcess(binned, Design.of(None, binned)), binned.counts.shape
    x, own = graph._field("x"), sp.eye_array(n, format="csr")
    A = graph.sparse_variable("A", own + abs(space.stiffness) if connected else own)
    baseline = graph.variable("baseline", n)
    precision = graph.variable("noise_precision", n, "positive")
    rows, columns = A.pattern.nonzero()
    graph.add(Normal(A[rows == columns], _PERSISTENCE, sd=_PERSISTENCE_SD))
    if A.size > n:
        graph.add(SpikeAndSlab(A[rows != columns], p, variance))
    graph.add(Normal(baseline, 0.0, sd=_BASELINE_SD))
    graph.add(Gamma(precision, *precision_prior))
    graph.add(Normal(x[0], 0.0, sd=_FIRST_SD))
    graph.add(LinearDynamics(x, A, noise_precision=precision, inputs=np.ones(steps), B=baseline))
    graph._observe(x + (binned.log_rate if level is None else level))
    return graph


class Flows(NamedTuple):
    """The posterior of each node's role, with `.mean` and `.sd` for mapping."""

    source: Marginal
    """What a node passes to others: its column sum in A, without the diagonal."""
    sink: Marginal
    """What it takes from others: its row sum, without the diagonal."""
    net: Marginal
    """Source minus sink."""


def sources_and_sinks(posterior: Posterior, name: str = "A") -> Flows:
    """The role of each node, from any posterior whose transition matrix is the variable `name`."""
    A = posterior.graph[name]
    pattern = A.pattern if isinstance(A, SparseVariable) else np.ones(np.shape(A))
    if not isinstance(A, View) or pattern.ndim != 2 or pattern.shape[0] != pattern.shape[1]:
        raise ModelError(f"'{name}' is not a square matrix: name the transition matrix")
    rows, columns = pattern.nonzero()
    links = np.flatnonzero(rows != columns)

    def total(nodes: Array) -> View:
        shape = pattern.shape[0], A.size
        return sp.csr_array((np.ones(len(links)), (nodes[links], links)), shape) @ A.ravel()

    source, sink = total(columns), total(rows)
    return Flows(posterior[source], posterior[sink], posterior[source - sink])
