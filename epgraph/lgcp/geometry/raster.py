"""A covariate known on a lattice of points."""

import numpy as np
from numpy.typing import ArrayLike

from epgraph.errors import DataError
from epgraph.lgcp.geometry.window import as_points

_EMPTIEST = 50  # lattice points for each one given: beyond this the table is not a lattice
_ROUNDING, _UNEVEN = 1e-9, 1e-3
"""As shares: what arithmetic does to a coordinate, and what printing it to few digits may do."""


class Raster:
    """Values on a lattice, as a function of location.

    Give three columns of equal length, a row for each pixel's centre in any order; or the two
    axes and `values[i, j]` at `(x[i], y[j])`. NaN and absent rows are gaps. Between centres the
    value is bilinear in the neighbours that are known; it is NaN in a gap's own pixel, and more
    than half a pixel past the edge.
    """

    def __init__(self, x: ArrayLike, y: ArrayLike, values: ArrayLike) -> None:
        try:
            x, y, values = (np.asarray(column, dtype=float) for column in (x, y, values))
        except (TypeError, ValueError) as error:
            raise DataError(f"a raster holds numbers only ({error})") from error
        if x.ndim == y.ndim == 1 and values.shape == (len(x), len(y)):
            x, y = np.meshgrid(x, y, indexing="ij")
        if not x.shape == y.shape == values.shape:
            raise DataError(
                "a raster takes three columns of one length, or two axes and values of shape "
                f"(len(x), len(y)); these have shapes {x.shape}, {y.shape} and {values.shape}"
            )
        (self.x, column), (self.y, row) = _axis(x.ravel(), "x"), _axis(y.ravel(), "y")
        if len(self.x) * len(self.y) > _EMPTIEST * values.size:
            raise DataError(
                "the raster's points do not lie on a lattice: interpolate scattered values "
                "first, and give the covariate as a function of (N, 2) locations"
            )
        self.values = np.full((len(self.x), len(self.y)), np.nan)
        self.values[column, row] = values.ravel()
        clash = ~np.isclose(self.values[column, row], values.ravel(), equal_nan=True)
        for at in np.flatnonzero(clash)[:1]:
            raise DataError(f"the raster has two values at ({x.flat[at]:g}, {y.flat[at]:g})")

    def __call__(self, xy: ArrayLike) -> np.ndarray:
        """The value at each location."""
        points = as_points(xy)
        (i, s), (j, t) = _between(self.x, points[:, 0]), _between(self.y, points[:, 1])
        corners = self.values[[i, i + 1, i, i + 1], [j, j, j + 1, j + 1]]
        shares = np.array([(1 - s) * (1 - t), s * (1 - t), (1 - s) * t, s * t])
        known = np.where(np.isfinite(corners), shares, 0)
        in_a_known_pixel = known.max(axis=0) >= shares.max(axis=0) - _ROUNDING
        total = np.where(in_a_known_pixel, known.sum(axis=0), np.nan)
        return (known * np.where(known > 0, corners, 0)).sum(axis=0) / total

    def __repr__(self) -> str:
        gaps = np.count_nonzero(~np.isfinite(self.values))
        return f"Raster({len(self.x)} x {len(self.y)} pixels, {gaps} gaps)"


def _axis(coordinates: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The lattice's lines along one axis, and the line of each coordinate."""
    for row in np.flatnonzero(~np.isfinite(coordinates))[:1]:
        raise DataError(f"row {row} of the raster has no {name}")
    lines, index = np.unique(coordinates, return_inverse=True)
    distinct = np.diff(lines, prepend=-np.inf) > _ROUNDING * (np.ptp(lines) if lines.size else 0)
    lines, index = lines[distinct], (np.cumsum(distinct) - 1)[index]
    if len(lines) < 2:
        raise DataError(f"a raster needs at least two different values of {name}")
    # Whole lines that are absent from an even lattice are gaps too.
    pitches = np.diff(lines) / np.diff(lines).min()
    even = np.allclose(pitches, pitches.round(), atol=_UNEVEN)
    if even and pitches.sum() < _EMPTIEST * len(lines):
        places = np.append(0, np.cumsum(pitches.round())).astype(int)
        return np.interp(np.arange(places[-1] + 1), places, lines), places[index]
    return lines, index


def _between(lines: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The line before each coordinate, and how far it is toward the next; NaN off the raster."""
    before = (np.searchsorted(lines, at) - 1).clip(0, len(lines) - 2)
    share = (at - lines[before]) / np.diff(lines)[before]
    return before, np.where(np.abs(share - 0.5) <= 1 + _ROUNDING, share.clip(0, 1), np.nan)
