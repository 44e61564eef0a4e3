"""A JAX function as data: its form is static, and its numbers are inputs.

JAX caches compiled code by a function's identity. So a model that is built twice compiles twice,
and a function that reads a changed global gives stale answers. Here each solve traces the function
afresh, which takes about a millisecond, and compiled code is keyed on the trace with its numbers
taken out. A model with other rates, or with other arrays in its closure, then compiles nothing.
"""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend import core
from numpy.typing import ArrayLike

from epgraph.compiling.degree import polynomial_degree
from epgraph.compiling.trace_keys import calls_user_code, trace_key
from epgraph.compiling.tracing import float64
from epgraph.errors import ModelError

Function = Callable[..., Any]

_FORMS_KEPT = 64  # trades compiling again against memory: a few megabytes for each program
# XLA turns these powers into products and roots, but only if it sees the exponent.
_CHEAP_POWERS = (-1.0, -0.5, 0.5, 2.0, 3.0)
# Part of the key of all of JAX's own caches, so that a new value makes it trace again.
_cache_scope = jax.make_user_context()


@dataclass(frozen=True)
class _Form:
    identity: object
    """Shared by all traces that differ only in their numbers."""
    jaxpr: core.Jaxpr = field(compare=False)
    scope: object = field(compare=False)
    """The `_cache_scope` that it was traced in. Reverse-mode rules are traced later, in it too."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedFunction:
    """A function of arrays with one result, which can be an argument of compiled code."""

    form: _Form = field(metadata={"static": True})
    arrays: list[jax.Array]
    numbers: jax.Array
    taylor: bool = field(default=False, metadata={"static": True})
    """Whether to give the degree as 1, which turns each Gaussian average into the mean's value."""

    def __call__(self, *arguments: Any) -> jax.Array:
        return jax.core.eval_jaxpr(self.form.jaxpr, [*self.arrays, *self.numbers], *arguments)[0]

    @property
    def degree(self) -> float:
        """Its polynomial degree in its last argument."""
        others = len(self.form.jaxpr.invars) - 1
        return 1 if self.taylor else polynomial_degree(self.form.jaxpr, [0] * others + [1])

    def at(self, time: Any) -> tuple[Callable[[jax.Array], jax.Array], float]:
        """For a function of (t, x): the function of x at this time, and its degree."""
        return lambda x: self(time, x), self.degree


def compiled(transform: Function, *functions: TracedFunction, **settings: Hashable) -> Function:
    """`transform(*functions, **settings)`, compiled once for all functions of these forms.

    `transform` is compared by identity: define it once, and let it read nothing that changes.
    Call the result inside `float64()`.
    """
    forms = tuple(function.form for function in functions)
    return functools.partial(_program(transform, forms, **settings), functions)


@functools.lru_cache(_FORMS_KEPT)
def _program(transform: Function, forms: tuple[_Form, ...], **settings: Hashable) -> Function:
    def run(functions: tuple[TracedFunction, ...], *arguments: Any) -> Any:
        with _cache_scope(next(filter(None, (each.form.scope for each in functions)), None)):
            return transform(*functions, **settings)(*arguments)

    return jax.jit(run)


@functools.lru_cache(_FORMS_KEPT)
def _identity(key: Hashable) -> object:
    return object()


def trace(function: Function, *examples: ArrayLike, what: str | None = None) -> TracedFunction:
    """`function` as it is now, for arguments of the shapes and types of `examples`.

    Raises:
        ModelError: if JAX cannot trace it, and `what` says what the user knows it as.
    """

    def afresh() -> core.ClosedJaxpr:
        try:  # with a new lambda, since JAX would reuse its last trace of `function`
            return jax.make_jaxpr(lambda *a: function(*a))(*map(np.asarray, examples))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            if what is None:
                raise
            raise ModelError(
                f"{what} must be written with jax.numpy, not numpy or math, and with jnp.where in "
                f"place of `if` ({str(error).splitlines()[0]})"
            ) from error

    with float64():
        closed = afresh()
        if not any(map(calls_user_code, closed.eqns)):
            return _as_data(closed)
        with _cache_scope(object()):  # JAX also reuses traces of jitted helpers and loop bodies
            return _as_data(afresh())


