"""Factors given by a function in `jax.numpy`."""

import copy
import functools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from itertools import compress
from typing import Any, Self

import numpy as np

from epgraph.arrays import Array, Index, Values, as_float
from epgraph.errors import ModelError
from epgraph.factors.equivalence import equivalence_key
from epgraph.factors.forms import Sharded
from epgraph.factors.integrand import Integrand, Traces
from epgraph.factors.likelihood import Likelihood, require_views
from epgraph.graph import Factor, View, concatenate
from epgraph.graph.deferred import Call
from epgraph.graph.unknown import Assignment, Unknown, given

JointMoments = Callable[[Array, Array], tuple[float, Array, Array]]
"""A cavity's mean and covariance -> log Z, and the tilted mean and covariance."""

_DATA_AT_ONCE = 2**21  # numbers, which bounds the memory of an evaluation


class Potential(Likelihood):
    """exp(log_density(*values, *data)) for each entry of the views, which broadcast together.

    `log_density` is written in `jax.numpy`, for one entry. Whatever differs between entries goes
    in `data`, a tuple of arrays; then new data compiles nothing.
    """

    def __init__(
        self, log_density: Callable[..., Any], *views: View, data: Sequence[Any] = ()
    ) -> None:
        self._attach(views)
        self.function = log_density
        arrays = _checked(self, log_density, data, unknown=True)
        self._set_data({f"data{k}": array for k, array in enumerate(arrays)})

    def batch_key(self) -> Hashable:
        return super().batch_key(), tuple(values.dtype for values in self.data.values())

    def log_density(self, *values: Values) -> Values:
        import jax

        columns = jax.numpy.broadcast_arrays(*values, *self.data.values())
        rows = (column.reshape(-1) for column in columns)
        return jax.vmap(Potential.scalar_log_density(self))(*rows).reshape(columns[0].shape)

    def scalar_log_density(self) -> Callable[..., Any]:
        return _scalar_valued(self.function, type(self).__name__)

    def is_written_in_jax(self) -> bool:
        return True


