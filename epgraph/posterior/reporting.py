"""A posterior as applied work reports it: a table, simulated data, and draws for ArviZ."""

from __future__ import annotations

import contextlib
import importlib
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epgraph.arrays import Array
from epgraph.factors.likelihood import Likelihood
from epgraph.factors.members import Observations
from epgraph.factors.observations import observations_of
from epgraph.graph import Factor, Variable
from epgraph.limits import require_memory
from epgraph.posterior.marginal import SparseMarginal, as_levels
from epgraph.posterior.pointwise import Pointwise
from epgraph.structure.variational import picked_variables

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
    own, rng = Pointwise(posterior, factor), np.random.default_rng(seed)
    require_memory(48.0 * n * math.prod(own.shape), f"{n:,} sets of new data", "draw fewer")
    return own.new_data(posterior.sample(n, int(rng.integers(2**63))), rng)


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
        own, axis = Pointwise(posterior, factor), f"{name}_entry"
        require_memory(48.0 * n * len(own.entry), f"the log likelihood of {name}", "draw fewer")
        logs[name] = xr.DataArray(own.log_densities(draws)[None], {**chain, axis: own.entry})
        if (rows := _rows(own.observations)) is not None:
            axes = [axis, *(f"{name}_dim_{k}" for k in range(1, rows.ndim))]
            data[name] = xr.DataArray(rows, {axis: own.entry}, axes)
    if logs:
        groups |= {"log_likelihood": xr.Dataset(logs), "observed_data": xr.Dataset(data)}
    tree = xr.DataTree.from_dict(groups)
    with contextlib.suppress(ImportError):
        if (arviz := importlib.import_module("arviz")).__version__.startswith("0."):
            return arviz.from_datatree(tree)  # from version 1, the tree is its own format
    return tree


def _rows(observations: Observations) -> Array | None:
    """The observed members' data."""
    shape, y, members, _ = observations
    return None if y is None else y.reshape(-1, *y.shape[len(shape) :])[members.entry]


def _observations(posterior: Posterior) -> dict[str, Factor]:
    """The factors whose data vary. Those of a prior are seldom more than one number, or row."""
    picked = {v for factor in posterior.graph.factors for v in picked_variables(factor)}

    def varies(factor: Factor) -> bool:
        if {*factor.variables} <= picked and factor.count <= sum(v.size for v in factor.variables):
            return False  # the prior of a mixture's components, which may tell them apart
        if factor.gaussian() and not isinstance(factor, Likelihood):
            return False
        rows = _rows(own) if (own := observations_of(factor)) else None
        return rows is not None and bool((rows != rows[:1]).any())

    found = list(filter(varies, posterior.graph.factors))
    return {"y" if len(found) == 1 else f"y{factor.position}": factor for factor in found}
