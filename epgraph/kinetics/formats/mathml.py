"""From libSBML's trees of MathML to expressions."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

from epgraph.errors import ModelError, import_extra
from epgraph.kinetics.network import expressions
from epgraph.kinetics.network.expressions import TIME, Expression, apply, combine, name, number

if TYPE_CHECKING:
    from libsbml import ASTNode, Model

_ZERO, _ONE = number(0), number(1)
_RELATIONS = zip(("LT", "LEQ", "GT", "GEQ", "EQ", "NEQ"), expressions.COMPARISONS, strict=True)
_DIRECT = {
    "DIVIDE": "divide",
    "POWER": "power",
    "FUNCTION_POWER": "power",
    "FUNCTION_LN": "log",
    "FUNCTION_CEILING": "ceil",
    **{f"RELATIONAL_{kind}": operation for kind, operation in _RELATIONS},
} | {f"FUNCTION_{f.upper()}": f for f in ("abs", "exp", "floor", "sin", "cos", "tan", "tanh")}
# Each with its value on no arguments.
_ASSOCIATIVE = {
    "PLUS": ("add", [_ZERO]),
    "TIMES": ("multiply", [_ONE]),
    "LOGICAL_AND": ("minimum", [_ONE]),
    "LOGICAL_OR": ("maximum", [_ZERO]),
    "FUNCTION_MIN": ("minimum", []),
    "FUNCTION_MAX": ("maximum", []),
}
_CONSTANTS = {
    "NAME_TIME": TIME,
    "NAME_AVOGADRO": number(6.02214179e23),  # the value that SBML fixes
    "CONSTANT_PI": number(math.pi),
    "CONSTANT_E": number(math.e),
    "CONSTANT_TRUE": _ONE,
    "CONSTANT_FALSE": _ZERO,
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
        # Counted across functions and rules too, which stops any that refer to themselves.
        self._depth += 1
        expressions.require_shallow(self._depth)
        if kind == "NAME":
            result = resolve(node.getName())
        else:
            parts = [self(child, resolve) for child in _operands(node, kind in _ASSOCIATIVE)]
            is_call = kind == "FUNCTION"
            result = self._call(node.getName(), parts) if is_call else _apply(node, kind, parts)
        self._depth -= 1
        return result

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
    if kind in _ASSOCIATIVE:
        operation, empty = _ASSOCIATIVE[kind]
        return combine(operation, parts or empty)
    match kind, parts:
        case "MINUS", _:
            return apply("negative" if len(parts) == 1 else "subtract", *parts)
        case "LOGICAL_NOT", [truth]:
            return apply("equal", truth, _ZERO)
        case "LOGICAL_XOR", [_, _]:
            return apply("not_equal", *parts)
        case "FUNCTION_ROOT", [degree, value]:
            return apply("power", value, apply("divide", _ONE, degree))
        case "FUNCTION_LOG", [base, value]:
            return apply("divide", apply("log", value), apply("log", base))
        case "FUNCTION_PIECEWISE", _:
            result = parts.pop() if len(parts) % 2 else number(math.nan)
            while parts:
                result = apply("where", parts.pop(), parts.pop(), result)
            return result
    what = kind.rpartition("_")[2].lower() or node.getName()
    raise ModelError(f"the MathML function '{what}' is not supported")
