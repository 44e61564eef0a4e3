"""The report's maps: a small indexed PNG for each layer and step, under a vector outline."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
import shapely
from matplotlib.ticker import Locator, LogLocator, MaxNLocator
from PIL import Image
from scipy.ndimage import distance_transform_edt

from epgraph.cli.report.page import data_uri
from epgraph.cli.results import pretty
from epgraph.lgcp import Grid
from epgraph.plot.spaces import MAP_PIXELS, Drawable, Pixels

MOST_FRAMES, MOST_MARKS, _PIXELS_PER_LAYER = 1000, 200_000, 10_000_000
"""Steps, events and pixels in the page: more detail against a larger file."""
_CANVAS = 2000  # the longer side, in the whole-number units of the drawing
_LEVELS = 128  # colours: no bands show, and the PNGs compress better than with 256
_BLEED = 4  # pixels of colour past the window, so that the outline clips it to a clean edge


@dataclass(frozen=True)
class Layer:
    """Values of shape (steps, nodes). With `log` they are logarithms, and are labelled as such."""

    title: str
    unit: str
    values: np.ndarray
    colours: str
    log: bool = False


def atlas(
    space: Drawable,
    layers: Sequence[Layer],
    xy: np.ndarray,
    step_of_event: np.ndarray,
    captions: Sequence[str],
) -> dict[str, Any]:
    """What the template and the script need to draw the maps; one caption for each step."""
    shown = np.unique(np.linspace(0, len(captions) - 1, MOST_FRAMES).round().astype(int))
    pixels = Pixels(space, int(min(MAP_PIXELS, np.sqrt(_PIXELS_PER_LAYER / len(shown)))))
    left, bottom, right, top = pixels.bounds
    sides = np.array([right - left, (top - bottom) * pixels.aspect])
    size = np.maximum(np.round(_CANVAS * sides / sides.max()), 1)

    def on_canvas(points: np.ndarray) -> np.ndarray:
        return np.round((points - (left, top)) / (right - left, bottom - top) * size).astype(int)

    if space.window.geographic:  # the window may lie on another turn of the globe
        xy = xy - np.outer(np.round((xy[:, 0] - (left + right) / 2) / 360), (360, 0))
    rings = shapely.get_rings(shapely.get_parts(space.window.geometry.simplify(sides.max() / 4000)))
    corners = (on_canvas(shapely.get_coordinates(ring)) for ring in rings)
    return {
        "size": size.astype(int).tolist(),
        "bounds": [float(edge) for edge in pixels.bounds],
        "outline": "".join(f"M{' '.join(map(str, ring.ravel()))}Z" for ring in corners),
        "smooth": not isinstance(space, Grid),
        "captions": [captions[step] for step in shown],
        "marks": _marks(on_canvas(xy), step_of_event, shown),
        "dot": float(np.clip(320 / np.sqrt(len(xy) / len(captions) + 1), 3, 16)),
        "layers": [_layer(layer, shown, pixels, space.weights > 0) for layer in layers],
    }


def _marks(points: np.ndarray, steps: np.ndarray, shown: np.ndarray) -> list[str]:
    """For each frame, an SVG path of dots."""
    marks = np.unique(np.column_stack([steps, points]), axis=0)
    if len(marks) > MOST_MARKS:
        marks = marks[np.sort(np.random.default_rng(0).choice(len(marks), MOST_MARKS, False))]
    starts, ends = (np.searchsorted(marks[:, 0], shown, side) for side in ("left", "right"))
    return [
        "".join(f"M{x} {y}h0" for x, y in marks[start:end, 1:].tolist())
        for start, end in zip(starts, ends, strict=True)
    ]


def _layer(layer: Layer, shown: np.ndarray, pixels: Pixels, used: np.ndarray) -> dict[str, Any]:
    low, high = float(layer.values[:, used].min()), float(layer.values[:, used].max())
    high = max(high, low + 1e-3)
    palette = matplotlib.colormaps[layer.colours](np.linspace(0, 1, _LEVELS), bytes=True)[:, :3]
    distance, nearest = distance_transform_edt(~pixels.inside, return_indices=True)
    frames = []
    for step in shown:
        share = np.nan_to_num((pixels.image(layer.values[step]) - low) / (high - low))
        levels = np.round((_LEVELS - 1) * share.clip(0, 1))[tuple(nearest)] * (distance < _BLEED)
        picture = Image.fromarray(levels.T[::-1].astype(np.uint8))
        picture.putpalette(palette.tobytes())
        content = io.BytesIO()
        picture.save(content, "png")
        frames.append(data_uri(content.getvalue(), "image/png"))
    return {
        "title": layer.title,
        "unit": layer.unit,
        "frames": frames,
        "scale": {"low": low, "high": high, "log": layer.log},
        "palette": [f"#{colour.tobytes().hex()}" for colour in palette],
        "ticks": _ticks(low, high, layer.log),
    }


def _ticks(low: float, high: float, log: bool) -> list[tuple[float, str]]:
    """Round values, each with its place along the colour bar in per cent."""
    ends = np.exp([low, high]) if log else (low, high)
    if log and high - low > 2:
        locator: Locator = LogLocator(subs=(1,) if high - low > 6 else (1, 3), numticks=7)
    else:
        locator = MaxNLocator(5)
    values = [value for value in locator.tick_values(*ends) if ends[0] <= value <= ends[1]]
    places = 100 * ((np.log(values) if log else np.array(values)) - low) / (high - low)
    return [(round(float(at), 1), pretty(v, 4)) for at, v in zip(places, values, strict=True)]
