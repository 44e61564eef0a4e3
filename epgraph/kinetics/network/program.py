"""Formulas as a program for a small register machine.

The program is data, so a kernel that runs it is compiled once, and cached, for all networks.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload, register_jitable

from epgraph.arrays import Array
from epgraph.kinetics.network.expressions import COMPARISONS, Expression
from epgraph.kinetics.network.reactions import Propensities

_OPERATIONS = (
    *("multiply", "add", "subtract", "divide", "power", "negative", "where", "minimum", "maximum"),
    *COMPARISONS,
    *("abs", "sqrt", "exp", "log", "log10", "floor", "ceil", "sin", "cos", "tan", "tanh"),
    *("sinh", "cosh", "arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh", "factorial"),
)
# These helpers allocate nothing, and counting references to their arrays would dominate.
BORROWING: dict[str, Any] = {"error_model": "numpy", "_nrt": False}


class Program(NamedTuple):
    """Registers hold the time, the amounts, the parameters, then constants and results."""

    instructions: Array  # rows of (operation, target, three sources)
    outputs: Array


def assemble(formulas: Sequence[Expression], names: Sequence[str]) -> tuple[Program, Array]:
    """The program for these formulas, and its registers with the constants in place."""
    registers = [0.0] * (1 + len(names))
    places: dict[tuple[object, ...], int] = {("time", None): 0}
    places |= {("name", key): i for i, key in enumerate(names, start=1)}
    instructions = []
    seen: dict[int, int] = {}  # a rule's tree is shared by all the formulas that use it

    def place(node: Expression) -> int:
        if id(node) in seen:
            return seen[id(node)]
        sources = [place(part) for part in node.arguments]
        key = (node.operation, *sources) if sources else (node.operation, node.value)
        if key not in places:
            places[key] = len(registers)
            registers.append(node.value or 0.0)
            if sources:
                code = _OPERATIONS.index(node.operation)
                instructions.append([code, places[key], *sources, 0, 0][:5])
        seen[id(node)] = places[key]
        return places[key]

    outputs = np.array([place(formula) for formula in formulas], dtype=np.int64)
    return Program(np.array(instructions, np.int64).reshape(-1, 5), outputs), np.array(registers)


def as_function(propensities: Propensities) -> tuple[Callable[..., Any], bool]:
    """Laws with Python functions as a function of the registers, and whether they read the time."""
    from epgraph.compiling.traced_function import compiled, trace
    from epgraph.compiling.tracing import float64

    size = len(propensities.species)

    def rates(time: Any, rest: Any) -> Any:
        return propensities(time, rest[:size], rest[size:])

    example = np.ones(1 + size + len(propensities.parameters))
    traced = trace(rates, example[0], example[1:], what="a rate function")
    run = compiled(_on_registers, traced)

    def program(registers: np.ndarray) -> Any:
        with float64():
            return run(registers)

    jaxpr = traced.form.jaxpr
    return program, any(source is jaxpr.invars[0] for step in jaxpr.eqns for source in step.invars)


def _on_registers(rates: Callable[..., Any]) -> Callable[..., Any]:
    return lambda registers: rates(registers[0], registers[1:])


@register_jitable(error_model="numpy")
def _rarest_operation(code: int, a: float) -> float:
    if code < 28:
        return np.sinh(a) if code == 26 else np.cosh(a)
    if code < 31:
        return np.arcsin(a) if code == 28 else np.arccos(a) if code == 29 else np.arctan(a)
    if code < 34:
        return np.arcsinh(a) if code == 31 else np.arccosh(a) if code == 32 else np.arctanh(a)
    return math.gamma(a + 1)


@register_jitable(error_model="numpy")
def _rare_operation(code: int, a: float, b: float, c: float) -> float:
    if code == 4:
        return a * a if b == 2 else a**b
    if code < 9:
        return (-a, b if a else c, min(a, b), max(a, b))[code - 5]
    if code < 15:
        return 1.0 if (a < b, a <= b, a > b, a >= b, a == b, a != b)[code - 9] else 0.0
    if code < 17:
        return abs(a) if code == 15 else np.sqrt(a)
    if code < 20:
        return np.exp(a) if code == 17 else np.log(a) if code == 18 else np.log10(a)
    if code < 22:
        return np.floor(a) if code == 20 else np.ceil(a)
    if code < 24:
        return np.sin(a) if code == 22 else np.cos(a)
    if code < 26:
        return np.tan(a) if code == 24 else np.tanh(a)
    return _rarest_operation(code, a)


@register_jitable(**BORROWING)
def execute(lines: Array, registers: Array) -> None:
    for i in range(len(lines)):
        code, a, b = lines[i, 0], registers[lines[i, 2]], registers[lines[i, 3]]
        if code == 0:
            result = a * b
        elif code < 4:
            result = a + b if code == 1 else a - b if code == 2 else a / b
        else:
            result = _rare_operation(code, a, b, registers[lines[i, 4]])
        registers[lines[i, 1]] = result


def evaluate(program: Any, registers: Array, results: Array) -> None:
    """Fill in the first outputs. Uncompiled, the program is a function of the registers."""
    results[:] = program(registers)


@overload(evaluate, jit_options=BORROWING, strict=False)  # type: ignore[arg-type]
def _interpreter(program: Any, registers: Any, results: Any) -> Any:
    def evaluate(program: Any, registers: Any, results: Any) -> None:
        execute(program.instructions, registers)
        for r in range(len(results)):
            results[r] = registers[program.outputs[r]]

    return evaluate
