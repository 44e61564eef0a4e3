"""The factor graph: circles for variables, squares for factors, and a plate around each batch."""

from collections import Counter
from collections.abc import Hashable
from typing import Any

import networkx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, FancyBboxPatch, Rectangle
from matplotlib.patheffects import withStroke

from epgraph.errors import ModelError
from epgraph.graph import FactorGraph
from epgraph.plot.axes import BLUE, FAINT, INK, axes_or_new, literal

_MOST_NODES = 400  # the layout's cost grows with their square, and more cannot be read
_GAP = 1.6  # between joined nodes, in the units in which a variable's radius is 0.3
_INCHES_PER_UNIT = 0.9  # at which 10-point names fit their circles


def graph(model: FactorGraph, *, ax: Axes | None = None) -> Axes:
    """Draw a model. Factors of one kind on the same variables share a plate with their count."""
    counts: Counter[tuple[str, tuple[str, ...]]] = Counter()
    for factor in model.factors:
        counts[type(factor).__name__, tuple(v.name for v in factor.variables)] += factor.count
    sizes = {name: " × ".join(f"{n:,}" for n in v.shape) for name, v in model.variables.items()}
    sizes |= {name: f"path of {process.dim}" for name, process in model.processes.items()}
    if not 0 < len(sizes) + len(counts) <= _MOST_NODES:
        raise ModelError(
            f"a picture holds 1 to {_MOST_NODES} variables and plates, and this graph has "
            f"{len(sizes) + len(counts):,}: draw it from graph.to_networkx()"
        )
    skeleton = networkx.Graph()
    skeleton.add_nodes_from([*sizes, *counts])
    skeleton.add_edges_from((plate, name) for plate in counts for name in plate[1])
    places = _layout(skeleton)
    low, high = np.min([*places.values()], axis=0) - 0.8, np.max([*places.values()], axis=0) + 0.8
    inches = min(_INCHES_PER_UNIT, 12 / max(high - low))
    ax = axes_or_new(ax, tuple(inches * (high - low)))
    font = 10 * inches / _INCHES_PER_UNIT
    for ends in skeleton.edges:
        ax.plot(*np.transpose([places[end] for end in ends]), color=FAINT, zorder=2)
    for name, size in sizes.items():
        _draw_variable(ax, places[name], name, size, font)
    for plate, count in counts.items():
        _draw_factor(ax, places[plate], plate[0], count, font)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    return ax


def _layout(skeleton: networkx.Graph) -> dict[Hashable, np.ndarray]:
    """Each connected part laid along its longest direction, one under another."""
    places: dict[Hashable, np.ndarray] = {}
    top = 0.0
    for part in networkx.connected_components(skeleton):
        piece = networkx.Graph()
        piece.add_nodes_from(node for node in skeleton if node in part)  # a set's order varies
        piece.add_edges_from(skeleton.edges(piece))
        points = np.array([*networkx.kamada_kawai_layout(piece).values()])
        points = points @ np.linalg.svd(points - points.mean(axis=0))[2].T
        at = dict(zip(piece, points, strict=True))
        lengths = [np.linalg.norm(at[a] - at[b]) for a, b in piece.edges]
        points *= _GAP / min(lengths, default=1.0)
        points[:, 0] *= 1 if points[0, 0] <= points[-1, 0] else -1
        points -= (points[:, 0].min(), points[:, 1].max() - top)
        places |= dict(zip(piece, points, strict=True))
        top = points[:, 1].min() - _GAP
    return places


def _draw_variable(ax: Axes, at: np.ndarray, name: str, size: str, font: float) -> None:
    ax.add_patch(Circle((at[0], at[1]), 0.3, facecolor="white", edgecolor=BLUE, lw=1.5, zorder=3))
    inside = len(name) <= 5
    _write(ax, at + np.array([0, 0 if inside else 0.45]), name, font, INK)
    _write(ax, at - (0, 0.45), size, 0.8 * font, BLUE)


def _draw_factor(ax: Axes, at: np.ndarray, kind: str, count: int, font: float) -> None:
    ax.add_patch(Rectangle((at[0] - 0.1, at[1] - 0.1), 0.2, 0.2, color=INK, zorder=3))
    _write(ax, at + np.array([0, 0.27]), kind, 0.9 * font, INK)
    if count != 1:
        half = max(0.45, 0.042 * len(kind))
        corner = (at[0] - half, at[1] - 0.38)
        look: dict[str, Any] = {"fc": "white", "ec": FAINT, "zorder": 1}
        ax.add_patch(FancyBboxPatch(corner, 2 * half, 0.78, boxstyle="round,pad=0.06", **look))
        _write(ax, at - (0, 0.28), f"× {count:,}", 0.8 * font, INK)


def _write(ax: Axes, at: np.ndarray, text: str, font: float, colour: str) -> None:
    halo = [withStroke(linewidth=3, foreground="white")]  # edges pass behind the text
    look: dict[str, Any] = {"ha": "center", "va": "center", "zorder": 4, "path_effects": halo}
    ax.text(at[0], at[1], literal(text), size=font, color=colour, **look)
