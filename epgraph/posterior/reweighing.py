"""Leaving one observation out by importance sampling (Gelfand, Dey and Chang, 1992).

Without observation i, a point θ of the posterior has its weight divided by p(yᵢ | the others, θ),
and the sum of the new weights is the inverse of the leave-one-out density.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import logsumexp

from epgraph.arrays import Array
from epgraph.compiling.kernels import chunks
from epgraph.errors import AccuracyWarning, ModelError, warn
from epgraph.graph import Factor
from epgraph.posterior.beliefs.integrated import IntegratedBelief
from epgraph.posterior.beliefs.samples import SampleBelief
from epgraph.posterior.beliefs.switched import SwitchedBelief
from epgraph.posterior.pointwise import Pointwise
from epgraph.runtime.progress import counted, running
from epgraph.structure.labels import has_labels

if TYPE_CHECKING:
    from epgraph.posterior.posterior import Posterior

_FEWEST_EFFECTIVE = 100  # points; with fewer, a log density may be off by more than 0.1
_FEWEST_DRAWS, _MOST_DRAWS, _NUMBERS = 500, 20_000, 3e7
_NUMBERS_AT_ONCE = 2**22


def by_reweighing(factor: Factor, log_weights: Iterable[Array]) -> Array:
    """From the new weights (points, observations), some points at a time."""
    totals, squares = np.logaddexp.reduce([logsumexp([w, 2 * w], axis=1) for w in log_weights])
    with np.errstate(invalid="ignore"):
        warn_if_few(factor, np.exp(2 * totals - squares))
    return -totals


def warn_if_few(factor: Factor, effective: Array) -> None:
    if (poor := effective < _FEWEST_EFFECTIVE).any():
        warn(
            f"leaving out {poor.sum()} of the entries of {factor.label} moves the "
            f"parameters too far to reweigh their points: entry {np.nanargmin(effective)} has "
            f"{np.nanmin(effective):.0f} effective ones. Fit the model again without it",
            AccuracyWarning,
        )


def is_needed(posterior: Posterior, factor: Factor) -> bool:
    """Whether the result has no sites to take out for this factor's data, but has joint draws."""
    if isinstance(posterior.belief, SampleBelief | SwitchedBelief):
        return True
    if not isinstance(factor, Factor) or hasattr(posterior.belief, "leave_one_out"):
        return False
    details = posterior.diagnostics.details
    if "variational" in details and (has_labels(factor) or factor.label in details["variational"]):
        return True
    if isinstance(belief := posterior.belief, IntegratedBelief) and all(
        belief.holds(factor.variables)
    ):
        return False
    return factor.is_deferred and factor.as_observations() is not None


def by_draws(posterior: Posterior, factor: Factor) -> Array:
    """Each observation's leave-one-out log density; NaN if it is not observed."""
    own = Pointwise(posterior, factor)
    if factor.graph is None:
        raise ModelError(
            f"{factor!r} is not a factor of the graph: pass what `add` returned. For one inside a "
            "gate, fit that model by itself"
        )
    count, batches = _draws(posterior, own.work)

    def log_weights() -> Iterator[Array]:
        for draws in batches:
            logs = own.log_densities(draws)
            weights = np.full((len(logs), int(np.prod(own.observations.shape))), np.nan)
            weights[:, own.entry] = -np.log(count) - logs
            yield weights

    with np.errstate(invalid="ignore"), running("loo", "auto"):
        return by_reweighing(factor, log_weights()).reshape(own.observations.shape)


def _draws(posterior: Posterior, work: int) -> tuple[int, Iterator[dict[str, Array]]]:
    """How many, and some at a time: all those of a sampler, or as many as are quick."""
    belief, work = posterior.belief, work + sum(v.size for v in posterior.graph.variables.values())
    at_once = max(1, _NUMBERS_AT_ONCE // work)
    if isinstance(belief, SampleBelief):
        every = {k: x.reshape(-1, *x.shape[2:]) for k, x in belief.draws().items()}
        count = len(next(iter(every.values())))
        parts = counted(chunks(count, at_once), "batches of draws")
        return count, ({k: x[rows] for k, x in every.items()} for rows in parts)
    count, rng = int(np.clip(_NUMBERS / work, _FEWEST_DRAWS, _MOST_DRAWS)), np.random.default_rng(0)
    parts = counted(chunks(count, at_once), "batches of draws")
    return count, (belief.sample(rows.stop - rows.start, rng) for rows in parts)
