"""Leaving one observation out, from the sites that a run ended with."""

from __future__ import annotations

import hashlib
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array
from epgraph.compiling.tracing import float64_if_loaded
from epgraph.errors import InferenceError, ModelError
from epgraph.factors.likelihood import Likelihood
from epgraph.graph import Factor, FactorGraph
from epgraph.posterior.beliefs.diagonal import DiagonalBelief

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


def require_own(posterior: Posterior, factor: Factor) -> None:
    if not isinstance(factor, Factor) or factor.graph is None:
        raise ModelError(f"{factor!r} is not a factor of the graph: pass what `add` returned")
    rebuilt = posterior.by_name and signature(factor.graph) == posterior.state.get("signature")
    if factor.graph is not posterior.graph and not rebuilt:
        raise ModelError(f"{factor.label} belongs to another graph than this posterior")


def _record(posterior: Posterior, factor: Factor) -> tuple[dict[str, Any], Array] | None:
    """The saved group of sites that holds the factor's, and their places in it."""
    require_own(posterior, factor)
    for record in posterior.state.get("groups", ()):
        places = np.flatnonzero(record["source"] == factor.position)
        if len(places):
            return record, places
    return None


def cavity(posterior: Posterior, factor: Likelihood) -> tuple[Array, Array]:
    found = _record(posterior, factor)
    if not isinstance(factor, Likelihood) or len(factor.views) > 1:
        raise ModelError(f"{factor.label} has no cavity entry by entry")
    if exactly := getattr(posterior.belief, "cavity", None):
        return exactly(factor)
    for variable in factor.variables:
        if variable.domain != "real":
            raise ModelError(
                f"{factor.label} has no Gaussian cavity, since '{variable.name}' is not real: "
                "`loo` gives its leave-one-out densities"
            )
    if (independent := _independent_entries(posterior, factor)) is not None:
        return _cavity_through_entries(independent, factor, found)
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
        raise ModelError(
            f"{factor.label} has no Gaussian sites in this result: use EP(), with Gaussian messages"
        )
    marginal = posterior[factor.view]
    mean, var = np.ravel(marginal.mean), np.ravel(marginal.var)
    mean, var = _divided(factor, np.arange(factor.count), mean, var, precision, shift)
    return mean.reshape(factor.shape), var.reshape(factor.shape)


def _independent_entries(posterior: Posterior, factor: Likelihood) -> Any:
    """The belief about the factor's variables, if EP gave each entry a Gaussian of its own."""
    names = {variable.name for variable in factor.variables}
    for part in getattr(posterior.belief, "parts", ()):
        if isinstance(part, DiagonalBelief) and names <= set(part.names):
            return part
    return None


def _cavity_through_entries(
    belief: Any, factor: Likelihood, found: tuple[dict[str, Any], Array] | None
) -> tuple[Array, Array]:
    """Each site holds a message for every entry behind its view, in the entries' order."""
    matrix = sp.csr_array(belief.layout.matrix(factor.view.ravel())).sorted_indices()
    matrix.eliminate_zeros()
    rows = np.repeat(np.arange(factor.count), np.diff(matrix.indptr))
    slots = np.arange(matrix.nnz) - matrix.indptr[rows]
    site, messages = np.full(factor.count, -1), np.zeros((2, matrix.nnz))
    if found:
        record, places = found
        site[record["entry"][places]] = places
        held = site[rows] >= 0
        messages[:, held] = [part[site[rows[held]], slots[held]] for part in record["site"]]
    # What is observed and has no site is Gaussian. On a single entry it is its own message.
    exact = (factor.observed().reshape(-1) & (site < 0))[rows]
    if exact.any():
        if slots[exact].any() or factor.gaussian() is None:
            raise ModelError(
                f"in this result {factor.label} has no sites of its own, so it cannot be left "
                "out: use EP(messages='full')"
            )
        weight, y = (factor.data[name].reshape(-1)[rows[exact]] for name in ("precision", "y"))
        slope = matrix.data[exact]
        messages[:, exact] = weight * slope * [slope, y - factor.view.offset[rows[exact]]]
    mean, var = belief.mean[matrix.indices], belief.var[matrix.indices]
    mean, var = _divided(factor, rows, mean, var, *messages)
    mean = np.bincount(rows, matrix.data * mean, factor.count) + factor.view.offset
    var = np.bincount(rows, matrix.data**2 * var, factor.count)
    return mean.reshape(factor.shape), var.reshape(factor.shape)


def _divided(
    factor: Likelihood, entries: Array, mean: Array, var: Array, precision: Array, shift: Array
) -> tuple[Array, Array]:
    """Gaussian marginals divided by sites, which belong to these `entries` of the factor."""
    kept = 1 - precision * var
    if (kept < _LOST).any():
        raise InferenceError(
            f"without entry {entries[np.argmin(kept)]} of {factor.label} its view has no proper "
            "posterior, or one too wide to recover: refit with that entry set to NaN"
        )
    return mean - (shift - precision * mean) * var / kept, var / kept


def leave_one_out(posterior: Posterior, factor: Factor) -> Array:
    found = _record(posterior, factor)
    if exactly := getattr(posterior.belief, "leave_one_out", None):
        return exactly(factor, posterior.log_evidence)
    partly = found and isinstance(factor, Likelihood) and len(found[1]) < factor.observed().sum()
    if found and found[0]["log_z"] is not None and not partly:
        record, places = found
        if not isinstance(getattr(factor, "symbolic", factor), Likelihood):
            return np.squeeze(record["log_z"][places])
        entries, values = record["entry"][places], record["log_z"][places]
    elif isinstance(factor, Likelihood):
        batch = factor.merged([factor])
        mean, var = (part.reshape(-1)[batch.entry] for part in cavity(posterior, factor))
        with float64_if_loaded():
            entries, values = batch.entry, batch.moments(mean, var)[0]
    else:
        raise ModelError(f"{factor.label} has no site in this result, so it cannot be left out")
    log_density = np.full(factor.count, np.nan)
    log_density[entries] = values
    return log_density.reshape(cast(Likelihood, factor).shape)
