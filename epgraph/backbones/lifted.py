"""A JAX function as data: its structure is static, and all of its numbers are inputs.

Compiled code that takes such a function is reused for every function of the same form. So a
model that is rebuilt with other rates, or with other arrays in its closure, compiles nothing.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend import core

from epgraph.backbones.degree import polynomial_degree
from epgraph.tracing import float64


@dataclass(frozen=True)
class _Form:
    key: Hashable
    jaxpr: Any = field(compare=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lifted:
    """A function with one result. `degree` is its polynomial degree in its last argument."""

    arrays: list[Any]
    numbers: Any
    form: _Form = field(metadata={"static": True})
    degree: float = field(metadata={"static": True})

    def __call__(self, *arguments: Any) -> jax.Array:
        return jax.core.eval_jaxpr(self.form.jaxpr, [*self.arrays, *self.numbers], *arguments)[0]

    def at(self, time: Any) -> tuple[Callable[[jax.Array], jax.Array], float]:
        """For a function of (t, x): the function of x at this time, and its degree."""
        return lambda x: self(time, x), self.degree


def lift(function: Callable[..., Any], *examples: Any) -> Lifted:
    """`function`, for arguments of the shapes and types of `examples`."""
    with float64():
        # A new lambda, since JAX would reuse the trace of a function whose globals have changed.
        closed = jax.make_jaxpr(lambda *arguments: function(*arguments))(*map(np.asarray, examples))
    numbers: dict[Any, float] = {}

    def named(atom: Any) -> Any:
        if not isinstance(atom, core.Literal) or atom.aval.shape or atom.aval.dtype != float:
            return atom
        variable = core.Var(atom.aval)
        numbers[variable] = float(atom.val)
        return variable

    old = closed.jaxpr
    equations = [eqn.replace(invars=list(map(named, eqn.invars))) for eqn in old.eqns]
    jaxpr = old.replace(constvars=[*old.constvars, *numbers], eqns=equations)
    form = _Form((str(jaxpr), *_unprinted(jaxpr)), jaxpr)
    degree = polynomial_degree(jaxpr, [0] * (len(examples) - 1) + [1])
    arrays = [np.asarray(array) for array in closed.consts]
    return Lifted(arrays, np.array(list(numbers.values())), form, degree)


def _unprinted(value: Any) -> Iterator[Hashable]:
    """What the text of a trace leaves out: arrays and callbacks that remain inside it."""
    if isinstance(value, core.ClosedJaxpr):
        yield from (np.asarray(array).tobytes() for array in value.consts)
        value = value.jaxpr
    if isinstance(value, tuple | list):
        for item in value:
            yield from _unprinted(item)
    elif isinstance(value, core.Literal):
        yield np.asarray(value.val).tobytes()
    elif isinstance(value, core.Jaxpr):
        for equation in value.eqns:
            yield equation.params.get("callback")
            yield from _unprinted([*equation.invars, *equation.params.values()])
