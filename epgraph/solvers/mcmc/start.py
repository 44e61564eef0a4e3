"""A sampler's starting point: where the user says, or somewhere possible."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from epgraph.arrays import Array
from epgraph.compiling.tracing import float64
from epgraph.errors import InferenceError, ModelError
from epgraph.graph import Layout
from epgraph.solvers.mcmc.coordinates import Coupled, Entrywise
from epgraph.solvers.mcmc.density import JointDensity
from epgraph.solvers.mcmc.preconditioning import Whitening
from epgraph.structure.values import checked_values

_ATTEMPTS = 200  # each costs one gradient, so even a small region of finite density is found
_SPREADS = (0.5, 1.0, 0.1, 2.0)  # sds about the centre, in turn: the region may be near or far


def given_start(layout: Layout, initial: Mapping[str, ArrayLike] | None) -> Array:
    """The stacked variables from values by name; NaN where none is given."""
    values = np.full(layout.size, np.nan)
    variables = {variable.name: variable for variable in layout.variables}
    for name, value in checked_values(variables, initial or {}, "initial", bounded=False).items():
        values[layout.slices[name]] = value.reshape(-1)
    return values


def starting_point(
    density: JointDensity,
    whitening: Whitening,
    given: Array,
    value_and_gradient: Callable[[Array], tuple[ArrayLike, ArrayLike]],
    rng: np.random.Generator,
) -> Array:
    """A whitened point of finite density: at the `given` values, and random where they are NaN."""
    if (outside := (given <= density.low) | (given >= density.high)).any():
        name = density.layout.describe(int(outside.argmax()))
        raise ModelError(f"initial= puts {name} on or beyond its bound")
    known = np.full(density.size, np.nan)
    for block, where in density.blocks:
        values = given[block.entries]
        if isinstance(block, Entrywise):
            known[where] = block.locate(values, np.zeros(block.size))[0]
        elif isinstance(block, Coupled):
            if not np.isnan(values).all():
                known[where] = block.transform.unconstrain(values.reshape(block.transform.shape))
        elif not np.isnan(values).all():
            name = density.layout.describe(block.entries[np.argmin(np.isnan(values))])
            raise ModelError(f"initial= cannot set {name}, which is sampled as white noise")
    centre, root = whitening
    for spread in np.resize(_SPREADS, _ATTEMPTS):
        z = spread * rng.standard_normal(density.size)
        if not np.isnan(known).all():
            gap = np.where(np.isnan(known), whitening(z), known) - centre
            z = gap / root if root.ndim == 1 else np.linalg.solve(root, gap)
        with float64():
            if all(np.isfinite(part).all() for part in value_and_gradient(z)):
                return z
    raise InferenceError(
        f"no starting point was found: {density.describe_fault(whitening(z))} at each of "
        f"{_ATTEMPTS} tried. Check that factor, or pass a possible point as initial="
    )