def _as_data(closed: core.ClosedJaxpr) -> TracedFunction:
    inputs: dict[core.Var, Any] = {}
    jaxpr = _without_numbers(closed, inputs)
    numbers = [variable for variable, value in inputs.items() if isinstance(value, float)]
    arrays = [variable for variable, value in inputs.items() if not isinstance(value, float)]
    jaxpr = jaxpr.replace(constvars=[*arrays, *numbers])
    values = [inputs[v] for v in arrays], np.array([inputs[v] for v in numbers])
    form = _Form(_identity(trace_key(jaxpr)), jaxpr, _cache_scope.value)
    return TracedFunction(form, *jax.device_put(values))


def _without_numbers(closed: core.ClosedJaxpr, inputs: dict[core.Var, Any]) -> core.Jaxpr:
    """The trace with a variable for each of its constants, whose value is added to `inputs`."""
    own = {variable: core.Var(variable.aval) for variable in closed.jaxpr.constvars}
    inputs.update(zip(own.values(), closed.consts, strict=True))

    def named(atom: Any) -> core.Var | core.Literal:
        kind = atom.aval
        if not isinstance(atom, core.Literal):
            return own.get(atom, atom)
        if np.ndim(atom.val) or kind.dtype != float:
            return atom
        inputs[variable := core.Var(atom.aval)] = float(atom.val)
        return variable

    def opened(equation: core.JaxprEqn) -> core.JaxprEqn:
        kind, last = equation.primitive.name, equation.invars[-1:]
        cheap = kind == "pow" and isinstance(last[0], core.Literal) and last[0].val in _CHEAP_POWERS
        kept = last if cheap else []
        atoms = [*map(named, equation.invars[: len(equation.invars) - len(kept)]), *kept]
        equation = equation.replace(invars=atoms)
        has_bodies = kind in ("jit", "scan", "while", "cond") and calls_user_code(equation)
        return _with_open_bodies(equation, inputs) if has_bodies else equation

    equations, results = list(map(opened, closed.eqns)), list(map(named, closed.jaxpr.outvars))
    return closed.jaxpr.replace(constvars=[], eqns=equations, outvars=results)


def _with_open_bodies(equation: core.JaxprEqn, inputs: dict[core.Var, Any]) -> core.JaxprEqn:
    """A call, loop or branch whose bodies take their numbers as their first arguments."""
    if equation.effects or not equation.invars:  # effects refer to the arguments by position
        return equation
    kind, params, atoms = equation.primitive.name, dict(equation.params), equation.invars
    names = ("cond_jaxpr", "body_jaxpr") if kind == "while" else ("jaxpr",)
    found: dict[core.Var, Any] = {}
    given = params["branches"] if kind == "cond" else [params[name] for name in names]
    bare = [_without_numbers(body, found) for body in given]
    bodies = [_taking([*found, *body.invars], body) for body in bare]
    extra = [core.Var(variable.aval) for variable in found]
    inputs.update(zip(extra, found.values(), strict=True))
    if kind == "jit":
        for name in ("in_shardings", "in_layouts", "donated_invars"):
            params[name] = params[name][:1] * len(extra) + params[name]
        return equation.replace([*extra, *atoms], params=params | {"jaxpr": bodies[0]})
    if kind == "cond":
        params["branches"] = tuple(bodies)
        return equation.replace([atoms[0], *extra, *atoms[1:]], params=params)
    if "linear" in params:  # a scan in older versions of JAX
        params["linear"] = (False,) * len(extra) + params["linear"]
    if kind == "while":
        atoms = [*atoms[: params["cond_nconsts"]], *extra, *atoms[params["cond_nconsts"] :]]
    counts = ("cond_nconsts", "body_nconsts") if kind == "while" else ("num_consts",)
    for name, count, body in zip(names, counts, bodies, strict=True):
        params[name], params[count] = body, params[count] + len(extra)
    return equation.replace([*extra, *atoms], params=params)


def _taking(arguments: list[core.Var], body: core.Jaxpr) -> core.ClosedJaxpr:
    unnamed = body.debug_info._replace(arg_names=("",) * len(arguments))
    return core.ClosedJaxpr(body.replace(invars=arguments, debug_info=unnamed), [])
