"""A posterior's summaries as an xarray dataset."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from epgraph.graph import SparseVariable, Variable
from epgraph.posterior.marginal import NotDefined

if TYPE_CHECKING:
    from epgraph.posterior.posterior import Posterior


def to_dataset(posterior: Posterior) -> xr.Dataset:
    arrays: dict[str, Any] = {}
    coords: dict[str, Any] = {}
    for name in posterior:
        unknown = posterior.graph[name]
        marginal = posterior.belief.marginal(unknown)
        if isinstance(unknown, Variable):
            dims = unknown.dims
            coords |= _coordinates(unknown)
        else:
            dims = (f"{name}_time", f"{name}_component")
            coords[dims[0]] = marginal.times
            if unknown.labels is not None:
                coords[dims[1]] = list(unknown.labels)
        arrays[f"{name}_mean"], arrays[f"{name}_sd"] = (dims, marginal.mean), (dims, marginal.sd)
        with suppress(NotDefined):
            arrays[f"{name}_probabilities"] = (*dims, f"{name}_state"), marginal.probabilities
        with suppress(NotDefined):
            arrays[f"{name}_inclusion"] = dims, marginal.inclusion
    attrs = {"converged": int(posterior.converged), "backbone": posterior.diagnostics.backbone}
    if posterior.log_evidence is not None:
        attrs["log_evidence"] = posterior.log_evidence
    return xr.Dataset(arrays, coords, attrs)


def _coordinates(variable: Variable) -> dict[str, Any]:
    coords: dict[str, Any] = dict(variable.coords)
    if isinstance(variable, SparseVariable):
        entries = variable.pattern.tocoo()
        coords[f"{variable.name}_row"] = variable.dims, entries.row
        coords[f"{variable.name}_column"] = variable.dims, entries.col
    if variable.labels is not None:
        numbers = all(isinstance(label, int | float | np.number) for label in variable.labels)
        coords[variable.dims[0]] = [label if numbers else str(label) for label in variable.labels]
    return coords
