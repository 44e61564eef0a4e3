"""Leaving one observation out, from the sites that a run ended with."""

from __future__ import annotations

import hashlib
from typing import TYPE_CHECKING, Any

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import InferenceError, ModelError
from epgraph.factors.likelihood import Likelihood
from epgraph.graph import Factor, FactorGraph

if TYPE_CHECKING:
    from epgraph.posterior.posterior import Posterior

# A cavity precision below this share of the marginal's is lost in rounding.
_LOST = 1e-11


def signature(graph: FactorGraph) -> str:
    """A digest of a graph's structure. Other numbers in the same structure leave it unchanged."""
    variables = [(name, v.shape) for name, v in graph.variables.items()]
    processes = [(name, process.dim) for name, process in graph.processes.items()]
    factors = [(factor.label, factor.count) for factor in graph.factors]
    return hashlib.sha256(repr((variables, processes, factors)).encode()).hexdigest()


def _record(posterior: Posterior, factor: Factor) -> tuple[dict[str, Any], Array] | None:
    """The saved group of sites that holds the factor's, and their places in it."""
    if not isinstance(factor, Factor) or factor.graph is None:
        raise ModelError(f"{factor!r} is not a factor of the graph: pass what `add` returned")
    rebuilt = posterior.by_name and signature(factor.graph) == posterior.state.get("signature")
    if factor.graph is not posterior.graph and not rebuilt:
        raise ModelError(f"{factor.label} belongs to another graph than this posterior")
    for record in posterior.state.get("groups", ()):
        places = np.flatnonzero(record["source"] == factor.position)
        if len(places):
            return record, places
    return None


def cavity(posterior: Posterior, factor: Likelihood) -> tuple[Array, Array]:
    found = _record(posterior, factor)
    if not isinstance(factor, Likelihood) or len(factor.views) > 1:
        raise ModelError(f"{factor.label} has no cavity entry by entry")
    precision, shift = np.zeros((2, factor.count))
    if "groups" in posterior.state and factor.gaussian() is not None:
        batch = factor.merged([factor])
        precision[batch.entry] = batch.data["precision"]
        shift[batch.entry] = batch.data["precision"] * batch.data["y"]
    elif found and found[0]["family"] == "Gaussian":
        record, places = found
        entries = record["entry"][places]
        precision[entries], shift[entries] = (part[places] for part in record["site"])
    elif factor.observed().any():
        raise ModelError(f"{factor.label} has no Gaussian sites in this result: use EP()")
    marginal = posterior[factor.view]
    mean, var = np.ravel(marginal.mean), np.ravel(marginal.var)
    kept = 1 - precision * var
    if (kept < _LOST).any():
        raise InferenceError(
            f"without entry {np.argmin(kept)} of {factor.label} its view has no proper posterior, "
            "or one too wide to recover: refit with that entry set to NaN"
        )
    mean, var = mean - (shift - precision * mean) * var / kept, var / kept
    return mean.reshape(factor.shape), var.reshape(factor.shape)


def leave_one_out(posterior: Posterior, factor: Factor) -> Array:
    found = _record(posterior, factor)
    if found and found[0]["log_z"] is not None:
        record, places = found
        if not isinstance(factor, Likelihood):
            return np.squeeze(record["log_z"][places])
        entries, values = record["entry"][places], record["log_z"][places]
    elif isinstance(factor, Likelihood):
        batch = factor.merged([factor])
        mean, var = (part.reshape(-1)[batch.entry] for part in cavity(posterior, factor))
        entries, values = batch.entry, batch.powered_moments(mean, var, 1.0)[0]
    else:
        raise ModelError(f"{factor.label} has no site in this result, so it cannot be left out")
    log_density = np.full(factor.count, np.nan)
    log_density[entries] = values
    return log_density.reshape(factor.shape)
