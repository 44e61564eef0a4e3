"""Covariates at the nodes: evaluated, centred, and checked for what the data cannot tell apart."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from epgraph.errors import DataError, ModelError
from epgraph.lgcp.geometry.raster import Raster
from epgraph.lgcp.geometry.space import Space
from epgraph.lgcp.models.events import Binned

_COLLINEAR = 1e-6  # of a covariate's sd: what must be left of it once the others are fitted
_CONSTANT = 1e-10  # of a covariate's mean: an sd below this is the rounding of that mean

Effects = Mapping[str, float] | ArrayLike


@dataclass(frozen=True, eq=False)
class Design:
    """Centred covariates: `values` is (n, k), or (T, n, k) if any of them changes in time."""

    names: tuple[str, ...]
    values: np.ndarray
    centres: np.ndarray
    sds: np.ndarray

    @classmethod
    def of(cls, covariates: Any, binned: Binned) -> "Design":
        """Evaluate `covariates`, and centre each on its average over what was observed."""
        named = _named(covariates)
        space, shape = binned.space, binned.counts.shape
        if not named:
            return cls((), np.zeros((space.size, 0)), np.zeros(0), np.zeros(0))
        columns = [_at_nodes(name, covariate, space, shape) for name, covariate in named.items()]
        values = np.stack(np.broadcast_arrays(*columns), -1)
        exposure = binned.exposure if values.ndim == 3 else space.weights
        rows, shares = values.reshape(-1, len(named)), exposure.ravel() / exposure.sum()
        centres = shares @ rows
        scaled = np.sqrt(shares)[:, None] * (rows - centres)
        sds = np.linalg.norm(scaled, axis=0)
        for name, centre, sd in zip(named, centres, sds, strict=True):
            if sd <= _CONSTANT * abs(centre):
                raise DataError(
                    f"covariate {name!r} is constant over the window ({centre:g}), so its effect "
                    "cannot be told from the mean: leave it out"
                )
        _require_independent(list(named), scaled / sds)
        return cls(tuple(named), values - centres, centres, sds)

    def later(self, covariates: Any, space: Space, steps: int) -> np.ndarray:
        """Centred values for `steps` more steps; covariates that change must be given anew."""
        changes = self.values.ndim == 3
        last = self.values[-1] if changes else self.values
        values = np.repeat(last[None], steps, axis=0)
        given = _named(covariates)
        self._require_known(given, "covariates")
        for k, name in enumerate(self.names):
            if name in given:
                values[..., k] = _at_nodes(name, given[name], space, values.shape[:2])
                values[..., k] -= self.centres[k]
            elif changes and np.ptp(self.values[..., k], axis=0).any():
                raise ModelError(
                    f"covariate {name!r} changes in time: give its values for the {steps} new "
                    "steps in covariates="
                )
        return values

    def averaged(self, fine: Space, coarse: Space) -> "Design":
        """Averages over the basis functions of a coarser space."""
        observed = np.flatnonzero(fine.weights > 0)
        shares = (coarse.basis(fine.anchors).T * fine.weights[observed]).tolil()
        empty = np.flatnonzero(shares.sum(axis=1) == 0)
        shares[empty, KDTree(fine.planar[observed]).query(coarse.planar[empty])[1]] = 1
        by_node = np.moveaxis(self.values, -2, 0)[observed]
        means = shares.tocsr() @ by_node.reshape(len(observed), -1) / shares.sum(axis=1)[:, None]
        values = means.reshape(coarse.size, *by_node.shape[1:])
        return replace(self, values=np.moveaxis(values, 0, -2))

    def ordered(self, effects: Effects) -> np.ndarray:
        """`effects`, given by name or in order, as a vector."""
        if isinstance(effects, Mapping):
            self._require_known(effects, "effects")
            effects = [effects.get(name, np.nan) for name in self.names]
        vector = np.atleast_1d(np.asarray(effects, dtype=float))
        if vector.shape != (len(self.names),) or not np.isfinite(vector).all():
            raise ModelError(f"effects must give one number for each covariate: {list(self.names)}")
        return vector

    def _require_known(self, given: Mapping[str, Any], what: str) -> None:
        for name in given.keys() - self.names:
            raise ModelError(f"{what} names {name!r}, but the covariates are {list(self.names)}")


def _named(covariates: Any) -> dict[str, Any]:
    if covariates is None:
        return {}
    if hasattr(covariates, "columns"):
        covariates = {name: covariates[name] for name in covariates.columns}
        if "x" in covariates and "y" in covariates and len(covariates) > 2:
            x, y = covariates.pop("x"), covariates.pop("y")
            return {str(name): _raster(name, x, y, column) for name, column in covariates.items()}
    if isinstance(covariates, Mapping):
        return {str(name): covariate for name, covariate in covariates.items()}
    if callable(covariates) or np.ndim(covariates) == 1:
        return {"covariate_0": covariates}
    if np.ndim(covariates) != 2:
        raise DataError("covariates must be a dict by name, a table, or an array (nodes, k)")
    return {f"covariate_{k}": column for k, column in enumerate(np.asarray(covariates).T)}


def _raster(name: str, x: ArrayLike, y: ArrayLike, values: ArrayLike) -> Raster:
    try:
        return Raster(x, y, values)
    except DataError as error:
        raise DataError(f"covariate {name!r}: {error}") from error


def _at_nodes(name: str, covariate: Any, space: Space, shape: tuple[int, ...]) -> np.ndarray:
    """One covariate as (n,) or (T, n). Nodes outside the window copy the nearest one inside."""
    observed = space.weights > 0
    size = len(space.anchors) if callable(covariate) else space.size
    raw = covariate(space.anchors) if callable(covariate) else covariate
    try:
        values = np.asarray(raw, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"covariate {name!r} is not numeric: code categories as 0 and 1") from error
    if values.shape == shape[:-1] != (size,) and values.ndim and not callable(covariate):
        values = values[:, None]
    allowed = [(size,)] + [(steps, width) for steps in shape[:-1] for width in (size, 1)]
    if values.shape not in allowed:
        raise DataError(
            f"covariate {name!r} has shape {values.shape}, not {' or '.join(map(str, allowed))}: "
            "give a value for each node, a function of (N, 2) locations, or a lgcp.Raster"
        )
    values = np.broadcast_to(values, (*values.shape[:-1], size))
    values = values if callable(covariate) else values[..., observed]
    gaps = ~np.isfinite(np.atleast_2d(values)).all(axis=0)
    if gaps.any():
        x, y = space.anchors[np.argmax(gaps)]
        raise DataError(
            f"covariate {name!r} has a gap: no value at {np.count_nonzero(gaps):,} of the "
            f"window's {len(gaps):,} nodes, the first at ({x:.8g}, {y:.8g}). Fill the gap, or "
            "cut it out of the window"
        )
    return values[..., KDTree(space.planar[observed]).query(space.planar)[1]]


def _require_independent(names: list[str], columns: np.ndarray) -> None:
    triangle = np.zeros((len(names), len(names)))
    triangle[: len(columns)] = np.linalg.qr(columns, mode="r")
    for k in np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR):
        mixture = np.linalg.solve(triangle[:k, :k], triangle[:k, k])
        others = " and ".join(repr(names[j]) for j in np.flatnonzero(np.abs(mixture) > 1e-4))
        raise DataError(
            f"covariate {names[k]!r} is collinear with {others} over the window, so their "
            "effects cannot be told apart: leave one of them out"
        )
