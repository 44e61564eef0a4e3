"""Share the tree of fronts among threads, and give each front its place in one workspace.

Disjoint subtrees are independent (Geist and Ng, 1989). The first stage deals them out to the
threads; the few fronts above them follow, a level at a time. A front is held only until it has
been added to its parent, so within a subtree the fronts share two stacks.
"""

import heapq
from typing import NamedTuple

import numpy as np

from epgraph.arrays import Array
from epgraph.compiling.kernels import kernel
from epgraph.linalg.multifrontal.elimination import front_cost, subtree_sums
from epgraph.linalg.multifrontal.fronts import Fronts

_STAGE_COST = 4e6  # of starting a stage on the pool, in the units of `front_cost`
_PIECE_COST = 1e10  # a fraction of a second
_MOST_CHILDREN = 16  # of a front to cut at: each child's whole front then stays in the workspace
_CUTS_PER_THREAD = 8  # more cuts may balance the threads better, but add stages and planning time


class FrontPlan(NamedTuple):
    """Where each front stands among the tasks, and in their workspace."""

    is_top: Array  # fronts above the subtrees, whose children may be other threads' work
    first: Array  # the first supernode of each one's subtree
    slot: Array  # where each front starts in the workspace


class TaskPlan(NamedTuple):
    """The tasks of a stage may run at once. A task is an ascending array of supernodes."""

    stages: list[list[Array]]
    placement: FrontPlan
    workspace: int
    pauses: Array  # supernodes, about `_PIECE_COST` apart

    def pieces(self, task: Array) -> list[Array]:
        """A task in consecutive pieces, between which it can be interrupted."""
        if not self.pauses.size:
            return [task]
        return [piece for piece in np.split(task, task.searchsorted(self.pauses)) if piece.size]


def plan_tasks(fronts: Fronts, threads: int) -> TaskPlan:
    """The quickest plan found for this many threads."""
    parent, width, below = fronts.parent, fronts.width, fronts.below
    first = np.arange(len(parent)) + 1 - subtree_sums(parent, np.ones(len(parent))).astype(np.int64)
    shares, levels = _cut(parent, cost := front_cost(width, below), threads)

    is_top = np.zeros(len(parent) + 1, bool)  # the spare place answers for a root's parent
    is_top[[node for level in levels for node in level]] = True
    subtrees = [
        np.concatenate([np.arange(first[root], root + 1) for root in sorted(share)])
        for share in shares
        if share
    ]
    # Fronts that pass between tasks keep their place. The others take turns on stacks.
    size = (width + below) ** 2
    kept = is_top[:-1] | is_top[parent]
    slot = np.cumsum(size * kept) - size * kept
    end, side = int(size[kept].sum()), np.zeros_like(slot)
    placement = FrontPlan(is_top, first, slot)
    for nodes in subtrees:
        stacks = np.zeros((2, 2), np.int64)
        _stack(nodes, fronts, placement, kept, side, stacks)
        stacked = nodes[~kept[nodes]]
        slot[stacked] += end + side[stacked] * stacks[1, 0]
        end += int(stacks[1].sum())
    stages = [subtrees, *([np.array([node]) for node in level] for level in levels)]
    pauses = 1 + np.flatnonzero(np.diff(np.cumsum(cost) // _PIECE_COST))
    return TaskPlan(stages, placement, end, pauses)


def _cut(parent: Array, cost: Array, threads: int) -> tuple[list[list[int]], list[list[int]]]:
    """Each thread's subtrees by their roots, and the levels of fronts above them."""
    total = subtree_sums(parent, cost)
    roots: list[int] = np.flatnonzero(parent < 0).tolist()
    best: tuple[list[list[int]], list[list[int]]] = ([roots], [])
    top: list[int] = []
    shortest = cost.sum()
    for _ in range(_CUTS_PER_THREAD * (threads - 1) if shortest > _STAGE_COST else 0):
        shares, time = _deal(roots, total, threads)
        levels = _levels(top, parent)
        time += _STAGE_COST + sum(_deal(level, cost, threads)[1] + _STAGE_COST for level in levels)
        if time < shortest:
            shortest, best = time, (shares, levels)
        heaviest = max(roots, key=total.__getitem__)
        children = np.flatnonzero(parent == heaviest).tolist()
        if not 0 < len(children) <= _MOST_CHILDREN:
            break
        roots = [root for root in roots if root != heaviest] + children
        top.append(heaviest)
    return best


def _deal(nodes: list[int], cost: Array, threads: int) -> tuple[list[list[int]], float]:
    """Give the costliest node left to the least loaded thread. Also returns the longest time."""
    shares: list[list[int]] = [[] for _ in range(threads)]
    loads = [(0.0, thread) for thread in range(threads)]
    for node in sorted(nodes, key=cost.__getitem__, reverse=True):
        load, thread = loads[0]
        shares[thread].append(node)
        heapq.heapreplace(loads, (load + cost[node], thread))
    return shares, max(loads)[0]


def _levels(top: list[int], parent: Array) -> list[list[int]]:
    """The top fronts by depth, deepest first. `top` lists parents before their children."""
    depth = {-1: -1}
    for node in top:
        depth[node] = depth[parent[node]] + 1
    deepest = max(depth.values())
    return [[node for node in top if depth[node] == level] for level in range(deepest, -1, -1)]


@kernel
def _stack(
    nodes: Array, fronts: Fronts, placement: FrontPlan, kept: Array, side: Array, stacks: Array
) -> None:
    """A front lives from the end of its first child until it is added to its parent.

    With each front on the other stack from its first child, the one to leave is always on top.
    The rows of `stacks` are their tops and their peaks.
    """
    parent, first, slot = fronts.parent, placement.first, placement.slot
    tops, peaks = stacks[0], stacks[1]
    for node in nodes:
        for front in (node, parent[node]):
            opens = first[node] == node if front == node else first[front] == first[node]
            if front >= 0 and opens and not kept[front]:
                side[front] = 0 if front == node else 1 - side[node]
                slot[front] = tops[side[front]]
                tops[side[front]] += (fronts.width[front] + fronts.below[front]) ** 2
                peaks[side[front]] = max(peaks[side[front]], tops[side[front]])
        if not kept[node]:
            tops[side[node]] -= (fronts.width[node] + fronts.below[node]) ** 2
