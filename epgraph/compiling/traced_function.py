"""A JAX function as data: its structure is static, and all of its numbers are inputs.

Compiled code that takes such a function is reused for every function of the same form. So a
model that is rebuilt with other rates, or with other arrays in its closure, compiles nothing.
"""

import functools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend import core, linear_util

from epgraph.compiling.degree import polynomial_degree
from epgraph.compiling.tracing import float64


@dataclass(frozen=True)
class _Form:
    key: Hashable
    jaxpr: Any = field(compare=False)

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.key)

    def __hash__(self) -> int:
        return self._hash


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
        kind: Any = atom.aval
        if not isinstance(atom, core.Literal) or kind.shape or kind.dtype != float:
            return atom
        variable = core.Var(atom.aval)
        numbers[variable] = float(atom.val)
        return variable

    old = closed.jaxpr
    equations = [eqn.replace(invars=list(map(named, eqn.invars))) for eqn in old.eqns]
    jaxpr = old.replace(constvars=[*old.constvars, *numbers], eqns=equations)
    form = _shared(_Form(_key(jaxpr), jaxpr))
    degree = polynomial_degree(jaxpr, [0] * (len(examples) - 1) + [1])
    arrays = [np.asarray(array) for array in closed.consts]
    return Lifted(arrays, np.array(list(numbers.values())), form, degree)


@functools.lru_cache(maxsize=256)
def _shared(form: _Form) -> _Form:
    """One object for equal forms, which every later call can compare at a glance."""
    return form


def _key(value: Any) -> Hashable:
    """Equal for two traces, or parts of traces, only if they compute the same thing."""
    if isinstance(value, core.ClosedJaxpr):
        return _key(value.jaxpr), *(np.asarray(array).tobytes() for array in value.consts)
    if isinstance(value, core.Jaxpr):
        return tuple(_steps(value))
    if isinstance(value, tuple | list):
        return tuple(map(_key, value))
    if isinstance(value, linear_util.WrappedFun):  # a derivative rule, made anew in every trace
        return value.debug_info.func_src_info
    return value if isinstance(value, Hashable) else repr(value)


def _steps(jaxpr: Any) -> Iterator[Hashable]:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return np.asarray(atom.val).tobytes(), atom.aval
        return numbers.setdefault(atom, len(numbers)), atom.aval

    yield tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    for equation in jaxpr.eqns:
        atoms = map(name, [*equation.invars, *equation.outvars])
        yield equation.primitive, _key(list(equation.params.items())), *atoms
    yield tuple(map(name, jaxpr.outvars))
