"""A graph split in two: the density of its parameters, and the rest given their values."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.compiling.kernels import chunks
from epgraph.errors import OUT_OF_RANGE, DataError
from epgraph.graph import Factor, FactorGraph, Variable
from epgraph.graph.unknown import Assignment
from epgraph.runtime.progress import counted

_TERMS_AT_ONCE = 2**18  # which stay in the cache
_FEW_TERMS = 500
_POINTS_AT_ONCE = 256  # between two signs of progress, if each calls a slow function


class _Absent(Factor):
    """Keeps a factor's place, so that the others keep their numbers."""

    count = 0
    is_log_concave = _is_defined_by_views = True

    def log_density(self) -> Array:
        return np.zeros(())


class Conditional:
    """The factors on `parameters` alone are its `own`. All others are in `graph_at`."""

    def __init__(self, graph: FactorGraph, parameters: Sequence[Variable]) -> None:
        self.graph, fixed = graph, {*parameters}
        self.rest = {name: v for name, v in graph.variables.items() if v not in fixed}
        self._shares = [
            (bool(fixed & own), own <= fixed) for own in ({*f.variables} for f in graph.factors)
        ]
        self.own = [f for f, (_, all_) in zip(graph.factors, self._shares, strict=True) if all_]
        pairs = zip(graph.factors, self._shares, strict=True)
        self.shared = [f for f, (some, all_) in pairs if some and not all_]
        """The factors on both parameters and the rest."""
        self.has_rest = bool(self.rest or graph.processes)
        self._compiled: dict[int, Any] = {}

    @property
    def may_be_rugged(self) -> bool:
        """False if the parameters only scale and shift things, which seldom makes many modes."""
        return not all(factor.has_plain_parameters for factor in self.own + self.shared)

    @property
    def is_quick(self) -> bool:
        """Whether `log_own` takes only microseconds for each of many points."""
        few = sum(factor.count for factor in self.own) <= _FEW_TERMS
        return few and not any(factor.calls_a_function for factor in self.own)

    def graph_at(self, values: Mapping[str, Array]) -> FactorGraph:
        """The other variables and their factors, which have the numbers that they had."""
        inner, values = FactorGraph(), Assignment(values)
        inner.variables, inner.processes = self.rest, self.graph.processes
        for factor, (some, all_) in zip(self.graph.factors, self._shares, strict=True):
            new = (
                _Absent() if all_ else factor.conditioned_on(values) if some else copy.copy(factor)
            )
            new.graph, new.position = inner, factor.position
            inner.factors.append(new)
        return inner

    def log_own(self, points: Mapping[str, Array]) -> Array:
        """The log of the `own` factors at each point; NaN where one is undefined."""
        total = np.zeros(len(next(iter(points.values()))))
        length = max(1, _TERMS_AT_ONCE // max([1, *(factor.count for factor in self.own)]))
        length = min(length, _POINTS_AT_ONCE) if any(f.is_deferred for f in self.own) else length
        for rows in counted(chunks(len(total), length), "batches of points"):
            some = Assignment({name: x[rows] for name, x in points.items()}, self._compiled)
            with np.errstate(all="ignore"):
                logs = np.array(
                    [np.zeros(len(total[rows]))]
                    + [f.log_density_at_each(some).sum(axis=1) for f in self.own]
                )
                total[rows] = np.where(np.isneginf(logs).any(axis=0), -np.inf, logs.sum(axis=0))
        return np.where(total == np.inf, np.nan, total)

    def fault(self, values: Mapping[str, Array]) -> Exception:
        """Why `log_own` is not finite at this point."""
        points = Assignment({name: x[None] for name, x in values.items()}, self._compiled)
        for factor in self.own:
            try:
                with np.errstate(all="ignore"):
                    if np.isfinite(log := factor.log_density_at_each(points).sum()):
                        continue
                    factor.conditioned_on(values)
            except (DataError, *OUT_OF_RANGE) as error:
                return error
            return ArithmeticError(f"the log density of {factor.label} is {log}")
        return ArithmeticError("a value overflows")
