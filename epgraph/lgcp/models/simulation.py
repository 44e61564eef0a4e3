"""Draw events from a given intensity.

With λ(s) = Σᵢ λᵢ φᵢ(s), the process is a sum of one for each node: a Poisson number of events with
mean λᵢ ∫φᵢ, each placed with density in proportion to φᵢ. Those outside the window are dropped.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from epgraph.errors import DataError
from epgraph.lgcp.geometry.space import Seed, Space
from epgraph.lgcp.models.steps import Steps
from epgraph.limits import MAX_EVENTS, require_at_most


def simulate(
    space: Space, log_intensity: ArrayLike, seed: Seed = None, steps: Steps | None = None
) -> Any:
    """Events of the Poisson process with this log intensity at the nodes.

    A field of shape (n,) gives the locations, (N, 2). One of shape (T, n) gives locations and
    times, in order of time: in `steps` if given, and otherwise from 0 to T.
    """
    field = np.asarray(log_intensity, dtype=float)
    shape = (len(steps), space.size) if steps is not None else (*field.shape[:-1][:1], space.size)
    if field.shape != shape or np.isnan(field).any():
        raise DataError(
            f"log_intensity must have shape {shape}, and no NaN; it has shape {field.shape}"
        )
    rng = np.random.default_rng(seed)
    if steps is None:
        count = len(np.atleast_2d(field))
        steps = Steps(np.arange(count + 1.0), float(count), 1.0)
    # Scatter over each node's whole support; what lands outside the window is not seen.
    with np.errstate(over="ignore"):
        rate = np.where(space.weights > 0, np.exp(field), 0) * np.outer(steps.shares, space.mass)
    require_at_most(rate.sum(), MAX_EVENTS, "events", "lower the log intensity")
    step, node = np.divmod(np.repeat(np.arange(rate.size), rng.poisson(rate).ravel()), space.size)
    xy = space.window.unproject(space.scatter(node, rng))
    seen = space.window.contains(xy)
    if field.ndim == 1:
        return xy[seen]
    times = steps.edges[step] + rng.random(len(step)) * steps.shares[step] * steps.length
    order = np.argsort(times[seen], kind="stable")
    return xy[seen][order], times[seen][order]
