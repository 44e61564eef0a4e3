"""Cutting a mesh so that no input is stepped over: at each switch, and about each brief bump."""

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.continuous.mesh import NODES, TimeMesh
from epgraph.compiling.signals import reads_the_time, signals
from epgraph.compiling.traced_function import TracedFunction
from epgraph.errors import ModelError

_GRID = 2**15  # times that are looked at, in each call. One size compiles once.
_MISSED = 0.01  # of an input's range: an error of its polynomials that refinement might not notice
_MOST_CUTS = 12


def resolving(mesh: TimeMesh, functions: list[TracedFunction]) -> TimeMesh:
    """For functions of the time and the state."""
    for function in filter(reads_the_time, functions):
        grid = np.linspace(0, mesh.edges[-1], _GRID)
        switches, inputs = signals(function, grid)
        mesh = _with_edges(mesh, _switching_times(function, grid, switches))
        mesh = _about_bumps(mesh, function, grid, np.nan_to_num(inputs, posinf=0, neginf=0))
    return mesh


def _at(function: TracedFunction, times: Array, part: int) -> Array:
    padded = np.resize(times, (-(-len(times) // _GRID), _GRID))
    return np.vstack([signals(function, row)[part] for row in padded])[: len(times)]


def _switching_times(function: TracedFunction, times: Array, switches: Array) -> Array:
    """Each interval across which a switch changes is cut finer, until it is as good as a point."""
    end, switches = times[-1], np.nan_to_num(switches)
    while True:
        changes = np.flatnonzero((switches[1:] != switches[:-1]).any(axis=1))
        if len(changes) > _GRID // 2:
            raise ModelError(
                f"a rate switches over {_GRID // 2:,} times, which is too often to follow: use a "
                "shorter span, or its average"
            )
        wide = changes[np.diff(times)[changes] > _tick(times[changes], end)]
        if not len(wide):
            return times[changes + 1]
        pieces = _GRID // len(wide)
        new = np.linspace(times[wide], times[wide + 1], pieces + 1)[1:-1].ravel()
        kept = np.union1d(changes, changes + 1)
        times, order = np.unique(np.r_[times[kept], new], return_index=True)
        switches = np.vstack([switches[kept], np.nan_to_num(_at(function, new, 0))])[order]


def _tick(times: Array, end: float) -> Array:
    return np.spacing(np.maximum(times, 1e-6 * end))


def _with_edges(mesh: TimeMesh, times: Array) -> TimeMesh:
    """Without those that only rounding tells from another edge."""
    near, cell = 4 * _tick(times, mesh.edges[-1]), mesh.cell(times)
    after = times - mesh.edges[cell]
    apart = (after > near) & (mesh.widths[cell] - after > near)
    return TimeMesh(np.union1d(mesh.edges, times[apart & (np.diff(times, prepend=0) > near)]))


def _about_bumps(mesh: TimeMesh, function: TracedFunction, grid: Array, inputs: Array) -> TimeMesh:
    allowed = _MISSED * np.ptp(inputs, axis=0) + 1e-9 * np.abs(inputs).max(axis=0)
    for _ in range(_MOST_CUTS if inputs.size else 0):
        at_nodes = np.nan_to_num(_at(function, mesh.times.ravel(), 1), posinf=0, neginf=0)
        fitted = mesh.interpolate(at_nodes.reshape(len(mesh), NODES, -1), grid)
        cell = mesh.cell(grid)
        position = mesh.position(cell, grid)
        is_inside = np.abs(position - 0.5) < 0.4999  # an edge may belong to either side
        missed = is_inside & (np.abs(fitted - inputs) > allowed).any(axis=1)
        if not missed.any():
            break
        mesh = mesh.split(np.where(np.bincount(cell[missed], minlength=len(mesh)), 4, 1))
    return mesh
