"""Values that a user gives for some of a graph's variables."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epgraph.arrays import Array, as_float, require
from epgraph.errors import ModelError
from epgraph.graph import Variable

Values = Mapping[str, Any]
"""A number or an array for each of some variables, by name."""


def checked_values(variables: Mapping[str, Variable], given: Values, what: str) -> dict[str, Array]:
    """Each value in its variable's shape, and inside its domain. NaN leaves an entry out."""
    checked = {}
    for name, value in given.items():
        if name not in variables:
            raise ModelError(f"{what}= names {name!r}, which is not a variable of the graph")
        variable, label = variables[name], f"{what}['{name}']"
        value = as_float(value, label, nan=True)
        if value.shape not in ((), variable.shape):
            raise ModelError(f"{label} has shape {value.shape}, not {variable.shape}")
        if isinstance(variable.domain, int):
            inside = np.isin(value, np.arange(variable.domain))
        else:
            high = 1.0 if variable.domain == "unit" else np.inf
            inside = (variable.domain == "real") | ((value > 0) & (value < high))
        require(inside | np.isnan(value), value, f"{label} must be in domain {variable.domain!r}")
        checked[name] = np.broadcast_to(value, variable.shape)
    return checked
