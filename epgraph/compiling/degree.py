"""The polynomial degree of a JAX function, read from its trace.

Knowing it, Gaussian averages can be exact and cheap, and a linear model needs no closure.
The answer is an upper bound; an operation that is not known to be polynomial makes it infinite.
"""

import math
from collections.abc import Sequence
from typing import Any

_LINEAR = {
    *("add", "add_any", "sub", "neg", "cumsum", "reduce_sum", "scatter", "scatter-add", "gather"),
    *("broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "squeeze", "tile"),
    *("slice", "dynamic_slice", "dynamic_update_slice", "split", "stack", "unstack", "transpose"),
}
_CALLS = frozenset({"jit", "pjit", "closed_call"})


def polynomial_degree(jaxpr: Any, degrees: Sequence[float]) -> float:
    """The degree of the outputs, given that of each input; infinite if not a polynomial."""
    return max(_propagate(jaxpr, degrees), default=0)


def _propagate(jaxpr: Any, degrees: Sequence[float]) -> list[float]:
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = {id(variable): degree for variable, degree in zip(jaxpr.invars, degrees, strict=True)}
    for equation in jaxpr.eqns:
        inputs = [known.get(id(variable), 0) for variable in equation.invars]
        if equation.primitive.name in _CALLS:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            outputs = _propagate(inner, inputs)
        else:
            outputs = [_result(equation, inputs)] * len(equation.outvars)
        known.update(zip(map(id, equation.outvars), outputs, strict=True))
    return [known.get(id(variable), 0) for variable in jaxpr.outvars]


def _result(equation: Any, inputs: list[float]) -> float:
    name, highest = equation.primitive.name, max(inputs, default=0)
    if highest == 0 or name in _LINEAR:
        return highest
    if name in ("mul", "dot_general"):
        return sum(inputs)
    if name == "square":
        return 2 * highest
    if name == "integer_pow" and equation.params["y"] > 0:
        return equation.params["y"] * highest
    if name == "reduce_prod":
        shape = equation.invars[0].aval.shape
        return highest * math.prod(shape[axis] for axis in equation.params["axes"])
    keeps_degree = (
        (name == "div" and inputs[1] == 0)
        or (name == "select_n" and inputs[0] == 0)
        or (name == "convert_element_type" and equation.params["new_dtype"].kind == "f")
    )
    return highest if keeps_degree else math.inf
