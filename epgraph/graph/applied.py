"""`apply`: any function of unknowns, in plain NumPy and SciPy or in JAX."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, dense, namespace
from epgraph.compiling.tracing import answers_in_jax, float64_if_loaded
from epgraph.errors import OUT_OF_RANGE, ModelError
from epgraph.graph.domains import transform_of
from epgraph.graph.expression import Expression
from epgraph.graph.unknown import Assignment, Unknown, unknowns_in
from epgraph.graph.variable import Variable

_TRIED_AT = 0.3, -1.0, 1.0, -3.0  # unconstrained coordinates, for the shape of a result
_BATCHES = 16, 256  # points that a JAX function is compiled for


def apply(function: Callable[..., Any], *views: Any) -> Expression:
    """The expression `function(*values)`, for the values of these views or expressions.

    `function` may be plain NumPy and SciPy. It returns whatever the factor takes in that place: an
    array, a sparse matrix, a `Network` or a drift. It may be called at once, to learn the shape of
    its result, and it must give equal results for equal arguments.
    """
    if not callable(function):
        raise ModelError(f"apply takes a function and then views, not {function!r}")
    operands = [np.stack(v) if type(v) in (list, tuple) and unknowns_in(v) else v for v in views]
    if not unknowns_in(operands):
        raise ModelError("apply needs a variable, view or expression among its arguments")
    return Applied(function, operands)


class Applied(Expression):
    """A function that takes only numbers."""

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        for place in _TRIED_AT:
            try:
                return tuple(getattr(self.given(trial_values(self.variables, place)), "shape", ()))
            except OUT_OF_RANGE as error:
                failure = error
        name = getattr(self.function, "__name__", "the function")
        raise ModelError(f"apply: {name} failed at all values tried ({failure})") from failure

    def _applied_to(self, operands: list[Any]) -> Any:
        if unknowns_in(operands):
            return Applied(self.function, operands)
        own = [
            o for o, was in zip(operands, self.operands, strict=True) if isinstance(was, Unknown)
        ]
        if namespace(*(dense(o) for o in own if hasattr(o, "shape")))[0] is not np:
            from epgraph.compiling.callbacks import traced_or_through_numpy

            return traced_or_through_numpy(
                functools.partial(self._of_own, operands), own, self.shape
            )
        with float64_if_loaded():
            result = self.function(*(o[()] if type(o) is np.ndarray else o for o in operands))
        if result is None:
            raise ModelError(f"apply: {getattr(self.function, '__name__', 'it')} returns nothing")
        if sp.issparse(result):
            return sp.csr_array(result)
        is_numbers = hasattr(result, "__array__") or isinstance(result, float | int | list | tuple)
        return np.asarray(result) if is_numbers else result

    def _of_own(self, operands: Any, *own: Any) -> Any:
        """The function of the operands that are unknown."""
        values = iter(own)
        pairs = zip(operands, self.operands, strict=True)
        return dense(
            self.function(*(next(values) if isinstance(was, Unknown) else o for o, was in pairs))
        )

    def _at_each(self, points: Assignment) -> Array:
        """NaN where the function fails."""
        own = [operand.at_each(points) for operand in self.operands if isinstance(operand, Unknown)]
        function = functools.partial(self._of_own, self.operands)
        if id(self) not in points.compiled:
            points.compiled[id(self)] = self, _compiled_if_jax(function, [o[0] for o in own])
        if program := points.compiled[id(self)][1]:
            return program(tuple(own))
        results = np.full((len(own[0]), *self.shape), np.nan)
        with float64_if_loaded():
            for k, row in enumerate(zip(*own, strict=True)):
                try:
                    results[k] = function(*row)
                except OUT_OF_RANGE:
                    continue
        return results


def is_applied(item: Any) -> bool:
    """Whether it is, or is made from, a result of `apply`."""
    inside = item.sources if isinstance(item, Expression) else ()
    return isinstance(item, Applied) or any(map(is_applied, inside))


def _compiled_if_jax(function: Callable[..., Any], examples: list[Array]) -> Any:
    try:
        if not answers_in_jax(lambda: function(*examples)):
            return None
        import jax

        from epgraph.compiling.batching import in_batches
        from epgraph.compiling.traced_function import compiled, trace

        program = compiled(jax.vmap, trace(function, *examples))
    except (*OUT_OF_RANGE, TypeError):  # it may use NumPy too
        return None
    return functools.partial(in_batches, program, size=_BATCHES)


def trial_values(variables: Iterable[Variable], place: float = _TRIED_AT[0]) -> dict[str, Array]:
    """Unremarkable values, inside each variable's domain."""
    values = {}
    for variable in variables:
        if variable.is_discrete:
            values[variable.name] = np.zeros(variable.shape, int)
        else:
            transform = transform_of(variable.domain, variable.shape)
            values[variable.name] = transform.constrain(np.full(transform.size, place))[0]
    return values
