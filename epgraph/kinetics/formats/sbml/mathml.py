"""From libSBML's trees of MathML to expressions."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from epgraph.errors import ModelError, import_extra
from epgraph.kinetics.network import expressions
from epgraph.kinetics.network.calculus import ONE, ZERO
from epgraph.kinetics.network.expressions import TIME, Expression, apply, combine, name, number

if TYPE_CHECKING:
    from libsbml import ASTNode, Model

RATE_OF = "rate of "
"""Before an identifier, asks for its rate of change. No identifier has a space."""

_SIGNS = ("LT", "LEQ", "GT", "GEQ", "EQ", "NEQ")
_RELATIONS = {f"RELATIONAL_{s}": op for s, op in zip(_SIGNS, expressions.COMPARISONS, strict=True)}
_RECIPROCALS = {"SEC": "cos", "CSC": "sin", "COT": "tan"}
_RECIPROCALS |= {f"{key}H": f"{function}h" for key, function in _RECIPROCALS.items()}
_DIRECT = {
    "DIVIDE": "divide",
    "POWER": "power",
    "FUNCTION_POWER": "power",
    "FUNCTION_LN": "log",
    "FUNCTION_CEILING": "ceil",
} | {f"FUNCTION_{f.upper()}": f for f in expressions.UNARY if f != "log"}
# Each with its value on no arguments.
_ASSOCIATIVE = {
    "PLUS": ("add", [ZERO]),
    "TIMES": ("multiply", [ONE]),
    "LOGICAL_AND": ("minimum", [ONE]),
    "LOGICAL_OR": ("maximum", [ZERO]),
    "FUNCTION_MIN": ("minimum", []),
    "FUNCTION_MAX": ("maximum", []),
}
_CONSTANTS = {
    "NAME_TIME": TIME,
    "NAME_AVOGADRO": number(6.02214179e23),  # the value that SBML fixes
    "CONSTANT_PI": number(math.pi),
    "CONSTANT_E": number(math.e),
    "CONSTANT_TRUE": ONE,
    "CONSTANT_FALSE": ZERO,
}


class Translator:
    """Translates the mathematics of one model, and expands calls of its functions."""

    def __init__(self, model: Model) -> None:
        libsbml = import_extra("libsbml", "sbml")
        self._kinds = {getattr(libsbml, key): key[4:] for key in dir(libsbml) if key[:4] == "AST_"}
        self._definitions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self._functions: dict[str, tuple[list[Expression], Expression]] = {}
        self._depth = 0

    def __call__(self, node: ASTNode, resolve: Callable[[str], Expression]) -> Expression:
        """The expression of `node`, with each identifier as `resolve` gives it."""
        if node is None:
            raise ModelError("its mathematics is missing")
        kind = self._kinds.get(node.getType(), "")
        if node.isNumber():
            return number(node.getValue())
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        with self.nested():
            if kind == "NAME":
                return resolve(node.getName())
            operands = _operands(node, kind in _ASSOCIATIVE)
            if self._is_rate_of(node, kind) and len(operands) == 1 and operands[0].isName():
                return resolve(RATE_OF + operands[0].getName())
            parts = [self(child, resolve) for child in operands]
            is_call = kind == "FUNCTION"
            return self._call(node.getName(), parts) if is_call else _apply(node, kind, parts)

    @contextlib.contextmanager
    def nested(self) -> Iterator[None]:
        """Depth is counted across functions and rules, which stops any that refer to themselves."""
        expressions.require_shallow(self._depth + 1)
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1

    def _is_rate_of(self, node: ASTNode, kind: str) -> bool:
        """Before SBML had the symbol, tools wrote a function of that name whose value is NaN."""
        if kind == "FUNCTION" and node.getName() == "rateOf" and "rateOf" in self._definitions:
            body = self._definitions["rateOf"].getBody()
            return body is not None and body.isNaN()
        return kind == "FUNCTION_RATE_OF"

    def _call(self, function: str, arguments: list[Expression]) -> Expression:
        if function not in self._definitions:
            raise ModelError(f"the function '{function}' is not defined")
        if function not in self._functions:
            definition = self._definitions[function]
            count = definition.getNumArguments()
            slots = [name(definition.getArgument(i).getName()) for i in range(count)]
            body = self(definition.getBody(), name)
            for free in sorted(body.names - {slot.value for slot in slots}):
                raise ModelError(f"the function '{function}' uses '{free}', not an argument of it")
            self._functions[function] = slots, body
        slots, body = self._functions[function]
        if len(slots) != len(arguments):
            raise ModelError(
                f"the function '{function}' takes {len(slots)} argument(s), not {len(arguments)}"
            )
        return body.substitute(dict(zip(slots, arguments, strict=True)))


def _operands(node: ASTNode, flatten: bool) -> list[ASTNode]:
    """The children of a node. libSBML nests a long sum or product; this undoes that."""
    operands, waiting = [], [node]
    while waiting:
        current = waiting.pop()
        if current is node or (flatten and current.getType() == node.getType()):
            waiting += [current.getChild(i) for i in reversed(range(current.getNumChildren()))]
        else:
            operands.append(current)
    return operands


def _apply(node: ASTNode, kind: str, parts: list[Expression]) -> Expression:
    if kind in _DIRECT:
        return apply(_DIRECT[kind], *parts)
    if kind in _RELATIONS and len(parts) > 1:
        return combine(
            "minimum", [apply(_RELATIONS[kind], *two) for two in itertools.pairwise(parts)]
        )
    if kind.startswith("LOGICAL"):
        parts = [_truth(part) for part in parts]
    function = kind.removeprefix("FUNCTION_")
    if function in _RECIPROCALS:
        return apply("divide", ONE, apply(_RECIPROCALS[function], *parts))
    if function.removeprefix("ARC") in _RECIPROCALS:
        inverse = "arc" + _RECIPROCALS[function.removeprefix("ARC")]
        return apply(inverse, apply("divide", ONE, *parts))
    if kind in _ASSOCIATIVE:
        operation, empty = _ASSOCIATIVE[kind]
        return combine(operation, parts or empty)
    match kind, parts:
        case "MINUS", _:
            return apply("negative" if len(parts) == 1 else "subtract", *parts)
        case "LOGICAL_NOT", [truth]:
            return apply("equal", truth, ZERO)
        case "LOGICAL_XOR", _:
            return combine("not_equal", parts or [ZERO])
        case "LOGICAL_IMPLIES", [_, _]:
            return apply("less_equal", *parts)
        case "FUNCTION_QUOTIENT", [_, _]:
            return _quotient(*parts)
        case "FUNCTION_REM", [value, divisor]:
            return apply("subtract", value, apply("multiply", divisor, _quotient(*parts)))
        case "FUNCTION_DELAY", [value, delay] if delay == ZERO:
            return value
        case "FUNCTION_ROOT", [degree, value]:
            return apply("power", value, apply("divide", ONE, degree))
        case "FUNCTION_LOG", [base, value]:
            return apply("divide", apply("log", value), apply("log", base))
        case "FUNCTION_PIECEWISE", _:
            result = parts.pop() if len(parts) % 2 else number(math.nan)
            while parts:
                result = apply("where", parts.pop(), parts.pop(), result)
            return result
    what = kind.rpartition("_")[2].lower() or node.getName()
    raise ModelError(f"the MathML function '{what}' is not supported")


def _truth(value: Expression) -> Expression:
    """Any number but zero is true."""
    return value if value.operation in expressions.COMPARISONS else apply("not_equal", value, ZERO)


def _quotient(value: Expression, divisor: Expression) -> Expression:
    """Rounded towards zero."""
    ratio = apply("divide", value, divisor)
    return apply("where", apply("less", ratio, ZERO), apply("ceil", ratio), apply("floor", ratio))
