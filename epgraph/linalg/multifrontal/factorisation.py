"""The numeric kernels: factorise up the tree of fronts, and invert down it.

Going up (Duff and Reid, 1983), a front [[F₁₁, ·], [F₂₁, F₂₂]] gathers the matrix's entries and
its children's remainders, keeps L₁₁ = chol(F₁₁) and L₂₁ = F₂₁ L₁₁⁻ᵀ, and hands on F₂₂ − L₂₁ L₂₁ᵀ.

Going down (Takahashi, Fagan and Chen, 1973), a front reads the block S₂₂ of the inverse from its
parent. With Y = L₂₁ L₁₁⁻¹, the rest is S₂₁ = −S₂₂ Y and S₁₁ = (L₁₁ L₁₁ᵀ)⁻¹ − Yᵀ S₂₁.

Fronts are column-major, and only their lower triangles mean anything. In the kernels k is a
front's width, m its rows below, and n = k + m.
"""

from typing import Any

from epgraph.arrays import Array
from epgraph.compiling.kernels import kernel
from epgraph.linalg import blas
from epgraph.linalg.blas import LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED, at
from epgraph.linalg.multifrontal.fronts import Fronts
from epgraph.linalg.multifrontal.tasks import FrontPlan

Pointer = Any


@kernel
def factorise(
    nodes: Array, fronts: Fronts, placement: FrontPlan, values: Array, work: Array, panels: Array
) -> int:
    """Fill the panels of `nodes`. Returns the first column with no positive pivot, or -1."""
    is_top, first, slot = placement
    widths, belows, rows = fronts.width, fronts.below, fronts.row_start
    for node in nodes:
        width, below = widths[node], belows[node]
        size, front = width + below, at(work, slot[node])
        if first[node] == node or is_top[node]:
            _clear(front, size)
        child = node - 1
        while is_top[node] and child >= first[node]:
            own, places = at(work, slot[child]), at(fronts.in_parent, rows[child])
            _add_remainder(own, widths[child], belows[child], places, front, size)
            child = first[child] - 1
        for entry in range(fronts.entry_start[node], fronts.entry_start[node + 1]):
            front[fronts.in_front[entry]] += values[fronts.entries[entry]]

        failed = _eliminate(front, width, below)
        if failed:
            return fronts.column_start[node] + failed - 1
        _copy(front, size, at(panels, fronts.panel_start[node]), size, size, width)

        parent = fronts.parent[node]
        if parent >= 0 and not is_top[parent]:
            target, its_size = at(work, slot[parent]), widths[parent] + belows[parent]
            if first[parent] == first[node]:
                _clear(target, its_size)
            _add_remainder(front, width, below, at(fronts.in_parent, rows[node]), target, its_size)
    return -1


@kernel
def invert(
    nodes: Array,
    fronts: Fronts,
    slot: Array,
    panels: Array,
    mirror: Array,
    work: Array,
    scratch: Array,
    inverse: Array,
) -> None:
    """Write the inverse's values at the entries of `nodes`, and at their mirror images."""
    widths, belows, rows = fronts.width, fronts.below, fronts.row_start
    for position in range(len(nodes) - 1, -1, -1):
        node = nodes[position]
        width, below = widths[node], belows[node]
        front, parent = at(work, slot[node]), fronts.parent[node]
        if parent >= 0:
            places, its_size = at(fronts.in_parent, rows[node]), widths[parent] + belows[parent]
            _read_remainder(front, width, below, places, at(work, slot[parent]), its_size)
        _invert_front(front, width, below, at(panels, fronts.panel_start[node]), at(scratch, 0))
        for entry in range(fronts.entry_start[node], fronts.entry_start[node + 1]):
            stored = fronts.entries[entry]
            inverse[stored] = inverse[mirror[stored]] = front[fronts.in_front[entry]]


@kernel
def _eliminate(front: Pointer, k: int, m: int) -> int:
    n = k + m
    failed = blas.potrf(LOWER, k, front, n)
    if m and not failed:
        side, corner = at(front, k), at(front, k * n + k)
        blas.trsm(RIGHT, LOWER, TRANSPOSED, NON_UNIT, m, k, 1.0, front, n, side, n)
        blas.syrk(LOWER, PLAIN, m, k, -1.0, side, n, 1.0, corner, n)
    return failed


@kernel
def _invert_front(front: Pointer, k: int, m: int, panel: Pointer, y: Pointer) -> None:
    n = k + m
    side, corner = at(front, k), at(front, k * n + k)
    _copy(panel, n, front, n, k, k)
    blas.trtri(LOWER, NON_UNIT, k, front, n)
    if m:
        _copy(at(panel, k), n, y, m, m, k)
        blas.trmm(RIGHT, LOWER, PLAIN, NON_UNIT, m, k, 1.0, front, n, y, m)
    blas.lauum(LOWER, k, front, n)
    if m:
        blas.symm(blas.LEFT, LOWER, m, k, -1.0, corner, n, y, m, 0.0, side, n)
        blas.gemm(TRANSPOSED, PLAIN, k, k, m, -1.0, y, m, side, n, 1.0, front, n)


@kernel
def _clear(front: Pointer, size: int) -> None:
    for j in range(size):
        for i in range(j, size):
            front[j * size + i] = 0.0


@kernel
def _copy(
    source: Pointer, step: int, target: Pointer, its_step: int, rows: int, columns: int
) -> None:
    for j in range(columns):
        for i in range(rows):
            target[j * its_step + i] = source[j * step + i]


@kernel
def _add_remainder(
    front: Pointer, k: int, m: int, places: Pointer, parent: Pointer, n: int
) -> None:
    for j in range(m):
        own, theirs = at(front, (k + j) * (k + m) + k), at(parent, places[j] * n)
        for i in range(j, m):
            theirs[places[i]] += own[i]


@kernel
def _read_remainder(
    front: Pointer, k: int, m: int, places: Pointer, parent: Pointer, n: int
) -> None:
    for j in range(m):
        own, theirs = at(front, (k + j) * (k + m) + k), at(parent, places[j] * n)
        for i in range(j, m):
            own[i] = theirs[places[i]]
