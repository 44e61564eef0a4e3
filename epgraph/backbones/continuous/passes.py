"""The forward and the backward pass of a moment closure, cell by cell.

Cells go to the compiled code in blocks of one fixed size, with a count of how many are in use.
So it is compiled once, however many observations there are.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from epgraph.backbones.continuous import ode
from epgraph.backbones.continuous.cumulant_equations import CumulantEquations
from epgraph.backbones.continuous.gaussian import GaussianEquations
from epgraph.backbones.continuous.mesh import INSET, NODES, POSITIONS, TimeMesh, lagrange
from epgraph.backbones.continuous.system import Cells, Instant, System, at_nodes, loss_site
from epgraph.compiling.batching import jit, padded
from epgraph.compiling.kernels import chunks
from epgraph.compiling.tracing import float64
from epgraph.runtime.progress import counted

Equations = GaussianEquations | CumulantEquations

_BLOCK = 32  # cells: more mean fewer calls, and more padding in a short model
_CALL = 200_000  # cells × (size of the state)² in one call, for which an interrupt has to wait


class Breakdown(Exception):
    """The equations could not be followed past `time`. The largest `growth` names the component."""

    def __init__(self, time: float, growth: np.ndarray) -> None:
        self.time, self.component = time, int(np.argmax(np.nan_to_num(growth, nan=np.inf)))

    @classmethod
    def at_first(cls, mesh: TimeMesh, broken: np.ndarray) -> "Breakdown":
        """At the first node where some component is `broken`."""
        cell, node, _ = np.argwhere(broken)[0]
        return cls(mesh.times[cell, node], broken[cell, node])


class Passes:
    """Runs one closure on one system, and changes to the implicit solver if that is needed."""

    def __init__(self, equations: Equations, system: System) -> None:
        self.equations, self.system = equations, system
        self._stiff = {_forward: False, _backward: False}

    def forward(self, state: np.ndarray, cells: Cells, adf: bool = False) -> np.ndarray:
        """The filter's state at every node.

        With `adf`, the continuous site is not read but follows the filter.
        """
        states = np.empty((len(cells.start), NODES, len(state)))
        for block in counted(_blocks(len(states), len(state)), "blocks forward"):
            states[block] = self._run(_forward, state, cells.take(block), adf)
            state = states[block.stop - 1, -1]
        return states

    def smooth(self, states: np.ndarray, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """The smoothed means and covariances at every node."""
        informed = np.flatnonzero(_has_sites(cells))
        mean, cov = (array.copy() for array in self.equations.moments(states))
        if not informed.size:
            return mean, cov
        count = informed[-1] + 1  # after the last site there is nothing to smooth
        backs = np.empty_like(states[:count])
        back = self.equations.finish(states[count - 1, -1])
        for block in counted(_blocks(count, len(back))[::-1], "blocks backward"):
            before = states[max(block.start - 1, 0), -1]
            filtered = padded(states[block], _BLOCK)
            result = self._run(_backward, back, cells.take(block), filtered, before)
            backs[block], back = result[:, 1:], result[0, 0]
        smoothed = type(self.equations).smoothed
        mean[:count], cov[:count] = at_nodes(smoothed, self.equations, backs, states[:count])
        return mean, cov

    def _run(self, function: Callable, state: np.ndarray, cells: Cells, *more: Any) -> np.ndarray:
        count = len(cells.start)
        block = jax.tree.map(lambda array: padded(array, _BLOCK), cells)
        while True:
            arguments = (self.equations, self._stiff[function], self.system, state, block, count)
            with float64():
                states, outcome, cell, row, last = map(np.asarray, function(*arguments, *more))
            if outcome == ode.SOLVED:
                return states[:count]
            if outcome == ode.FAILED:
                time = cells.start[cell] + cells.width[cell] * POSITIONS[max(row - 1, 0)]
                raise Breakdown(time, self._growth(last, states[cell, row]))
            self._stiff[function] = True

    def _growth(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """How much each component's moments grew in the span that failed."""
        with np.errstate(all="ignore"):
            old, new = (
                np.abs(mean) + np.sqrt(np.abs(cov.diagonal()))
                for mean, cov in map(self.equations.moments, (before, after))
            )
            return new / (old + 1e-300)


