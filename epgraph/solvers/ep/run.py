"""A whole run of the loop: where it starts, when it stops, and what it returns."""

import copy
import time
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.base import Backbone, State
from epgraph.compiling.kernels import single_threaded_blas
from epgraph.errors import AccuracyWarning, ModelError, warn
from epgraph.families import Parameters
from epgraph.graph import FactorGraph
from epgraph.posterior import Belief, Diagnostics, Posterior
from epgraph.posterior.cavities import signature
from epgraph.solvers.ep.loop import Loop
from epgraph.solvers.ep.stopping import require_same_graph, sweep_until, warn_unconverged
from epgraph.structure.values import Values, checked_values, value_shape

_HOLD = 1e4  # of the precision at the usual start: values are then held to a hundredth of its sd
_SWEEPING_PER_SAVING = 10  # so that checkpoints take a tenth of a run at most

Snapshot = tuple[list[Parameters], State]
"""The sites, and the backbone's own state."""


class Run:
    """Sweeps `loop` over `graph`, and keeps the record."""

    def __init__(self, graph: FactorGraph, loop: Loop, started: float) -> None:
        self.graph, self.loop, self.backbone = graph, loop, loop.backbone
        self.residuals: list[float] = []
        self.converged = False
        self.checkpoint: Any = None
        """The path to keep saving the run to, if any."""
        self.details: dict[str, Any] = {}
        """For the diagnostics, beside those of the backbone and the loop."""
        self._started = self._checkpoint_due = started
        self._last: Snapshot | None = None

    def another(self) -> "Run":
        """A run that has not begun, on the same backbone."""
        loop = copy.copy(self.loop)
        loop.start_afresh()
        return Run(self.graph, loop, self._started)

    def begin(self, start: Posterior | Values | None) -> None:
        """From scratch, from values, or from where a run on a graph of this structure stopped."""
        if isinstance(start, Posterior) and "mode" in start.state:  # it has sites only at nodes
            smooth = (v for v in start.graph.variables.values() if not v.is_discrete)
            start = {variable.name: start.belief.marginal(variable).mean for variable in smooth}
        if isinstance(start, Mapping):
            self._begin_at(
                checked_values(self.graph.variables | self.graph.processes, start, "start")
            )
            return
        if start is None:
            self.backbone.begin()
            if self.backbone.starts_with_marginals:
                self.loop.largest_move()
            return
        if not isinstance(start, Posterior) or "groups" not in start.state:
            raise ModelError(
                "start= takes values by name, or a posterior from a solver with sites, such as EP"
            )
        state, groups = start.state, self.backbone.groups
        require_same_graph(start, self.graph)
        records = [record for record in state["groups"] if "remote" not in record]
        saved = state["last"] or [record["site"] for record in records]
        if len(saved) == len(groups):
            saved = [group.from_saved(parts) for group, parts in zip(groups, saved, strict=True)]
        sites = [group.family.flat(group.count) for group in groups]
        taken, in_step = sites, _shapes(saved) == _shapes([site.parts for site in sites])
        if not in_step:  # sites that are exact need no start, and may have been batched otherwise
            exact = {position for g in groups if g.fixed for position in np.unique(g.sources())}
            saved = [s for s, r in zip(saved, records, strict=True) if r["source"][0] not in exact]
            taken = [site for site, group in zip(sites, groups, strict=True) if not group.fixed]
        if _shapes(saved) != _shapes([site.parts for site in taken]):
            raise ModelError(
                "start= has other sites than this run: other entries are observed, or its solver "
                "had other messages"
            )
        for site, parts in zip(taken, saved, strict=True):
            site.parts = tuple(map(np.array, parts))
        same = start.diagnostics.backbone == self.backbone.name
        self.backbone.begin(sites, state["backbone"] if same else None)
        self.loop.largest_move()
        asked, reached = state.get("power", (None, None))
        if asked == self.loop.asked_power and self.loop.escalates:
            self.loop.power = reached
        # A run that had converged is a warm start; one that had not goes on where it left off.
        if state["loop"] and in_step:
            self.loop.restore(state["loop"])
            self.residuals = list(start.diagnostics.residuals)

    def _begin_at(self, given: dict[str, Array]) -> None:
        if self.backbone.start_from(given):
            self.loop.largest_move()
            return
        self.begin(None)
        if not self.backbone.starts_with_marginals:
            self.loop.sweep()
            self.loop.start_afresh()
        belief, point = self.backbone.belief(), {}
        for name, variable in (self.graph.variables | self.graph.processes).items():
            values = given.get(name, np.full(value_shape(variable), np.nan))
            gaps = np.isnan(values)
            point[name] = (
                np.where(gaps, belief.marginal(variable).mean, values) if gaps.any() else values
            )
        self.backbone.move_to(point, _HOLD)
        if self.backbone.starts_with_marginals:
            self.loop.largest_move()

    def iterate(self, tol: float, max_sweeps: int, progress: bool | str, what: str) -> None:
        """Sweep until the residual is below `tol`; failing that, go back to the best state."""
        best, best_residual, self.converged, power = None, np.inf, False, self.loop.power
        blas = nullcontext() if self.backbone.threaded_blas else single_threaded_blas()
        with blas:
            for residual in sweep_until(
                self.loop.sweep, tol, max_sweeps, progress, what, self.loop.sweeps
            ):
                self.residuals.append(residual)
                self.converged = residual < tol
                if self.converged:
                    self.loop.control.history = []  # the evidence and the checks need its memory
                    break
                if self.loop.power != power:  # the earlier states answer another question
                    best, best_residual, power = None, np.inf, self.loop.power
                elif self.loop.distance <= best_residual and not self.loop.noisy:
                    best, best_residual = self._snapshot(), self.loop.distance
                self._save_checkpoint()
        if (average := self.loop.average()) is not None:
            self._fall_back_on((average, self.backbone.state()))
            best_residual = self.residuals[-1]
        elif best is not None and best_residual < self.loop.distance and not self.converged:
            self._fall_back_on(best)
        self._best_residual = min(best_residual, self.loop.distance)

    def report(self, tol: float, what: str) -> None:
        """Warn if the run has not ended where it was asked to."""
        loop = self.loop
        if not self.converged:
            warn_unconverged(what, loop.sweeps, *self._explain(self._best_residual, tol))
        elif loop.power != loop.asked_power:
            warn(
                f"{what} found no fixed point at power={loop.asked_power:g}, and converged with "
                f"fractional updates, at power={loop.power:g}. Its sds may be somewhat too small: "
                f"see what check says, and ask for power={loop.power:g} to accept it",
                AccuracyWarning,
            )

    def _fall_back_on(self, state: Snapshot) -> None:
        self._last = self._snapshot()
        self.backbone.begin(*state)

    def _save_checkpoint(self) -> None:
        now = time.perf_counter()
        if self.checkpoint is not None and now >= self._checkpoint_due:
            unknown: list[Array | None] = [None] * len(self.backbone.groups)
            self.posterior(self.backbone.belief(), None, unknown).save(self.checkpoint)
            self._checkpoint_due = now + _SWEEPING_PER_SAVING * min(
                time.perf_counter() - now, now - self._started
            )

    def _explain(self, best_residual: float, tol: float) -> tuple[str, str]:
        """How far a run that did not converge got, and what to do."""
        repairs = sum(self.loop.repairs.values())
        tried = ", ".join(dict.fromkeys(measure for _, measure in self.loop.escalation.taken))
        advice = "go on with start=, or raise max_sweeps"
        if self.loop.rule is not None:
            advice = "leave out rule=, so that the run can adapt its steps; or raise max_sweeps"
        elif tried:
            advice = f"it has tried {tried}: {advice}; or narrow the priors, or use HMC"
        return (
            f"its best state is {best_residual:.2g} sd from a fixed point (tol={tol:g})"
            + (", apart from sites with improper cavities" if np.isinf(self.residuals[-1]) else "")
            + (f", furthest at {self.loop.worst.factor.label}" if self.loop.worst else "")
            + (f", after {repairs:,} skipped or shortened updates" if repairs else ""),
            f"{advice}, or see docs/troubleshooting.md",
        )

    def _snapshot(self) -> Snapshot:
        return [site.copy() for site in self.backbone.sites], self.backbone.state()

    def posterior(
        self, belief: Belief, log_evidence: float | None, log_zs: list[Array | None]
    ) -> Posterior:
        backbone, loop = self.backbone, self.loop
        repairs = loop.repairs.copy()
        repairs.update(backbone.repairs())
        state = {
            "signature": signature(self.graph),
            "groups": site_records(backbone, log_zs) + backbone.remote_records(),
            "last": self._last and [site.parts for site in self._last[0]],
            "backbone": self._last[1] if self._last else backbone.state(),
            "power": (loop.asked_power, loop.power),
            "loop": None if self.converged else loop.state(),
        }
        diagnostics = Diagnostics(
            backbone.name,
            loop.sweeps,
            self.residuals,
            dict(+repairs),
            details=backbone.details() | loop.details() | self.details,
        )
        diagnostics.seconds = time.perf_counter() - self._started
        return Posterior(
            self.graph,
            belief,
            log_evidence=log_evidence,
            converged=self.converged,
            diagnostics=diagnostics,
            state=state,
        )


def _shapes(sites: list[Any]) -> list[list[tuple[int, ...]]]:
    return [[part.shape for part in parts] for parts in sites]


def site_records(backbone: Backbone, log_zs: list[Array | None]) -> list[dict[str, Any]]:
    """Each group's sites, and which entry of which factor each stands for."""
    records = []
    for group, site, log_z in zip(backbone.groups, backbone.sites, log_zs, strict=True):
        source, entry, family = group.sources(), group.entries(), type(group.family).__name__
        records.append(
            {"family": family, "site": site.parts, "source": source, "entry": entry, "log_z": log_z}
        )
    return records
