"""Discrete variables summed out of a density, so that a gradient sampler moves in the rest.

Labels are summed over a forest; a switch, or a few labels that form no forest, setting by setting.
Given a draw of the rest, each sum also has their exact posterior.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import logsumexp

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.factors.gate import Gate
from epgraph.factors.leaves import members_of
from epgraph.graph import Factor, FactorGraph, Layout
from epgraph.graph.choice import states_of
from epgraph.graph.factor_graph import batched
from epgraph.graph.unknown import Assignment
from epgraph.limits import require_memory
from epgraph.solvers.mcmc.traced_views import as_slice, evaluate
from epgraph.structure.label_groups import LabelGroup, label_groups
from epgraph.structure.labels import Labels, NotSummable
from epgraph.structure.refusals import refusal
from epgraph.structure.variational import continuous

_MOST_SETTINGS = 4096
_FEW_STATES = 8  # in a forest each state is compiled apart, and settings are compiled once

Given = tuple[Array, Array, Callable[[np.random.Generator], Array]]
"""At each of some points: the log sum, the probabilities (entries, states), and a joint draw."""


class OverForest:
    def __init__(self, group: LabelGroup) -> None:
        self.labels, self.factors = Labels(*group), group.factors
        self.layout, self.states = self.labels.layout, self.labels.states
        self.width = self.labels.size * self.states
        """How many numbers one point takes."""

    def log_sum(self, values: dict[str, Any]) -> Any:
        import jax.numpy as jnp

        from epgraph.solvers.mcmc.traced_forest import log_normaliser

        labels, known = self.labels, Assignment(values)
        possible = np.arange(self.states) < labels.counts_of_states[:, None]
        scores = jnp.asarray(np.where(possible, 0.0, -np.inf))
        for own in labels.singles:
            tables = own.lookup.traced_table(known)[own.places]
            tables = tables if len(tables) == 1 else tables[own.rows]
            scores = scores.at[as_slice(own.nodes[0]), : tables.shape[1]].add(tables)
        for _, same in itertools.groupby(labels.branches, lambda branch: id(branch.nodes)):
            first, *others = same
            if len(first.nodes):
                logs = jnp.stack([b.members.traced_logs(known) for b in (first, *others)], axis=1)
                states = slice(first.state, first.state + logs.shape[1])
                scores = scores.at[as_slice(first.nodes), states].add(logs)
        count = labels.table_rows[-1].stop if labels.pairs else 0
        pairs = jnp.full((count, self.states, self.states), -np.inf)
        for own, rows in zip(labels.pairs, labels.table_rows, strict=True):
            tables = own.lookup.traced_table(known)[own.places]
            pairs = pairs.at[rows, : tables.shape[1], : tables.shape[2]].set(tables)
        return log_normaliser(labels.forest, scores, pairs)

    def given(self, points: Assignment) -> Given:
        (found, tables), size = self.labels.at_each(points), self.layout.size
        draw = partial(self.labels.forest.draw_at_each, found.below, tables)
        return found.log_z, found.probabilities[:, :size], lambda rng: draw(rng)[:, :size]


class OverSettings:
    def __init__(self, group: LabelGroup) -> None:
        self.layout, self.factors = Layout(group.variables), group.factors
        counts = [states_of(v) for v in group.variables for _ in range(v.size)]
        self.states, self._settings = max(counts), np.indices(counts).reshape(len(counts), -1).T
        self.width = len(self._settings) * sum(factor.count for factor in group.factors)
        what = f"a sum over {len(self._settings):,} settings in {group.factors[-1].label}"
        require_memory(64.0 * self.width, what, "use EP")

    def _logs(self, values: dict[str, Any]) -> Any:
        import jax

        def at(setting: Any) -> Any:
            known = Assignment(values | self.layout.split(setting))
            return sum(_log_factor(factor, known) for factor in self.factors)

        return jax.vmap(at)(jax.numpy.asarray(self._settings, float))

    def log_sum(self, values: dict[str, Any]) -> Any:
        import jax

        return jax.nn.logsumexp(self._logs(values))

    @cached_property
    def _logs_at_each(self) -> Callable[..., Any]:
        import jax

        return jax.jit(jax.vmap(self._logs))

    def given(self, points: Assignment) -> Given:
        from epgraph.compiling.tracing import float64

        with float64():
            logs = np.asarray(self._logs_at_each(dict(points)))
        totals = logsumexp(logs, axis=1)
        weights = np.exp(logs - totals[:, None])
        probabilities = np.zeros((self.layout.size, self.states, len(logs)))
        for entry, states in zip(probabilities, self._settings.T, strict=True):
            np.add.at(entry, states, weights.T)
        return (
            totals,
            probabilities.transpose(2, 0, 1),
            lambda rng: self._settings[(logs + rng.gumbel(size=logs.shape)).argmax(axis=1)],
        )


Sum = OverForest | OverSettings


def _log_factor(factor: Factor, values: Assignment) -> Any:
    import jax.numpy as jnp

    if not (gate := factor.as_gate()):
        logs = (f.log_density(*(evaluate(v, values) for v in f.views)) for f in batched([factor]))
        return sum(map(jnp.sum, logs), jnp.zeros(()))
    holds, total = values[gate.z.variable.name].reshape(-1) == gate.value, jnp.zeros(())
    for inner in gate.factors:
        if gate.z.size == 1:
            entries, own = gate.z.entries.flat[0], _log_factor(inner, values)
        elif members := members_of(inner):
            entries, own = gate.labels_for(inner)[members.entry], members.traced_logs(values)
        else:
            raise ModelError(f"{gate.label} holds {inner.label}, which has no plain entries")
        total += jnp.where(holds[entries], own, 0.0).sum()
    return total


def sums_of(graph: FactorGraph, solver: str) -> list[Sum]:
    """Between them they have all the graph's discrete variables, and the factors on those."""
    _require_priors_outside_gates(graph, solver)
    forests, settings = [], []
    for group in label_groups(graph):
        is_few = group.log_settings < math.log(_MOST_SETTINGS + 0.5)
        first, *others = group.variables
        if is_few and not others and first.size == 1 and states_of(first) > _FEW_STATES:
            settings.append(OverSettings(group))
            continue
        try:
            forests.append(OverForest(group))
        except NotSummable as reason:
            if not is_few:
                raise ModelError(
                    f"{solver} cannot sum the discrete variables out, since {reason}, and they "
                    f"have more than {_MOST_SETTINGS:,} settings. Use EP, or write the model with "
                    "labels that are independent, or joined in chains or trees"
                ) from None
            settings.append(OverSettings(group))
    if len(forests) > 1:
        groups = (LabelGroup(own.layout.variables, own.factors) for own in forests)
        forests = [OverForest(LabelGroup.joining(groups))]
    return [*forests, *settings]


