"""How a solver declines a graph: it names the factor, and a solver that can take it."""

from collections.abc import Iterable, Iterator

from epgraph.errors import ModelError
from epgraph.graph import Factor, FactorGraph


def refusal(solver: str, factor: Factor, reason: str, able: str) -> ModelError:
    return ModelError(f"{solver} cannot take {factor.label}: {reason}. Use {able}")


def require_density(graph: FactorGraph, solver: str, sums_labels: bool = False) -> None:
    """Raise `ModelError` unless the graph has a joint density in finitely many real numbers."""
    for factor in _with_gated(graph.factors):
        if any(variable.name in graph.processes for variable in factor.variables):
            raise refusal(
                solver, factor, "it is on a path in continuous time", "EP or ParticleSmoother"
            )
        if any(variable.is_discrete for variable in factor.variables):
            if all(variable.is_discrete for variable in graph.variables.values()):
                raise refusal(solver, factor, "the graph has only discrete variables", "EP")
            if not sums_labels:
                raise refusal(solver, factor, "it is on a discrete variable", "EP or HMC")
        if factor.as_spike_and_slab():
            raise refusal(solver, factor, "its spike has no density", "EP")
        if factor.as_shards() and not factor.has_log_density:
            raise refusal(solver, factor, "its parts give moments, and no log_density", "EP")
        if not factor.has_log_density:
            raise refusal(solver, factor, "it has no log_density", "EP")
    require_factors(graph)


def _with_gated(factors: Iterable[Factor]) -> Iterator[Factor]:
    for factor in factors:
        yield factor
        if gate := factor.as_gate():
            yield from _with_gated(gate.factors)


def require_factors(graph: FactorGraph) -> None:
    """Raise `ModelError` for an empty graph, or for a variable that no factor touches."""
    touched = {variable.name for factor in graph.factors for variable in factor.variables}
    for name in (*graph.variables, *graph.processes):
        if name not in touched:
            remedy = "a Diffusion" if name in graph.processes else "a prior, such as a wide Normal"
            raise ModelError(
                f"'{name}' has no factor, so nothing constrains '{name}': give it {remedy}"
            )
    if not touched:
        raise ModelError("the graph has no variables")
