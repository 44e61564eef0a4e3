"""A posterior as applied work reports it: a table, simulated data, and draws for ArviZ."""

from __future__ import annotations

import contextlib
import copy
import importlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.factors.likelihood import Likelihood
from epgraph.factors.symbolic import ObservedEntries, observed_entries
from epgraph.graph import Factor, Variable
from epgraph.graph.process import Snapshot
from epgraph.graph.unknown import Assignment, variables_in
from epgraph.limits import require_memory
from epgraph.posterior.marginal import SparseMarginal, as_levels

if TYPE_CHECKING:
    from epgraph.posterior.posterior import Posterior


def summary(posterior: Posterior, keys: Mapping[str, Any], levels: Sequence[float]) -> pd.DataFrame:
    checked, blocks = as_levels(levels).reshape(-1), []
    for name, key in keys.items():
        marginal = posterior[key]
        marginal = marginal.entries if isinstance(marginal, SparseMarginal) else marginal
        shape = np.shape(marginal.mean)
        quantiles = marginal.quantile(checked.reshape(-1, *[1] * len(shape)))
        columns = np.reshape([marginal.mean, marginal.sd, *quantiles], (len(checked) + 2, -1))
        unknown = posterior.graph[key] if isinstance(key, str) else key
        rows = (
            getattr(marginal, "times", None)
            if not isinstance(unknown, Variable)
            else unknown.labels
        )
        names = [name + _subscript(index, rows) for index in np.ndindex(shape)]
        blocks.append(
            pd.DataFrame(columns.T, names, ["mean", "sd", *(f"{100 * q:g}%" for q in checked)])
        )
    return pd.concat(blocks)


def _subscript(index: tuple[int, ...], rows: Any) -> str:
    if not index:
        return ""
    first = index[0] if rows is None else rows[index[0]]
    parts = f"{first:g}" if isinstance(first, float) else first, *index[1:]
    return f"[{', '.join(map(str, parts))}]"


def predictive(posterior: Posterior, factor: Factor, n: int, seed: int | None) -> Array:
    likelihood = copy.copy(_likelihood_of(posterior, factor))
    if isinstance(y := likelihood.data.get("y"), np.ndarray):  # new data are wanted there too
        vars(likelihood)["y"] = np.nan_to_num(y, nan=1.0)
    require_memory(48.0 * n * likelihood.count, f"{n:,} sets of new data", "draw fewer")
    rng = np.random.default_rng(seed)
    points = _points(likelihood, posterior.sample(n, int(rng.integers(2**63))))
    return ObservedEntries(likelihood).draws_at_each(points, rng).reshape(n, *likelihood.shape)


def _likelihood_of(posterior: Posterior, factor: Factor) -> Likelihood:
    likelihood = getattr(factor, "symbolic", factor)
    if not isinstance(likelihood, Likelihood):
        raise ModelError(f"{factor!r} is not a likelihood with an observation for each entry")
    for variable in factor.variables:
        posterior._require_own(variable)
    return likelihood


def _points(likelihood: Likelihood, draws: dict[str, Array]) -> Assignment:
    """The draws, with a process taken from its grid to the times that the likelihood reads."""
    points, taken = Assignment(draws), set()
    for variable in variables_in([*likelihood.views, *likelihood.data.values()]):
        if isinstance(variable, Snapshot):
            if variable.name in taken:
                raise ModelError(
                    f"{likelihood.label} must read '{variable.name}' through one .at()"
                )
            grid, paths = variable.process.grid, draws[variable.name]
            place = np.interp(variable.times, grid, np.arange(len(grid)))
            before = np.minimum(place.astype(int), len(grid) - 2)
            share = (place - before)[:, None]
            points[variable.name] = (1 - share) * paths[:, before] + share * paths[:, before + 1]
            taken.add(variable.name)
    return points


def to_arviz(
    posterior: Posterior, observed: Mapping[str, Factor] | None, n: int, seed: int | None
) -> Any:
    import xarray as xr

    draws, summaries = posterior.sample(n, seed), posterior.to_xarray()
    chain = {"chain": [0], "draw": np.arange(n)}
    variables = {k: ((*chain, *summaries[f"{k}_mean"].dims), x[None]) for k, x in draws.items()}
    dims = {dim for own, _ in variables.values() for dim in own}
    coords = {k: c for k, c in summaries.coords.items() if {*c.dims} <= dims}
    groups = {"posterior": xr.Dataset(variables, {**coords, **chain})}
    logs, data = {}, {}
    for name, factor in (_observations(posterior) if observed is None else observed).items():
        likelihood = _likelihood_of(posterior, factor)
        require_memory(48.0 * n * likelihood.count, f"the log likelihood of {name}", "draw fewer")
        seen, axis = observed_entries(likelihood).ravel(), f"{name}_entry"
        values = ObservedEntries(likelihood).log_density_at_each(_points(likelihood, draws))
        logs[name] = xr.DataArray(values[None][..., seen], {**chain, axis: np.flatnonzero(seen)})
        if isinstance(y := likelihood.data.get("y"), np.ndarray):
            data[name] = xr.DataArray(y.ravel()[seen], {axis: np.flatnonzero(seen)})
    if logs:
        groups |= {"log_likelihood": xr.Dataset(logs), "observed_data": xr.Dataset(data)}
    tree = xr.DataTree.from_dict(groups)
    with contextlib.suppress(ImportError):
        if (arviz := importlib.import_module("arviz")).__version__.startswith("0."):
            return arviz.from_datatree(tree)  # from version 1, the tree is its own format
    return tree


def _observations(posterior: Posterior) -> dict[str, Factor]:
    """The likelihoods whose `y` varies. That of a prior is seldom more than one number."""

    def varies(factor: Factor) -> bool:
        likelihood = getattr(factor, "symbolic", factor)
        y = likelihood.data.get("y") if isinstance(likelihood, Likelihood) else None
        return isinstance(y, np.ndarray) and len(np.unique(y[~np.isnan(y)])) > 1

    found = list(filter(varies, posterior.graph.factors))
    return {"y" if len(found) == 1 else f"y{factor.position}": factor for factor in found}
