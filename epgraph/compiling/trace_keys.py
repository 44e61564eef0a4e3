"""Keys that are equal for two JAX traces only if they compute the same thing.

A trace (a jaxpr) lists its operations, and that list is the key. Custom derivative rules are the
exception: JAX keeps them as Python functions, which may read any number. So each rule that is not
JAX's own is traced too, and its trace joins the key.
"""

import hashlib
import os
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

_HIGHEST_ORDER = 3  # of the derivatives that solvers take of a log density
_JAX_SOURCE = os.path.join(os.path.dirname(jax.__file__), "_src", "")
_RULES = {"custom_jvp_call": "jvp_jaxpr_fun", "custom_vjp_call": "fwd_jaxpr_thunk"}


def trace_key(value: object, order: int = _HIGHEST_ORDER) -> Hashable:
    """The key of a trace, or of a part of one, with its derivative rules up to `order`."""
    if isinstance(value, core.ClosedJaxpr):
        return trace_key(value.jaxpr, order), *map(_digest, value.consts)
    if isinstance(value, core.Jaxpr):
        return tuple(_steps(value, order))
    if isinstance(value, tuple | list):
        return tuple(trace_key(item, order) for item in value)
    try:
        hash(value)
    except TypeError:
        return object()  # equal to nothing else
    return value


def calls_user_code(equation: core.JaxprEqn) -> bool:
    """Whether an operation holds the trace of a function that may not be JAX's own."""
    bodies = list(_bodies(tuple(equation.params.values())))
    if bodies and equation.primitive.name not in ("jit", *_RULES):
        return True
    rule = equation.params.get(_RULES.get(equation.primitive.name, ""))
    sources = [part.debug_info.func_src_info for part in ([rule] if rule else bodies)]
    if any(_JAX_SOURCE not in source or "control_flow" in source for source in sources):
        return True
    return any(calls_user_code(inner) for body in bodies for inner in body.eqns)


def _bodies(value: object) -> Iterator[core.Jaxpr]:
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        yield value if isinstance(value, core.Jaxpr) else value.jaxpr
    for item in value if isinstance(value, tuple) else ():
        yield from _bodies(item)


def _steps(jaxpr: core.Jaxpr, order: int) -> Iterator[Hashable]:
    numbers: dict[core.Var, int] = {}

    def name(atom: core.Var | core.Literal) -> Hashable:
        if isinstance(atom, core.Literal):
            return np.asarray(atom.val).tobytes(), atom.aval
        return numbers.setdefault(atom, len(numbers)), atom.aval

    yield tuple(map(name, jaxpr.constvars)), tuple(map(name, jaxpr.invars))
    for equation in jaxpr.eqns:
        settings: object = list(equation.params.items())
        if equation.primitive.name in _RULES:
            rule = equation.params[_RULES[equation.primitive.name]].debug_info.func_src_info
            settings = [equation.params["call_jaxpr"], rule]
            if order and calls_user_code(equation):
                yield trace_key(_derivative(equation, jaxpr), order - 1)
        atoms = map(name, [*equation.invars, *equation.outvars])
        yield equation.primitive, trace_key(settings, order), *atoms
    yield tuple(map(name, jaxpr.outvars))


def _derivative(equation: core.JaxprEqn, within: core.Jaxpr) -> object:
    """The trace of one operation's vector-Jacobian product."""
    inputs: list[Any] = [core.Var(atom.aval) for atom in equation.invars]
    step = equation.replace(invars=inputs)
    alone = within.replace(constvars=[], invars=inputs, outvars=step.outvars, eqns=[step])

    def product(*arguments: jax.Array) -> object:
        values, transposed = jax.vjp(lambda *a: jax.core.eval_jaxpr(alone, [], *a), *arguments)
        return transposed(values)

    try:
        return jax.make_jaxpr(product)(*(variable.aval for variable in inputs))
    except Exception:  # a rule without a reverse mode may still serve, but cannot be compared
        return object()


def _digest(array: Any) -> bytes:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return hashlib.blake2b(np.asarray(array).tobytes()).digest()
