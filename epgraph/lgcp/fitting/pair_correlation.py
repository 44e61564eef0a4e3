"""Second-order summaries of a point pattern, and the Matérn field that matches them.

Ripley's K(r) is the expected number of other events within r of an event, over the intensity;
L = √(K/π) is r for a Poisson process. Pairs lost past the window's edge are made up for by its
isotropic set covariance (Ohser, 1983). A log-Gaussian Cox process with covariance C has pair
correlation exp(C(r)), which minimum contrast fits by least squares (Møller, Syversveen and
Waagepetersen, 1998).
"""

import functools

import numpy as np
import shapely
from scipy import special
from scipy.spatial import KDTree

from epgraph.lgcp.geometry.window import Window
from epgraph.lgcp.models.events import Binned

MOST_POINTS = 2000  # random thinning leaves K as it is, and counting pairs is quadratic
_PIXELS, _ANGLES = 256, 64
"""The resolution of the set covariance, which is smooth and only corrects for the edge."""
_LEAST_VARIANCE, _MOST_VARIANCE = 0.1, 6.0
"""Of the start, as the contrast is noisy: a field near zero says nothing of its range, and a huge
one is far from Gaussian."""
_RINGS, _RANGES, _LAGS, _TIMESCALES = 12, 40, 8, 30
"""Points on the geometric grids of the contrast. They are coarse, as it gives only a start."""
_LEAST_CORRELATION = 0.5  # a Cox process has at least 1: less is noise, which the log would magnify


def pair_correlation(xy: np.ndarray, window: Window, radii: np.ndarray) -> np.ndarray:
    """Pairs seen over pairs expected by chance, in the rings between consecutive `radii`."""
    if len(xy) < 2:
        return np.zeros(len(radii) - 1)
    if len(xy) > MOST_POINTS:
        xy = np.random.default_rng(0).choice(xy[np.lexsort(xy.T)], MOST_POINTS, replace=False)
    points = window.project(xy)
    tree = KDTree(points)
    within = tree.count_neighbors(tree, radii * (1 + 1e-7)) - len(points)
    within[radii == 0] = 0  # repeated locations belong to the first ring
    overlap = np.interp((radii[1:] + radii[:-1]) / 2, *_set_covariance(window))
    chance = np.pi * np.diff(radii**2) * overlap / window.area
    return np.diff(within) / (len(points) * (len(points) - 1) * chance)


def l_function(xy: np.ndarray, window: Window, r: np.ndarray) -> np.ndarray:
    """Besag's L at increasing distances `r`."""
    radii = np.append(0, r)
    return np.sqrt(np.cumsum(pair_correlation(xy, window, radii) * np.diff(radii**2)))


def matern_correlation(distance: np.ndarray, range: np.ndarray, smoothness: int) -> np.ndarray:
    """The Matérn correlation at positive distances."""
    scaled = np.sqrt(8 * smoothness) * distance / range
    return scaled**smoothness * special.kv(smoothness, scaled) / 2 ** (smoothness - 1)


def minimum_contrast(
    binned: Binned, smoothness: int, spacing: float | None = None
) -> tuple[float, float]:
    """The variance and range whose pair correlation is nearest to the pattern's, as nodes at this
    `spacing` would see it."""
    window, spacing = binned.space.window, spacing or binned.space.spacing
    reach = max(np.sqrt(window.area) / 4, 3 * spacing)
    radii = np.geomspace(spacing / 2, reach, _RINGS + 1)
    seen = pair_correlation(_at_one_time(binned), window, radii)
    ranges = np.geomspace(2 * spacing, 2 * reach, _RANGES)
    middles = np.sqrt(radii[1:] * radii[:-1])
    return _best_curve(seen, matern_correlation(middles, ranges[:, None], smoothness), ranges)


def _at_one_time(binned: Binned) -> np.ndarray:
    """The events in the middle of the record, since pooling all steps would blur their clusters."""
    xy, steps = binned.events.xy, binned.events.step
    if steps is None or len(xy) <= MOST_POINTS:
        return xy
    distances = np.abs(steps - np.median(steps))
    return xy[distances <= np.partition(distances, MOST_POINTS)[MOST_POINTS]]


def timescale_in_steps(binned: Binned) -> float:
    """The time scale at which the correlation of counts at one place decays."""
    counts, steps = binned.counts, len(binned.counts)
    expected = binned.exposure * np.exp(binned.log_rate)
    lags = np.unique(np.geomspace(1, max(steps // 2, 1), _LAGS).astype(int))
    ratios = [
        np.vdot(counts[lag:], counts[:-lag]) / np.vdot(expected[lag:], expected[:-lag])
        for lag in lags
    ]
    scales = np.geomspace(2, 2 * steps, _TIMESCALES)
    return _best_curve(np.array(ratios), np.exp(-lags / scales[:, None]), scales)[1]


def _best_curve(seen: np.ndarray, shapes: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """The variance, and the label of the row of `shapes`, whose product best fits log `seen`."""
    seen = np.log(np.maximum(seen, _LEAST_CORRELATION))
    variances = (shapes @ seen / np.sum(shapes**2, axis=1)).clip(_LEAST_VARIANCE, _MOST_VARIANCE)
    misfit = np.sum((variances[:, None] * shapes - seen) ** 2, axis=1)
    best = np.argmin(misfit.round(9))  # ties must not be broken by rounding error
    return float(variances[best]), float(labels[best])


@functools.lru_cache(maxsize=4)
def _set_covariance(window: Window) -> tuple[np.ndarray, np.ndarray]:
    """Distances, and the mean share of the window that a shift so far leaves inside it."""
    low, high = np.reshape(window.planar.bounds, (2, 2))
    pixel = (high - low) / _PIXELS
    x, y = low[:, None] + (np.arange(_PIXELS) + 0.5) * pixel[:, None]
    mask = shapely.intersects_xy(window.planar, x[:, None], y[None, :])
    overlap = np.fft.irfft2(np.abs(np.fft.rfft2(mask, (2 * _PIXELS,) * 2, (0, 1))) ** 2)
    distances = np.linspace(0, window.extent, _PIXELS)
    angles = np.linspace(0, np.pi, _ANGLES, endpoint=False)
    shifts = distances[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)]) / pixel
    i, j = shifts.round().astype(int).clip(-_PIXELS, _PIXELS).transpose(2, 0, 1)
    return distances, np.maximum(overlap[i, j].mean(axis=1) / max(mask.sum(), 1), 1e-6)
