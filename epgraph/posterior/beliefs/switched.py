"""A posterior over models: a belief for each setting of a few discrete switches."""

from typing import Any, Self

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.graph import Expression, FactorGraph, Layout, View
from epgraph.graph.choice import states_of
from epgraph.graph.process import Process
from epgraph.posterior.belief import Belief
from epgraph.posterior.beliefs.families import StatesBelief
from epgraph.posterior.beliefs.mixture import MixtureBelief, MixtureMarginal
from epgraph.posterior.marginal import GaussianMarginal, Marginal


class SwitchedBelief(Belief):
    """At the states `settings[k]` of the switches, `parts[k]` is about the variables `held[k]`.

    A variable that only some models have is described given that one of those holds.
    """

    kind = "switched"

    def __init__(
        self,
        layout: Layout,
        settings: Array,
        log_weights: Array,
        parts: list[Any],
        held: list[list[str]],
    ) -> None:
        self.layout, self.settings, self.log_weights = layout, settings, log_weights
        self.parts, self.held = parts, held

    def _among(self, names: set[str]) -> tuple[Array, Array]:
        """The models that have these variables, and their weights among themselves."""
        which = np.flatnonzero([names <= {*own, *self.layout.slices} for own in self.held])
        if not len(which):
            raise ModelError(f"no one model has all of {', '.join(map(repr, sorted(names)))}")
        weights = np.exp(self.log_weights[which] - self.log_weights[which].max())
        return which[weights > 0], weights[weights > 0] / weights.sum()

    def marginal(self, view: Any) -> Marginal:
        if isinstance(view, Process):
            which, weights = self._among({view.name})
            return MixtureBelief([self.parts[k] for k in which], weights).marginal(view)
        which, weights = self._among({variable.name for variable in view.variables})
        picked = view.as_selection() if isinstance(view, View) else None
        if picked and picked[0].name in self.layout.slices:
            states = self.layout.split(self.settings[which])[picked[0].name].reshape(len(which), -1)
            each = np.tensordot(
                weights, states[..., None] == np.arange(states_of(view.variables[0])), 1
            )
            if picked[1].size == 1:
                return StatesBelief(Layout([picked[0]]), each).marginal(view)
            parts = (np.eye(each.shape[1])[own] for own in states)
            return MixtureMarginal(
                [StatesBelief(Layout([picked[0]]), p).marginal(view) for p in parts], weights
            )
        return MixtureMarginal([self._in_model(k, view) for k in which], weights)

    def of_expression(self, expression: Expression) -> Marginal:
        return self.marginal(expression)

    def _in_model(self, k: int, unknown: Any) -> Marginal:
        own = unknown.given(self.layout.split(self.settings[k]))
        if isinstance(own, Expression):
            return self.parts[k].of_expression(own)
        if isinstance(own, View):
            return self.parts[k].marginal(own)
        own = np.asarray(own, float)
        return GaussianMarginal(own, lambda: 0 * own, lambda: np.zeros((own.size, own.size)))

    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        """Where the drawn model lacks a variable, that comes from a model that has it."""
        which, weights = self._among(set())
        models = rng.choice(which, n, p=weights)
        draws = self.layout.split(self.settings[models])

        def fill(models: Array, rows: Array, only: str | None = None) -> None:
            for k in (k for k in np.unique(models) if self.held[k]):
                own = rows[models == k]
                for name, values in self.parts[k].sample(len(own), rng).items():
                    if only in (None, name):
                        draws.setdefault(name, np.empty((n, *values.shape[1:]), values.dtype))[
                            own
                        ] = values

        fill(models, np.arange(n))
        for name in dict.fromkeys(name for own in self.held for name in own):
            lacking = np.flatnonzero(np.array([name not in own for own in self.held])[models])
            which, weights = self._among({name})
            fill(rng.choice(which, len(lacking), p=weights), lacking, name)
        return draws

    def to_arrays(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("settings", "log_weights", "parts", "held")}
        return {"names": list(self.layout.slices), **own}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        layout = Layout(graph[name] for name in arrays.pop("names"))
        return cls(layout, **arrays)
