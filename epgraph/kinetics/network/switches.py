"""The times at which formulas jump or kink, so that no solver steps over an input.

A switch is a comparison, floor, ceil, abs, min or max of the time and the parameters alone. Its
level is the sign, or the whole part, of its argument. Switches are solved from the inside out.
Between the inner breaks a linear argument is monotone, so bisection finds every change of level,
to rounding. Any other argument is first cut at its turning points, which a grid searches for.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import InferenceError
from epgraph.kinetics.network.expressions import COMPARISONS, TIME, Expression, apply

MAX_BREAKS = 100_000
ROUNDING = 1e-14  # as a share of a time: times that are closer than this are one
STEPS = ("floor", "ceil", *COMPARISONS)
_KINKS = ("abs", "minimum", "maximum")
_GRIDS = (2**13, 2**16, 2**19)
_POINTS_PER_TURN = 16  # with fewer, the grid may be hiding turns
_HALVINGS = 70


class Switches:
    """The switches of some formulas.

    Attributes:
        parameters: The names that the breaks depend on.
        unforeseen: The steps that depend on the time and on the state too.
        curved: Whether the time enters otherwise than linearly between the breaks.
    """

    def __init__(self, formulas: Iterable[Expression], state: Collection[str]) -> None:
        timed = [formula for formula in formulas if "time" in formula.operations]
        found = dict.fromkeys(node for formula in timed for node in _inside_out(formula))
        self._nodes = [node for node in found if node.names.isdisjoint(state)]
        self.unforeseen = [n for n in found if n.operation in STEPS and n.names & set(state)]
        self.parameters = frozenset().union(*(node.names for node in self._nodes))
        self.curved = bool(self.unforeseen) or any(_degree(formula) > 1 for formula in timed)

    def between(self, t0: float, t1: float, parameters: Mapping[str, float]) -> Array:
        """The sorted breaks strictly between two times."""
        found: dict[Expression, Array] = {}
        with np.errstate(all="ignore"):
            for node in self._nodes:
                inner = [found[part] for part in _inside_out(node) if part is not node]
                edges = np.concatenate([[t0], inside(t0, t1, *inner), [t1]])
                found[node] = _solve(node, edges, parameters)
        return inside(t0, t1, *found.values())


def inside(t0: float, t1: float, *times: Array) -> Array:
    """The times strictly between two others, sorted, and without those that repeat to rounding."""
    every = np.unique(np.concatenate([[], *times]))
    every = every[(every > t0 + ROUNDING * abs(t0)) & (every < t1 - ROUNDING * abs(t1))]
    return every[np.diff(every, prepend=-np.inf) > ROUNDING * abs(every)]


def _inside_out(node: Expression) -> Iterator[Expression]:
    if "time" in node.operations:
        for part in node.arguments:
            yield from _inside_out(part)
        if node.operation in STEPS or node.operation in _KINKS:
            yield node


def _degree(node: Expression) -> int:
    """In the time, between breaks: 0, 1, or more for anything else."""
    if "time" not in node.operations or node.operation in STEPS:
        return 0
    degrees = [_degree(part) for part in node.arguments]
    if node.operation in ("time", "add", "subtract", "negative", "where", *_KINKS):
        return max(degrees, default=1)
    if node.operation == "multiply" or (node.operation == "divide" and not degrees[1]):
        return sum(degrees)
    return 2 * any(degrees)


def _solve(node: Expression, edges: Array, parameters: Mapping[str, float]) -> Array:
    parts = node.arguments
    others = [part for part in parts if part != TIME]
    if len(parts) == 2 and len(others) == 1 and "time" not in others[0].operations:
        return np.array([others[0].number(parameters)])
    argument = apply("subtract", *parts) if len(parts) == 2 else parts[0]
    if _degree(argument) == 0:
        return np.empty(0)

    def value(times: Array) -> Array:
        return argument.evaluate(parameters, times)

    def level(times: Array) -> Array:
        rounded = np.floor if node.operation in ("floor", "ceil") else np.sign
        return np.nan_to_num(rounded(value(times)), nan=0.5)

    margin = ROUNDING * np.maximum(abs(edges[:-1]), abs(edges[1:]))
    samples = [edges[:-1] + margin, edges[1:] - margin]
    if _degree(argument) > 1:
        samples += _grid_and_turns(value, samples[0][0], samples[1][-1])
    return _changes(level, np.unique(np.concatenate(samples)))


def _grid_and_turns(value: Callable[[Array], Array], t0: float, t1: float) -> list[Array]:
    for points in _GRIDS:
        grid = np.linspace(t0, t1, points + 1)
        rise = np.sign(np.diff(value(grid)))
        turns = np.flatnonzero((rise[:-1] != 0) & (rise[:-1] * rise[1:] <= 0))
        if len(turns) * _POINTS_PER_TURN < points:
            break
    low, high, sign = grid[turns], grid[turns + 2], rise[turns]
    for _ in range(_HALVINGS if len(turns) else 0):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        later = sign * value(left) < sign * value(right)
        low, high = np.where(later, left, low), np.where(later, high, right)
    return [grid, low]


def _changes(level: Callable[[Array], Array], samples: Array) -> Array:
    """Where the level changes, if it is monotone between the samples."""
    low, high = samples[:-1], samples[1:]
    for _ in range(_HALVINGS):
        differ = level(low) != level(high)
        low, high = low[differ], high[differ]
        if len(low) > MAX_BREAKS:
            raise InferenceError(
                f"a rate switches more than {MAX_BREAKS:,} times between t = {samples[0]:g} and "
                f"{samples[-1]:g}: take a shorter span, or a smooth input"
            )
        middle = (low + high) / 2
        if ((middle == low) | (middle == high)).all():
            break
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
    # The last digit is rounding's: without it, 24 is not 24.000000000000004.
    return np.array([float(f"{time:.15g}") for time in high])
