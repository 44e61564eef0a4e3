"""The part of a function of (t, x) that depends on t alone: its inputs, and its switches.

A short pulse is easily stepped over, but each of the comparisons that make it changes only once. So
those are taken out of the trace, and can be searched apart.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from epgraph.arrays import Array
from epgraph.compiling.traced_function import TracedFunction
from epgraph.compiling.tracing import float64

_OF_STATE = object()
_STEPS: dict[str, Any] = {
    "floor": jnp.floor,
    "ceil": jnp.ceil,
    "round": jnp.round,
    "sign": jnp.sign,
    "abs": lambda a: a < 0,
    "max": lambda a, b: a < b,
    "min": lambda a, b: a < b,
    "rem": lambda a, b: jnp.trunc(a / b),
}
"""For each operation that jumps or kinks, a whole number that changes where it does."""


class Signals(NamedTuple):
    """Each has a row for each time."""

    switches: Array
    inputs: Array
    """All that the rest of the function reads of the time."""


def reads_the_time(function: TracedFunction) -> bool:
    jaxpr = function.form.jaxpr
    read = [atom for equation in jaxpr.eqns for atom in equation.invars]
    return any(atom is jaxpr.invars[0] for atom in [*read, *jaxpr.outvars])


def signals(function: TracedFunction, times: Array) -> Signals:
    def at(time: Any) -> tuple[list[Any], list[Any]]:
        found: tuple[list[Any], list[Any]] = [], []
        given = [*function.arrays, *np.asarray(function.numbers), time, _OF_STATE]
        found[1].extend(filter(_varies, _run(function.form.jaxpr, given, *found)))
        return found

    with float64():
        found = jax.vmap(at)(times)
    none = np.zeros((len(times), 0))
    rows = ([np.asarray(values, float).reshape(len(times), -1) for values in own] for own in found)
    return Signals(*(np.hstack([none, *own]) for own in rows))


def _varies(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _run(
    jaxpr: core.Jaxpr, given: Sequence[Any], switches: list[Any], inputs: list[Any]
) -> list[Any]:
    """Evaluate all that does not depend on the state."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def value(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else known[atom]

    for equation in jaxpr.eqns:
        operands, name = list(map(value, equation.invars)), equation.primitive.name
        if name == "jit":
            body = equation.params["jaxpr"]
            results = _run(body.jaxpr, [*body.consts, *operands], switches, inputs)
        elif any(operand is _OF_STATE for operand in operands):
            inputs += [
                own for own in filter(_varies, operands) if not any(own is i for i in inputs)
            ]
            results = [_OF_STATE] * len(equation.outvars)
        else:
            alone = jaxpr.replace(
                constvars=[],
                invars=[atom for atom in equation.invars if not isinstance(atom, core.Literal)],
                outvars=equation.outvars,
                eqns=[equation],
                debug_info=jaxpr.debug_info._replace(arg_names=None, result_paths=None),
            )
            results = jax.core.eval_jaxpr(alone, [], *map(value, alone.invars))
            if any(map(_varies, results)):
                switches += [_STEPS[name](*operands)] if name in _STEPS else []
                switches += [own for own in results if own.dtype.kind in "biu"]
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(value, jaxpr.outvars))
