"""Going on from a fit that no filter can carry, since its lasting parts join all steps.

The model is fitted again with the new steps, from its old sites and at its old parameters. So the
answers are the smoother's own, and each costs some sweeps over the whole record.
"""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from epgraph.arrays import Array, require_count
from epgraph.errors import ModelError
from epgraph.lgcp.models.decaying import DecayingProcess, Record
from epgraph.lgcp.models.events import bin_in_steps
from epgraph.lgcp.models.steps import Steps
from epgraph.lgcp.results.log_intensity import LogIntensity
from epgraph.posterior import Posterior
from epgraph.runtime.progress import counted
from epgraph.solvers.ep.run import Run
from epgraph.solvers.ep.solver import EP
from epgraph.times import Times, as_times


@dataclass(frozen=True, eq=False)
class RefittedState:
    """A field over some steps, which are the last of `graph`."""

    graph: DecayingProcess
    field: LogIntensity
    steps: Steps
    solver: EP
    is_forecast: bool = False

    def forecast(self, count: int, covariates: Any, inputs: Any) -> "RefittedState":
        """The next `count` steps, with nothing seen in them."""
        nothing = np.zeros((count, self.graph.space.size))
        record = self._followed_by(nothing, nothing, covariates, inputs)
        graph, posterior = self._fit(record, len(record.counts), self.field.posterior)
        skew = np.zeros(nothing.shape)
        if graph.chosen.changing:  # a third cumulant fades as the cube of the decay
            skew += graph.A[0, 0] ** (3 * np.arange(1, count + 1))[:, None] * self.field.skew[-1]
        field = LogIntensity(posterior, graph.log_intensity[-count:], skew)
        return RefittedState(graph, field, self.steps.following(count), self.solver, True)

    def advanced(
        self, xy: ArrayLike, times: Times, count: int | None, covariates: Any, inputs: Any
    ) -> tuple["RefittedState", Array]:
        """The state after new events, and the predictive log probability of each new step."""
        count = self.steps.needed_for(as_times(times)) if count is None else count
        steps = self.steps.following(require_count(count, "steps"))
        binned = bin_in_steps(xy, times, self.graph.space, steps)
        record = self._followed_by(binned.counts, binned.exposure, covariates, inputs)
        graph, posterior, evidences = self._in_turn(record, len(record.counts) - count)
        whole = LogIntensity.observed(posterior, graph.likelihood)
        field = LogIntensity(posterior, whole.view[-1:], whole.skew[-1:])
        newest = replace(steps, edges=steps.edges[-2:])
        return RefittedState(graph, field, newest, self.solver), np.diff(evidences)

    def one_step_ahead(self) -> Array:
        return np.diff(self._in_turn(self.graph.record, 1)[2], prepend=0.0)

    def _followed_by(self, counts: Array, exposure: Array, covariates: Any, inputs: Any) -> Record:
        if self.is_forecast:
            raise ModelError("a forecast cannot be carried on: use the intensity that made it")
        graph, old = self.graph, self.graph.record
        values = graph.covariates.later(covariates, graph.space, len(counts))
        graph.ahead(values, inputs, None)
        if graph.covariates.names and (old.covariates.ndim == 3 or covariates is not None):
            past = np.broadcast_to(old.covariates, (*old.counts.shape, values.shape[-1]))
            values = np.concatenate([past, values])
        else:
            values = old.covariates
        return Record(np.vstack([old.counts, counts]), np.vstack([old.exposure, exposure]), values)

    def _in_turn(self, record: Record, first: int) -> tuple[DecayingProcess, Posterior, Array]:
        """The last fit, and the evidence of the `first` steps and of each more.

        All fits have all steps, so that much of the noise of their evidences is the same.
        """
        posterior, evidences = self.field.posterior, []
        for seen in counted(range(first, len(record.counts) + 1), "fits"):
            graph, posterior = self._fit(record, seen, posterior)
            evidences.append(np.nan if posterior.log_evidence is None else posterior.log_evidence)
        return graph, posterior, np.array(evidences)

    def _fit(self, record: Record, seen: int, near: Posterior) -> tuple[DecayingProcess, Posterior]:
        known = (np.arange(len(record.counts)) < seen)[:, None]
        graph = self.graph.with_record(
            record._replace(counts=known * record.counts, exposure=known * record.exposure)
        )
        solver, started = self.solver, time.perf_counter()
        run = Run(graph, solver.make_loop(solver.make_backbone(graph, solver.backbone)), started)
        sites = run.backbone.groups[0].first_sites()
        for new, old in zip(sites.parts, near.state["groups"][0]["site"], strict=True):
            new[: len(old)] = old[: len(new)]
        run.backbone.begin([sites])
        run.iterate(solver.tol, solver.max_sweeps, solver.progress, "EP")
        run.report(solver.tol, "EP")
        return graph, solver.result(run)
