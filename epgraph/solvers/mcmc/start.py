"""A sampler's starting point: where the user says, or somewhere possible."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from epgraph.arrays import Array, as_float
from epgraph.errors import InferenceError, ModelError
from epgraph.graph import Layout
from epgraph.solvers.mcmc.coordinates import Free, OneSided, TwoSided
from epgraph.solvers.mcmc.density import JointDensity
from epgraph.solvers.mcmc.preconditioning import Whitening

_ATTEMPTS = 200


def given_start(layout: Layout, initial: Mapping[str, Any] | None) -> Array:
    """The stacked variables from values by name; NaN where none is given."""
    values = np.full(layout.size, np.nan)
    shapes = {variable.name: variable.shape for variable in layout.variables}
    for name, value in (initial or {}).items():
        if name not in shapes:
            raise ModelError(f"initial= names '{name}', which is not a variable of the graph")
        value = as_float(value, f"initial['{name}']")
        if value.shape not in ((), shapes[name]):
            raise ModelError(f"initial['{name}'] has shape {value.shape}, not {shapes[name]}")
        values[layout.slices[name]] = value.reshape(-1)
    return values


def starting_point(
    density: JointDensity,
    whitening: Whitening,
    given: Array,
    is_finite: Callable[[Array], bool],
    rng: np.random.Generator,
) -> Array:
    """A whitened point of finite density: at the `given` values, and random where they are NaN."""
    known = np.full(density.size, np.nan)
    for part, where in zip(density.parts, density.slices, strict=True):
        values = given[part.entries]
        if isinstance(part, OneSided | TwoSided):
            with np.errstate(invalid="ignore", divide="ignore"):
                known[where] = part.locate(values, np.zeros(part.size))[0]
        elif isinstance(part, Free):
            known[where] = values
        elif not np.isnan(values).all():
            name = density.layout.describe(part.entries[np.argmin(np.isnan(values))])
            raise ModelError(f"initial= cannot set {name}, which is sampled as white noise")
    if np.isinf(known).any():
        raise ModelError("initial= puts a constrained variable on or beyond its bound")
    centre, root = whitening
    for spread in np.resize([0.5, 1.0, 0.1, 2.0], _ATTEMPTS):
        z = spread * rng.standard_normal(density.size)
        if not np.isnan(known).all():
            gap = np.where(np.isnan(known), whitening(z), known) - centre
            z = gap / root if root.ndim == 1 else np.linalg.solve(root, gap)
        if is_finite(z):
            return z
    raise InferenceError(
        f"no starting point was found: {density.describe_fault(whitening(z))} at each of "
        f"{_ATTEMPTS} tried. Check that factor, or pass a possible point as initial="
    )