def _require_priors_outside_gates(graph: FactorGraph, solver: str) -> None:
    gates = [gate for factor in graph.factors if (gate := factor.as_gate())]
    always = _always_touched(graph.factors)
    for gate in gates:
        for name in sorted(v.name for v in continuous(gate.variables) - always):
            reason = (
                f"'{name}' has no factor where the gate is off, and so no density. A prior that is "
                "added to the graph instead of the gate leaves the odds as they are"
            )
            raise refusal(solver, gate, reason, "EP, or add the prior with g.add")


def _always_touched(factors: Any) -> set[Any]:
    """The variables that have some factor at every setting of the switches."""

    def switch(gate: Gate) -> tuple[str, bytes]:
        return gate.z.variable.name, gate.z.entries.tobytes()

    def inside(gates: list[Gate], state: int) -> Iterator[Factor]:
        return (inner for gate in gates if gate.value == state for inner in gate.factors)

    factors = list(factors)
    found = {v for factor in factors if not factor.as_gate() for v in factor.variables}
    gates = sorted(filter(None, (factor.as_gate() for factor in factors)), key=switch)
    for _, same in itertools.groupby(gates, switch):
        own = list(same)
        each = (_always_touched(inside(own, state)) for state in range(states_of(own[0].z)))
        found |= set.intersection(*each)
    return found
