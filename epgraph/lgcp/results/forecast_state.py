"""The newest step of a space-time model, from which forecasts and filtering go on."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from epgraph.arrays import require_count
from epgraph.errors import ModelError
from epgraph.factors import Poisson
from epgraph.graph import View
from epgraph.lgcp.models.events import bin_in_steps
from epgraph.lgcp.models.in_time import DynamicProcess
from epgraph.lgcp.models.steps import Steps
from epgraph.lgcp.results.field import Field
from epgraph.posterior import Posterior
from epgraph.solvers.ep.filtering import Filter
from epgraph.solvers.ep.solver import EP
from epgraph.times import as_times


@dataclass(frozen=True, eq=False)
class Frontier:
    """A field over some steps, and what is needed to go on from the last of them."""

    graph: DynamicProcess
    field: Field
    steps: Steps
    level: np.ndarray
    filter: Any  # None after a forecast

    @classmethod
    def after(cls, graph: DynamicProcess, field: Field) -> "Frontier":
        """The end of a fitted model."""
        assert graph.steps is not None
        running = Filter(graph, field.posterior, like(field.posterior))
        return cls(graph, field, graph.steps, graph.level[-1], running)

    def forecast(self, count: int, covariates: Any, inputs: Any) -> "Frontier":
        """The next `count` steps, with nothing seen in them."""
        steps = self.steps.following(count)
        values, level, drive = self._ahead(count, covariates, inputs)
        posterior = self.filter.forecast(count, drive)
        later = posterior.graph
        view = self._whole(later[self.graph.state_name][1:], values, later.variables)
        # Skew is a third cumulant, so it passes through the cubes of the transition's entries.
        cubes, skew = self.graph.A.power(3), [self.field.skew[-1]]
        for _ in range(count):
            skew.append(cubes @ skew[-1])
        return Frontier(self.graph, Field(posterior, view, np.array(skew[1:])), steps, level, None)

    def advanced(
        self, xy: Any, times: Any, count: int | None, covariates: Any, inputs: Any
    ) -> tuple["Frontier", np.ndarray]:
        """The frontier after new events, and the predictive log probability of each new step."""
        count = self.steps.needed_for(as_times(times)) if count is None else count
        steps = self.steps.following(require_count(count, "steps"))
        values, level, drive = self._ahead(count, covariates, inputs)
        binned = bin_in_steps(xy, times, self.graph.space, steps)
        running, exposure = copy.copy(self.filter), binned.exposure
        likelihoods: list[Poisson] = []

        def observe(x: View, statics: dict[str, Any]) -> Poisson:
            t = len(likelihoods)
            view = self._whole(x, values[t], statics).reshape(1, -1)
            likelihoods.append(Poisson(view, binned.counts[t], exposure[t]))
            return likelihoods[-1]

        scores = [running.advance(observe, row) for row in drive]
        field = Field.observed(running.posterior, likelihoods[-1])
        return Frontier(self.graph, field, steps.last(), level, running), np.array(scores)

    def _ahead(
        self, count: int, covariates: Any, inputs: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The covariates of the coming steps, the level at the last, and the drive into each."""
        graph = self.graph
        if self.filter is None:
            raise ModelError("a forecast cannot be carried on: use the intensity that made it")
        if graph.has_inputs and inputs is None:
            raise ModelError(f"the model has inputs: give those of the {count} new steps")
        if np.ptp(graph.mean, axis=0).any():
            raise ModelError(
                "the model's mean changes in time, so its future is unknown: "
                "give that part as a covariate"
            )
        values = graph.covariates.later(covariates, graph.space, count)
        level = np.broadcast_to(graph.mean[-1], values.shape[:2])
        if graph.effects is not None:
            level = level + values @ graph.effects
        drive = graph.drive(np.vstack([self.level, level]), inputs)
        return values, level[-1], np.zeros(level.shape) if drive is None else drive

    def _whole(self, x: View, values: np.ndarray, variables: dict[str, Any]) -> View:
        """The log intensity: the state, and the share of any effects that are unknown."""
        if "effects" not in variables:
            return x
        return x + (values.reshape(x.size, -1) @ variables["effects"]).reshape(x.shape)


def like(posterior: Posterior) -> EP:
    """A solver that passes the kind of messages with which `posterior` was fitted."""
    messages = posterior.diagnostics.details.get("messages")
    return EP(messages=messages if messages in ("diag", "tree", "chordal", "full") else "auto")
