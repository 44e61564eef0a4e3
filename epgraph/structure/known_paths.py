"""Graphs whose processes follow their rate equations from known amounts, given the variables.

Such a path is only a function of the variables. So each other factor is a plain likelihood for
them, whatever it reads of the path, and no message is needed.
"""

import contextlib
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import OUT_OF_RANGE, DataError, quietly
from epgraph.graph import Factor, FactorGraph
from epgraph.graph.applied import trial_values
from epgraph.graph.process import PathValues, Process, Snapshot
from epgraph.graph.unknown import Assignment, variables_in


class KnownPaths:
    """`laws` are by their process's name. `why` there is no noise is None if that was asked."""

    def __init__(self, graph: FactorGraph, laws: dict[str, Factor], why: str | None) -> None:
        self.graph, self.laws, self.why = graph, laws, why
        self.readings = [f for f in graph.factors if _snapshots(f) and f not in laws.values()]
        snapshots = [own for factor in self.readings for own in _snapshots(factor)]
        self.times = {
            name: np.unique(
                np.concatenate([[p.t0], *(s.times for s in snapshots if s.name == name)])
            )
            for name, p in graph.processes.items()
        }
        self._compiled: dict[int, Any] = {}

    @classmethod
    def of(cls, graph: FactorGraph, closure: Any) -> "KnownPaths | None":
        """If that is what the closure asks for, and no start has a Gaussian prior."""
        if closure not in ("auto", "ode") or not graph.processes:
            return None
        laws, reasons = {}, []
        for factor in graph.factors:
            if not any(isinstance(variable, Process) for variable in factor.variables):
                continue
            snapshots = _snapshots(factor)
            if snapshots and any((own.times != own.process.t0).any() for own in snapshots):
                continue
            if (known := _at_trial_values(factor)) is None:
                return None
            if snapshots and known.gaussian() is None:
                continue
            law = known.as_process_law()
            if not (law and law.equations) or law.process.name in laws:
                return None
            laws[law.process.name] = factor
            reasons.append(law.why_no_noise(has_prior=False))
        if len(laws) < len(graph.processes) or not (closure == "ode" or all(reasons)):
            return None
        return cls(graph, laws, None if closure == "ode" else reasons[0])

    def paths(self, points: Mapping[str, Array]) -> dict[str, PathValues]:
        """At each of some values of all variables; NaN where the equations cannot be solved."""
        count, paths = len(next(iter(points.values()))), {}
        for name, factor in self.laws.items():
            process, times = self.graph.processes[name], self.times[name]
            values = np.full((count, len(times), process.dim), np.nan)
            alike = defaultdict(list)  # networks that differ only in numbers are solved together
            for k in range(count):
                with contextlib.suppress(*OUT_OF_RANGE):
                    law: Any = factor.conditioned_on({key: x[k] for key, x in points.items()})
                    alike[id(law.network.propensities)].append((k, law))
            for rows, laws in (zip(*own, strict=True) for own in alike.values()):
                parameters = [law.network.parameter_vector for law in laws]
                initial = np.array([law.initial for law in laws])
                values[list(rows)] = laws[0].equations.at_each(
                    times, process.t0, parameters, initial
                )
            paths[name] = PathValues(times, values)
        return paths

    def logs(self, points: Mapping[str, Any]) -> list[Array]:
        """Of each entry of the `readings`, at values of the variables and the paths."""
        values = Assignment(points, self._compiled)
        with np.errstate(all="ignore"):
            return [factor.log_density_at_each(values) for factor in self.readings]

    def require_possible(self, logs: list[Array]) -> None:
        for factor, own in zip(self.readings, logs, strict=True):
            for entry in np.flatnonzero(~np.isfinite(own[0]))[:1]:
                raise DataError(
                    f"entry {entry} of {factor.label} is impossible where the rate equations lead, "
                    "and they have no noise to explain it: change the rates or the likelihood"
                )


def without_noise(why: str) -> str:
    sizing = "give it network.with_size(molecules_per_unit) or --size, or " * ("size" in why)
    return (
        f"the network runs as its rate equations, with no noise, since {why}: {sizing}say that "
        "this is meant with closure='ode'"
    )


def _snapshots(factor: Factor) -> list[Snapshot]:
    views = getattr(factor, "views", ())
    return [variable for variable in variables_in(views) if isinstance(variable, Snapshot)]


def _at_trial_values(factor: Factor) -> Factor | None:
    if not (variables := [v for v in factor.variables if not isinstance(v, Process)]):
        return factor
    for place in 0.3, -1.0:
        with quietly(), contextlib.suppress(*OUT_OF_RANGE):
            return factor.conditioned_on(trial_values(variables, place))
    return None