def _blocks(cells: int, size: int) -> list[slice]:
    return chunks(cells, int(np.clip(_CALL // size**2, 1, _BLOCK)))


def _has_sites(cells: Cells) -> np.ndarray:
    arrays = jax.tree.leaves((cells.site, cells.running))
    return np.any([array.reshape(len(array), -1).any(1) for array in arrays], axis=0)


def _along(cell: Cells, position: Array) -> Instant:
    """What holds this far along a cell."""
    time = cell.start + cell.width * (INSET + (1 - 2 * INSET) * position)
    weights = lagrange(position)
    site = jax.tree.map(lambda values: jnp.tensordot(weights, values, 1), cell.running)
    return Instant(time, site, cell.anchor)


def _fill_block(
    cross: Callable[[Array, Array], tuple[Array, ...]], state: Array, count: Array, rows: int
) -> tuple[Any, ...]:
    """Fill a block's rows with `cross(n, state)`, which names the cell and the row it fills."""

    def step(carry: Any) -> Any:
        n, state, states, *_ = carry
        cell, row, reached, outcome = cross(n, state)
        kept = jnp.where(outcome == ode.SOLVED, reached, state)
        return n + 1, kept, states.at[cell, row].set(reached), outcome, cell, row

    blank = jnp.zeros((_BLOCK, rows, len(state)))
    _, state, states, outcome, cell, row = jax.lax.while_loop(
        lambda carry: (carry[0] < count * rows) & (carry[3] == ode.SOLVED),
        step,
        (0, state, blank, ode.SOLVED, 0, 0),
    )
    return states, outcome, cell, row, state


@jit(0, 1)
def _forward(
    equations: Equations,
    stiff: bool,
    system: System,
    state: Array,
    cells: Cells,
    count: Array,
    adf: Array,
) -> tuple[Array, ...]:
    def cross(n: Array, state: Array) -> tuple[Array, ...]:
        index, node = jnp.divmod(n, NODES)
        cell = cells.take(index)
        left, right = jnp.asarray(POSITIONS)[node - 1], jnp.asarray(POSITIONS)[node]

        def field(s: Array, state: Array) -> Array:
            now = _along(cell, left + s * (right - left))
            if system.loss is not None:
                mean, cov = equations.moments(state)
                own = Instant(now.time, loss_site(system.loss, now.time, mean, cov)[1], mean)
                now = jax.tree.map(functools.partial(jnp.where, adf), own, now)
            return cell.width * (right - left) * equations.forward(system, now, state)

        def enter() -> tuple[Array, Array]:
            moved = equations.move(state, cell.matrix, cell.offset)
            return equations.observe(moved, cell.site, cell.anchor), jnp.asarray(ode.SOLVED)

        def advance() -> tuple[Array, Array]:
            return ode.solve(field, state, equations.scale(state), stiff)

        return index, node, *jax.lax.cond(node == 0, enter, advance)

    return _fill_block(cross, state, count, NODES)


@jit(0, 1)
def _backward(
    equations: Equations,
    stiff: bool,
    system: System,
    back: Array,
    cells: Cells,
    count: Array,
    states: Array,
    before: Array,
) -> tuple[Array, ...]:
    """Row 0 of each cell is the state just before the cell; its nodes follow."""

    def cross(n: Array, back: Array) -> tuple[Array, ...]:
        index, row = jnp.divmod(count * (NODES + 1) - 1 - n, NODES + 1)
        cell, filtered = cells.take(index), states[index]
        left, right = jnp.asarray(POSITIONS)[row - 1], jnp.asarray(POSITIONS)[row]
        widest = jax.vmap(equations.scale)(filtered).max(0)

        def field(s: Array, back: Array) -> Array:
            position = right + s * (left - right)
            state = filtered[0] + lagrange(position) @ (filtered - filtered[0])
            rate = equations.backward(system, _along(cell, position), back, state, widest)
            return cell.width * (left - right) * rate

        def leave() -> tuple[Array, Array]:
            previous = jnp.where(index > 0, states[index - 1, -1], before)
            return equations.step_back(back, previous, cell), jnp.asarray(ode.SOLVED)

        def integrate() -> tuple[Array, Array]:
            return ode.solve(field, back, equations.backward_scale(back, filtered[row]), stiff)

        def stay() -> tuple[Array, Array]:
            return back, jnp.asarray(ode.SOLVED)

        branch = (row > 0).astype(int) + (row == NODES)
        return index, row, *jax.lax.switch(branch, [leave, integrate, stay])

    return _fill_block(cross, back, count, NODES + 1)