class JointPotential(Integrand):
    """exp(log_density(*values, *data)), one factor on whole views.

    Its site is a Gaussian on all of the views' entries together. `moments` is the estimator of its
    moments, `Cubature()` by default. A subclass may instead write the method
    `moments(mean, cov) -> (log_z, mean, cov)`, over those entries flattened and end to end.
    """

    _closed_forms = ("moments",)
    _is_defined_by_views = True
    moments: JointMoments | None = None

    def __init__(
        self,
        log_density: Callable[..., Any],
        *views: View,
        data: Sequence[Any] = (),
        moments: Any = None,
    ) -> None:
        require_views(self, views)
        self.views = views
        self.function = log_density
        self.estimator = moments
        self.shapes = tuple(view.shape for view in views)
        self.data = tuple(array[None] for array in _checked(self, log_density, data))
        """Each datum, with a first axis over the members of a batch."""
        self.source = np.zeros(1, dtype=int)

    @property
    def count(self) -> int:
        return len(self.source)

    @property
    def member_shapes(self) -> tuple[tuple[int, ...], ...]:
        return self.shapes

    @property
    def member_data(self) -> tuple[Array, ...]:
        return self.data

    def conditioned_on(self, values: Mapping[str, Any]) -> Factor:
        views = [view.given(values) for view in self.views]
        free = [isinstance(view, View) for view in views]
        if all(free) or not any(free):
            return super().conditioned_on(values)
        function = functools.partial(_in_order, self.scalar_log_density(), free)
        known = [*(v for v in views if not isinstance(v, View)), *(array[0] for array in self.data)]
        new = JointPotential(function, *compress(views, free), data=known, moments=self.estimator)
        new.graph, new.position = self.graph, self.position
        return new

    def log_density_at_each(self, points: Assignment) -> Array:
        if id(self) not in points.compiled:
            points.compiled[id(self)] = self, self.merged([self])
        batch = points.compiled[id(self)][1]
        return batch.evaluate(*(view.at_each(points) for view in batch.views))

    @classmethod
    def _traced_log_density(cls, call: Call, values: Assignment) -> Any:
        if cls is not JointPotential:
            return None
        views, data = (given(call.arguments.get(name, ()), values) for name in ("views", "data"))
        return _scalar_valued(call.arguments["log_density"], cls.__name__)(*views, *data)

    def as_shards(self) -> Sharded | None:
        if self.estimator is None:
            return None
        build = functools.partial(_on_one_vector, self.scalar_log_density(), self.shapes)
        shape, parts = (sum(map(math.prod, self.shapes)),), list(zip(*self.data, strict=True))
        return Sharded(list(self.views), shape, build, parts or [()], self.estimator)

    def batch_key(self) -> Hashable:
        if type(self) is not JointPotential or self.estimator is not None:
            return None
        domains = tuple(frozenset(v.domain for v in view.variables) for view in self.views)
        layout = tuple((array.shape, array.dtype) for array in self.data)
        return self.shapes, domains, layout, equivalence_key(self.function)

    @classmethod
    def merged(cls, factors: Sequence[Self]) -> Self:
        """A batch whose views and data have a first axis over `factors`."""
        batch = copy.copy(factors[0])
        batch.views = tuple(
            concatenate(views).reshape(len(factors), *views[0].shape)
            for views in zip(*(factor.views for factor in factors), strict=True)
        )
        batch.data = tuple(map(np.concatenate, zip(*(f.data for f in factors), strict=True)))
        batch.source = np.array([factor.position or 0 for factor in factors])
        batch._traces = Traces()
        return batch

    def take(self, index: Index) -> Self:
        part = copy.copy(self)
        part.views = tuple(view[index] for view in self.views)
        part.data = tuple(array[index] for array in self.data)
        part.source = self.source[index]
        return part

    def describe(self, member: int) -> str:
        return (self if self.graph is None else self.graph.factors[self.source[member]]).label

    def scalar_log_density(self) -> Callable[..., Any]:
        if type(self).log_density is JointPotential.log_density:
            return _scalar_valued(self.function, "JointPotential")
        arity = len(self.shapes)

        def overridden(*arguments: Any) -> Any:
            member = copy.copy(self)
            member.data = tuple(datum[None] for datum in arguments[arity:])
            return member.log_density(*arguments[:arity]).sum()

        return overridden

    def log_density(self, *values: Values) -> Values:
        import jax

        pairs = zip(values, self.shapes, strict=True)
        members = [value.reshape(self.count, *shape) for value, shape in pairs]
        return jax.vmap(_scalar_valued(self.function, "JointPotential"))(*members, *self.data)

    def evaluate(self, *values: Array) -> Array:
        leading = values[0].shape[:2]
        data = [np.broadcast_to(array, (leading[0], *array.shape)) for array in self.data]
        # A block of points at a time, since the data are repeated for each.
        block = max(1, _DATA_AT_ONCE // max([1, *(array.size for array in self.data)]))
        pieces = []
        for start in range(0, leading[0], block):
            columns = [array[start : start + block] for array in (*values, *data)]
            rows = (column.reshape(-1, *column.shape[2:]) for column in columns)
            pieces.append(self._compiled_rows(*rows))
        return np.concatenate(pieces).reshape(leading)


class WholeFactor(JointPotential):
    """Any factor with a log density, as one integrand on all of its views."""

    def __init__(self, factor: Factor) -> None:
        self._factor = factor
        super().__init__(lambda *values: factor.log_density(*values).sum(), *factor.views)
        self.graph, self.position = factor.graph, factor.position
        vars(self).update(vars(self.merged([self])))

    @property
    def label(self) -> str:
        return self._factor.label


def _in_order(function: Callable[..., Any], is_free: list[bool], *arguments: Any) -> Any:
    """`function`, given its free views, then those that are known, then its data."""
    free, rest = iter(arguments), iter(arguments[sum(is_free) :])
    return function(*(next(free if own else rest) for own in is_free), *rest)


def _on_one_vector(
    function: Callable[..., Any], shapes: Sequence[tuple[int, ...]], vector: View, data: Any
) -> JointPotential:
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    views = [
        vector[end - math.prod(s) : end].reshape(s) for end, s in zip(ends, shapes, strict=True)
    ]
    return JointPotential(function, *views, data=data)


def _checked(
    factor: Factor, function: Any, data: Sequence[Any], unknown: bool = False
) -> list[Any]:
    if not callable(function):
        raise ModelError(f"{factor.label}: the first argument must be a function")
    if not isinstance(data, tuple | list):
        raise ModelError(f"{factor.label}: data must be a tuple of arrays, as in data=(y,)")

    def checked(k: int, values: Any) -> Any:
        if unknown and isinstance(values, Unknown):
            return values
        array = as_float(values, f"{factor.label}: data[{k}]", nan=True)
        # Integers stay integers, so that they can index.
        return (
            array.astype(np.int64)
            if np.asarray(values).dtype.kind in "iu" and not np.isnan(array).any()
            else array
        )

    return [checked(k, values) for k, values in enumerate(data)]


def _scalar_valued(function: Callable[..., Any], kind: str) -> Callable[..., Any]:
    def log_density(*arguments: Any) -> Any:
        import jax.numpy as jnp

        value = jnp.asarray(function(*arguments), dtype=float)
        if value.size != 1:
            advice = "pass arrays in data=" if kind == "Potential" else "sum its terms"
            name = getattr(function, "__name__", "log_density")
            raise ModelError(
                f"{kind}: {name} must give one number, not shape {value.shape}: {advice}"
            )
        return value.reshape(())

    return log_density
