"""Values that a user gives for some of a graph's variables."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epgraph.arrays import Array, as_float, require
from epgraph.errors import DataError, ModelError
from epgraph.graph import Variable, View
from epgraph.graph.domains import bounds, couples_entries, transform_of
from epgraph.graph.process import Process, Snapshot

Values = Mapping[str, Any]
"""A number or an array for each of some variables, by name."""

_LARGEST = 1e100  # so that squares, even in small units, are finite


def checked_values(
    variables: Mapping[str, Variable | Process], given: Values, what: str, bounded: bool = True
) -> dict[str, Array]:
    """Each value in its variable's shape, and inside its domain. NaN leaves an entry out.

    A process has a row for each time of its `grid`, or one state for them all. Unless `bounded`,
    the bounds of single entries are left for the caller to check.
    """
    checked = {}
    for name, value in given.items():
        if name not in variables:
            raise ModelError(f"{what}= names {name!r}, which is not a variable of the graph")
        variable, label = variables[name], f"{what}['{name}']"
        value = as_float(value, label, nan=True)
        shape = value_shape(variable)
        if value.shape not in ((), shape, shape[1:] if isinstance(variable, Process) else ()):
            raise ModelError(f"{label} has shape {value.shape}, not {shape}")
        require(~(np.abs(value) > _LARGEST), value, f"{label} must be within ±{_LARGEST:g}")
        if isinstance(variable.domain, int):
            inside = np.isin(value, np.arange(variable.domain))
        elif couples_entries(variable.domain) and not np.isnan(value).all():
            whole = np.broadcast_to(value, shape)
            if not np.isfinite(transform_of(variable.domain, shape).unconstrain(whole)).all():
                raise DataError(f"{label} must be whole, and in domain {variable.domain!r}")
            inside = np.ones(value.shape, bool)
        else:
            low, high = bounds(variable.domain) if bounded else (-np.inf, np.inf)
            inside = (value > low) & (value < high)
        require(inside | np.isnan(value), value, f"{label} must be in domain {variable.domain!r}")
        checked[name] = np.broadcast_to(value, shape)
    return checked


def value_shape(unknown: Variable | Process) -> tuple[int, ...]:
    return (len(unknown.grid), unknown.dim) if isinstance(unknown, Process) else unknown.shape


def value_at(view: View, point: Mapping[str, Array]) -> Array:
    """The flat view, at values such as `checked_values` gives."""
    total = view.offset
    for variable, matrix in view.terms.items():
        value = point[variable.name]
        if isinstance(variable, Snapshot):
            grid = variable.process.grid
            value = np.column_stack([np.interp(variable.times, grid, path) for path in value.T])
        total = total + matrix @ value.reshape(-1)
    return total
