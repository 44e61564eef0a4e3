"""Factors that wait for the values of parameters.

A factor's class is written for views and numbers. Called with an expression, or with a view where
it takes numbers, it is not run. The call is kept, and is made whenever the parameters have values.
"""

from __future__ import annotations

import contextlib
import copy
import inspect
from abc import abstractmethod
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array
from epgraph.compiling.tracing import float64_if_loaded
from epgraph.errors import OUT_OF_RANGE, ModelError, NeedsValue
from epgraph.graph.applied import is_applied
from epgraph.graph.factor import Factor
from epgraph.graph.factor_graph import batched
from epgraph.graph.process import Process, Stretch
from epgraph.graph.unknown import Assignment, Unknown, given, unknowns_in, variables_in
from epgraph.graph.variable import SparseVariable, Variable
from epgraph.graph.view import View

_MOST_DIFFERENCED = 200  # numbers; a gradient builds the factor twice for each


def made(kind: type[Factor], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Factor:
    """`kind(*args, **kwargs)` if that can run now, and otherwise a `DeferredCall`."""
    unknowns, culprit = unknowns_in([*args, *kwargs.values()]), None
    if all(isinstance(unknown, View) for unknown in unknowns):
        try:
            factor: Factor = type.__call__(kind, *args, **kwargs)
        except NeedsValue as refusal:
            if not unknowns:
                raise
            culprit = refusal.culprit
        else:
            if holds(factor.variables, unknowns):
                if unknowns and not kind._is_defined_by_views:
                    factor._call = Call(kind, args, kwargs, ran=True)
                return factor
    return DeferredCall(Call(kind, args, kwargs, culprit=culprit))


def holds(variables: tuple[Any, ...], unknowns: list[Unknown]) -> bool:
    """Whether a factor on these variables has taken up all of `unknowns`."""
    return {getattr(v, "process", v) for v in variables_in(unknowns)} <= {*variables}


class Call:
    """A factor's class and its arguments by name, which are copied as the factor would."""

    def __init__(
        self,
        kind: type[Factor],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        ran: bool = False,
        culprit: object = None,
    ) -> None:
        signature = inspect.signature(kind)
        self.kind, self.arguments = kind, signature.bind(*args, **kwargs).arguments
        self.arguments = {name: _copied(value) for name, value in self.arguments.items()}
        self.kept: dict[str, Any] = {}
        """For the class's own use, between the calls."""

        def takes_views(name: str, value: Any) -> bool:
            annotation = signature.parameters[name].annotation
            if annotation is not inspect.Parameter.empty:
                return "View" in str(annotation)
            plain = isinstance(value, View) and value is not culprit
            real = plain and all(v.domain == "real" or v.is_discrete for v in value.variables)
            return ran or real or name == next(iter(signature.parameters))

        self.views = {name for name, value in self.arguments.items() if takes_views(name, value)}

    def given(self, values: Mapping[str, Any]) -> Factor:
        """Make the call, with these values in place."""
        arguments = {}
        for name, value in self.arguments.items():
            new: Any = (
                {k: given(v, values) for k, v in value.items()}
                if type(value) is dict
                else given(value, values)
            )
            if isinstance(value, SparseVariable) and new is not value:
                new = value.filled(new)
            elif name in self.views and new is not value and type(value) is not dict:
                new = (
                    tuple(map(View.constant, new))
                    if type(value) in (list, tuple)
                    else View.constant(new)
                )
            arguments[name] = new
        bound = inspect.BoundArguments(inspect.signature(self.kind), arguments)  # type: ignore[arg-type]
        return self.kind(*bound.args, **bound.kwargs)


def _copied(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_copied, value))
    is_array = isinstance(value, np.ndarray) or sp.issparse(value) or hasattr(value, "to_numpy")
    return value.copy() if is_array else value


class Deferred(Factor):
    """A factor of this `kind` on views alone, once `variables_to_fix` have values.

    Until then it is a density on its variables, which is all that a sampler needs.
    """

    is_deferred = _is_defined_by_views = True
    kind: type[Factor]
    views: tuple[Variable, ...]

    @property
    def _kind_name(self) -> str:
        return self.kind.__name__

    @property
    def is_entrywise(self) -> bool:
        """Whether it can do without values, as a factor for each entry of some views."""
        return False

    @property
    @abstractmethod
    def _operands(self) -> list[Any]: ...

    @property
    def has_plain_parameters(self) -> bool:
        return all(getattr(operand, "is_plain", True) for operand in unknowns_in(self._operands))

    @property
    def calls_a_function(self) -> bool:
        return any(map(is_applied, unknowns_in(self._operands)))

    def _assignment(self, values: tuple[Any, ...]) -> Assignment:
        return Assignment({v.name: x for v, x in zip(self.views, values, strict=True)})


