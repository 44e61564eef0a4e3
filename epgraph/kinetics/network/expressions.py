"""Rate laws as small immutable trees, which can be compared, evaluated and inspected.

A tree knows its size and depth, so one that is too large is refused while it is being built.
"""

import functools
import importlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np

from epgraph.errors import ModelError

MAX_DEPTH = 100  # parsing and evaluating recurse, and must stay within Python's stack
MAX_SIZE = 10_000  # nodes: substituting functions into each other can grow a tree exponentially
_MAX_WHOLE_POWER = 1000  # a higher power is not treated as a polynomial

# Operations carry the names that NumPy and jax.numpy share. Truth is 1 or 0.
UNARY = (
    *("negative", "abs", "sqrt", "exp", "log", "log10", "floor", "ceil"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "factorial"),
    *("arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh"),
)
COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
BINARY = ("add", "subtract", "multiply", "divide", "power", "minimum", "maximum", *COMPARISONS)
ARITY = dict.fromkeys(UNARY, 1) | dict.fromkeys(BINARY, 2) | {"where": 3}


@dataclass(frozen=True)
class Expression:
    """An operation on arguments, or a leaf: a "number", a "name" or the "time"."""

    operation: str
    arguments: tuple["Expression", ...] = ()
    value: Any = None
    size: int = field(default=1, compare=False, repr=False)
    depth: int = field(default=1, compare=False, repr=False)

    def walk(self) -> Iterator["Expression"]:
        waiting = [self]
        while waiting:
            node = waiting.pop()
            yield node
            waiting.extend(reversed(node.arguments))

    @functools.cached_property
    def names(self) -> frozenset[str]:
        return frozenset([self.value] if self.operation == "name" else []).union(
            *(part.names for part in self.arguments)
        )

    @functools.cached_property
    def operations(self) -> frozenset[str]:
        return frozenset([self.operation]).union(*(part.operations for part in self.arguments))

    def substitute(self, replacements: Mapping["Expression", "Expression"]) -> "Expression":
        """This tree with some of its leaves replaced."""
        if not self.arguments:
            return replacements.get(self, self)
        if not replacements:
            return self
        parts = [part.substitute(replacements) for part in self.arguments]
        same = all(new is old for new, old in zip(parts, self.arguments, strict=True))
        return self if same else apply(self.operation, *parts)

    def evaluate(self, values: Mapping[str, Any], time: Any = None, xp: ModuleType = np) -> Any:
        """The value for these names and this time, computed by the array module `xp`."""
        if not self.arguments:
            if self.operation == "name":
                return values[self.value]
            return time if self.operation == "time" else self.value
        arguments = [part.evaluate(values, time, xp) for part in self.arguments]
        if self.operation == "power" and (whole := _whole_number(self.arguments[1])) is not None:
            arguments[1] = whole  # keeps derivatives finite at zero and below
        if self.operation == "factorial":
            special = "scipy.special" if xp is np else "jax.scipy.special"
            return importlib.import_module(special).gamma(arguments[0] + 1.0)
        result = getattr(xp, self.operation)(*arguments)
        return xp.where(result, 1.0, 0.0) if self.operation in COMPARISONS else result

    def number(self, values: Mapping[str, float], time: float = 0.0) -> float:
        """The value as a float; NaN or infinite where the arithmetic fails."""
        with np.errstate(all="ignore"):
            return float(self.evaluate(values, time))

    def degree(self, species: frozenset[str]) -> int | None:
        """The degree as a polynomial in `species`, or None if it is not one."""
        if not self.arguments:
            return int(self.operation == "name" and self.value in species)
        found = [part.degree(species) for part in self.arguments]
        degrees = [degree for degree in found if degree is not None]
        if len(degrees) < len(found):
            return None
        match self.operation:
            case "add" | "subtract" | "negative":
                return max(degrees)
            case "multiply":
                return sum(degrees)
            case "divide" if degrees[1] == 0:
                return degrees[0]
            case "where" if degrees[0] == 0:
                return max(degrees)
            case "power" if (whole := _whole_number(self.arguments[1])) is not None:
                return degrees[0] * whole
        return None if any(degrees) else 0


TIME = Expression("time")


def number(value: float) -> Expression:
    return Expression("number", value=float(value))


def name(text: str) -> Expression:
    return Expression("name", value=text)


def apply(operation: str, *arguments: Expression) -> Expression:
    if len(arguments) != ARITY[operation]:
        raise ModelError(
            f"'{operation}' takes {ARITY[operation]} argument(s), and was given {len(arguments)}"
        )
    size = 1 + sum(part.size for part in arguments)
    depth = 1 + max(part.depth for part in arguments)
    require_shallow(depth)
    if size > MAX_SIZE:
        raise ModelError(f"the expression has more than {MAX_SIZE:,} terms, the limit: simplify it")
    return Expression(operation, arguments, size=size, depth=depth)


def combine(operation: str, parts: Sequence[Expression]) -> Expression:
    """An associative operation on many parts, as a balanced tree: long sums stay shallow."""
    if not parts:
        raise ModelError(f"'{operation}' needs at least one argument")
    if len(parts) == 1:
        return parts[0]
    half = (len(parts) + 1) // 2
    return apply(operation, combine(operation, parts[:half]), combine(operation, parts[half:]))


def require_shallow(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise ModelError(
            f"the expression is nested more than {MAX_DEPTH} deep, the limit: simplify it"
        )


def _whole_number(expression: Expression) -> int | None:
    value = expression.value
    if expression.operation == "number" and value.is_integer() and 0 <= value <= _MAX_WHOLE_POWER:
        return int(value)
    return None
