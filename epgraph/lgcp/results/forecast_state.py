"""The newest step of a space-time model, from which forecasts and filtering go on."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from epgraph.arrays import Array, require_count
from epgraph.errors import ModelError
from epgraph.factors import Poisson
from epgraph.graph import View
from epgraph.lgcp.models.events import bin_in_steps
from epgraph.lgcp.models.in_time import TimedProcess
from epgraph.lgcp.models.steps import Steps
from epgraph.lgcp.results.log_intensity import LogIntensity
from epgraph.solvers.ep.filtering import Filter
from epgraph.times import Times, as_times


@dataclass(frozen=True, eq=False)
class ForecastState:
    """A field over some steps, and what is needed to go on from the last of them."""

    graph: TimedProcess
    field: LogIntensity
    steps: Steps
    level: Array | None
    filter: Filter | None  # None after a forecast

    def forecast(self, count: int, covariates: Any, inputs: ArrayLike | None) -> "ForecastState":
        """The next `count` steps, with nothing seen in them."""
        running, steps = self._running(), self.steps.following(count)
        values, level, drive = self._ahead(count, covariates, inputs)
        posterior = running.forecast(count, drive)
        later = posterior.graph
        view = self.graph.log_intensity_of(
            later[self.graph.state_name][1:], values, later.variables
        )
        # Skew is a third cumulant, so it passes through the cubes of the transition's entries.
        cubes, skew = self.graph.A.power(3), [self.field.skew[-1]]
        for _ in range(count):
            skew.append(cubes @ skew[-1])
        field = LogIntensity(posterior, view, np.array(skew[1:]))
        return ForecastState(self.graph, field, steps, level, None)

    def advanced(
        self, xy: ArrayLike, times: Times, count: int | None, covariates: Any, inputs: Any
    ) -> tuple["ForecastState", Array]:
        """The state after new events, and the predictive log probability of each new step."""
        running = copy.copy(self._running())
        count = self.steps.needed_for(as_times(times)) if count is None else count
        steps = self.steps.following(require_count(count, "steps"))
        values, level, drive = self._ahead(count, covariates, inputs)
        binned = bin_in_steps(xy, times, self.graph.space, steps)
        exposure = binned.exposure
        likelihoods: list[Poisson] = []

        def observe(x: View, statics: Mapping[str, View]) -> Poisson:
            t = len(likelihoods)
            view = self.graph.log_intensity_of(x, values[t], statics).reshape(1, -1)
            likelihoods.append(Poisson(view, binned.counts[t], exposure[t]))
            return likelihoods[-1]

        scores = [running.advance(observe, row) for row in drive]
        field = LogIntensity.observed(running.posterior, likelihoods[-1])
        newest = replace(steps, edges=steps.edges[-2:])
        return ForecastState(self.graph, field, newest, level, running), np.array(scores)

    def _running(self) -> Filter:
        if self.filter is None:
            raise ModelError("a forecast cannot be carried on: use the intensity that made it")
        return self.filter

    def _ahead(self, count: int, covariates: Any, inputs: Any) -> tuple[Array, Array | None, Array]:
        """The covariates of the coming steps, the level at the last, and the drive into each."""
        values = self.graph.covariates.later(covariates, self.graph.space, count)
        drive, level = self.graph.ahead(values, inputs, self.level)
        return values, level, drive
