"""Sums, products and time derivatives of expressions, without their zeros and ones."""

from collections.abc import Callable, Iterable

from epgraph.errors import ModelError
from epgraph.kinetics.network.expressions import COMPARISONS, Expression, apply, combine, number

ZERO, ONE = number(0), number(1)


def total(terms: Iterable[Expression]) -> Expression:
    return combine("add", [term for term in terms if term != ZERO] or [ZERO])


def product(*factors: Expression) -> Expression:
    if ZERO in factors:
        return ZERO
    return combine("multiply", [factor for factor in factors if factor != ONE] or [ONE])


def time_derivative(node: Expression, slope: Callable[[str], Expression]) -> Expression:
    """By the chain rule, given the `slope` of each name. A step counts as constant."""
    operation, parts = node.operation, node.arguments
    if not parts:
        return slope(node.value) if operation == "name" else number(operation == "time")
    if operation in (*COMPARISONS, "floor", "ceil"):
        return ZERO
    if operation == "where":
        branches = [time_derivative(part, slope) for part in parts[1:]]
        return ZERO if branches == [ZERO, ZERO] else apply("where", parts[0], *branches)
    slopes = [time_derivative(part, slope) for part in parts]
    return total(product(_partial(node, i), each) for i, each in enumerate(slopes) if each != ZERO)


def _partial(node: Expression, place: int) -> Expression:
    first, last = node.arguments[0], node.arguments[-1]
    match node.operation, place:
        case ("add", _) | ("subtract", 0):
            return ONE
        case ("subtract", 1) | ("negative", 0):
            return number(-1)
        case "multiply", _:
            return node.arguments[1 - place]
        case ("divide", 0) | ("log", 0):
            return apply("divide", ONE, last)
        case "divide", 1:
            return apply("negative", apply("divide", node, last))
        case "power", 0:
            return product(last, apply("power", first, apply("subtract", last, ONE)))
        case "power", 1:
            return product(node, apply("log", first))
        case "exp", 0:
            return node
        case "sin", 0:
            return apply("cos", first)
        case "cos", 0:
            return apply("negative", apply("sin", first))
    raise ModelError(f"the rate of change of '{node.operation}' is not supported")
