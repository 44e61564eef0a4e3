"""Sorting a graph into states, coefficients and precisions, each with its own factors."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

from epgraph.errors import ModelError
from epgraph.factors import LinearDynamics, Normal
from epgraph.graph import Factor, FactorGraph

_WAY_OUT = "make it a number, and fit that with epgraph.learn"


@dataclass(frozen=True)
class Roles:
    """Three parts of one graph, joined only by `dynamics` and by `observations`.

    `observations` are the `Normal` factors on the states whose precision is a variable.
    """

    dynamics: LinearDynamics
    observations: list[Normal]
    states: FactorGraph
    coefficients: FactorGraph
    precisions: FactorGraph

    @classmethod
    def of(cls, graph: FactorGraph) -> Self:
        dynamics = _the_dynamics(graph)
        unknown = (dynamics.unknown[name] for name in ("A", "B") if name in dynamics.unknown)
        coefficients = {variable.name for view in unknown for variable in view.variables}
        role = {}
        for name, variable in graph.variables.items():
            role[name] = "coefficient" if name in coefficients else "state"
            if variable.domain == "positive" and name not in coefficients:
                role[name] = "precision"
            elif variable.domain != "real":
                raise ModelError(
                    f"{dynamics.label} is learned beside real variables and positive precisions "
                    f"only, and '{name}' has domain {variable.domain!r}: declare it real, with an "
                    "Interval if it is bounded"
                )
        for variable in dynamics.x.variables:
            if role[variable.name] != "state":
                raise ModelError(
                    f"{dynamics.label}: the state '{variable.name}' is a {role[variable.name]} too"
                )
        factors: dict[str, list[Factor]] = {"state": [], "coefficient": [], "precision": []}
        observations = []
        for factor in graph.factors:
            touched = [{role[v.name] for v in view.variables} for view in factor.views]
            if factor is dynamics:
                continue
            if isinstance(factor, Normal) and touched == [{"state"}, {"precision"}]:
                observations.append(factor)
            elif len(roles := sorted(set().union(*touched))) == 1:
                factors[roles[0]].append(factor)
            else:
                raise ModelError(
                    f"{factor.label} joins a {roles[0]} of {dynamics.label} to a {roles[1]}, and "
                    f"they are learned apart: for one of them, {_WAY_OUT}"
                )
        parts = (
            part_of(graph, [name for name in role if role[name] == kind], own)
            for kind, own in factors.items()
        )
        return cls(dynamics, observations, *parts)


def _the_dynamics(graph: FactorGraph) -> LinearDynamics:
    dynamics, *others = (f for f in graph.factors if isinstance(f, LinearDynamics))
    if others:
        raise ModelError(
            f"{dynamics.label} and {others[0].label} are two chains, and one can be learned: "
            "stack their states under a block-diagonal A"
        )
    if dynamics.steps < 2:
        raise ModelError(f"{dynamics.label} has one step, so no transition to learn from")
    if dynamics.noise is not None and dynamics.noise.is_singular:
        raise ModelError(
            f"the noise of {dynamics.label} is singular, which would pin its coefficients to "
            f"their first guess: make it positive definite, or for each coefficient, {_WAY_OUT}"
        )
    return dynamics


def part_of(graph: FactorGraph, names: Iterable[str], factors: list[Factor]) -> FactorGraph:
    """Some variables and factors of a graph, which still belong to the whole."""
    part = copy.copy(graph)
    part.variables, part.factors = {name: graph.variables[name] for name in names}, factors
    return part


def standing_for(original: Factor, replacement: Any) -> Any:
    """`replacement`, under the place of `original` in errors and diagnostics."""
    replacement.graph, replacement.position = original.graph, original.position
    return replacement