class DeferredCall(Deferred):
    def __init__(self, call: Call) -> None:
        self.call, self.kind = call, call.kind
        self.views = variables_in(self._operands)

    @property
    def _operands(self) -> list[Any]:
        return [[*v.values()] if type(v) is dict else v for v in self.call.arguments.values()]

    @property
    def variables(self) -> tuple[Any, ...]:
        paths = (v for v in self.call.arguments.values() if isinstance(v, Process | Stretch))
        return tuple(
            dict.fromkeys([*(getattr(v, "process", v) for v in paths), *super().variables])
        )

    @cached_property
    def _affine(self) -> list[Any]:
        """The arguments that need only be affine."""
        names = self.call.views | {*self.kind._locations}
        return [value for name, value in self.call.arguments.items() if name in names]

    def variables_to_fix(self, fixed: frozenset[Variable]) -> frozenset[Variable]:
        for value in self.call.arguments.values():
            if not any(value is other for other in self._affine):
                fixed |= {*variables_in([*value.values()] if type(value) is dict else value)}
        for unknown in unknowns_in(self._affine):
            fixed = unknown.needs(fixed)
        return fixed

    def precision_scale(self, parameters: Collection[str]) -> Unknown | None:
        return self.kind._precision_scale(self.call, parameters)

    def conditioned_on(self, values: Mapping[str, Any]) -> Factor:
        values = Assignment.of(values)
        factor = self.call.given(values)
        factor._adopt(self.call, values)
        return _in_place_of(self, factor)

    def log_density(self, *values: Any) -> Any:
        import jax.numpy as jnp

        from epgraph.compiling.callbacks import through_numpy

        values = tuple(map(jnp.asarray, values))
        if (
            traced := self.kind._traced_log_density(self.call, self._assignment(values))
        ) is not None:
            return traced
        if (size := sum(view.size for view in self.views)) > _MOST_DIFFERENCED:
            raise ModelError(
                f"{self.label} has no gradient in its parameters, and is on {size:,} numbers, "
                "which are too many for differences: use EP"
            )
        return through_numpy(
            lambda *at: _total(self.conditioned_on(self._assignment(at))), values, ()
        )


def conditioned(factor: Factor, values: Mapping[str, Any]) -> Factor:
    """`Factor.conditioned_on`, for one that is not deferred."""
    if factor._call:
        return _in_place_of(factor, factor._call.given(Assignment.of(values)))
    new = copy.copy(factor)
    new.views = tuple(View.constant(view.given(values)) for view in factor.views)
    return _in_place_of(factor, new)


def _in_place_of(old: Factor, new: Factor) -> Factor:
    if new.variables and not all(view.variables for view in new.views):
        new = _OnSomeViews(new)
    new.graph, new.position = old.graph, old.position
    return new


class _OnSomeViews(Factor):
    """A factor whose other views are constants."""

    _is_defined_by_views = True

    def __init__(self, whole: Factor) -> None:
        self._whole, self.views = whole, tuple(view for view in whole.views if view.variables)

    @property
    def _kind_name(self) -> str:
        return self._whole._kind_name

    def log_density(self, *values: Any) -> Any:
        free = iter(values)
        return self._whole.log_density(
            *(next(free) if v.variables else v.given({}) for v in self._whole.views)
        )


def _total(factor: Factor) -> float:
    """The log density of a factor whose views are all constants."""
    with float64_if_loaded(), np.errstate(all="ignore"):
        batches = batched([factor])  # without what is not observed
        return float(
            sum(np.sum(f.log_density(*(view.given({}) for view in f.views))) for f in batches)
        )


def at_each_in_turn(factor: Factor, points: Assignment) -> Array:
    """`Factor.log_density_at_each`, for one that cannot take many points at once."""
    logs = np.full((len(next(iter(points.values()))), 1), np.nan)
    for k in range(len(logs)):
        with contextlib.suppress(*OUT_OF_RANGE):
            logs[k] = _total(factor.conditioned_on({name: x[k] for name, x in points.items()}))
    return logs
