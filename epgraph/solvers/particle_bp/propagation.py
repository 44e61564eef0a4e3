"""A whole run of belief propagation on points: the sweeps, the verdict, and the result."""

import time
import warnings
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import ConvergenceWarning, ModelError
from epgraph.families import Gaussian, GaussianMoments
from epgraph.graph import FactorGraph, Layout
from epgraph.numerics.weights import effective_size, moments
from epgraph.posterior import Diagnostics, Posterior
from epgraph.posterior.cavities import signature
from epgraph.solvers.particle_bp.belief import ParticleBelief
from epgraph.solvers.particle_bp.field import Field
from epgraph.solvers.particle_bp.placement import Placement
from epgraph.solvers.particle_bp.reading import read_field

# Without sampling noise, a run stops early once it is this close to its fixed point.
_SETTLED = 1e-11
_TOLERANCE = 1e-3
# Two independent estimates differ by √2 standard errors; this allows about twice that.
_STANDARD_ERRORS = 3.0


class Propagation(ABC):
    """The base of the four solvers, which differ only in their `Placement`."""

    sweeps: int

    @abstractmethod
    def placement(self, field: Field) -> Placement:
        """How this solver places points and keeps messages on `field`."""

    def first_guess(self, graph: FactorGraph) -> Posterior | None:
        """Where to start looking, when the caller does not say."""
        return None

    def solve(self, graph: FactorGraph, start: Posterior | None = None) -> Posterior:
        """The beliefs of `graph`.

        `start` is an earlier run of this solver to go on from, or any other posterior of the same
        variables, which then says where to look.
        """
        started, name = time.perf_counter(), type(self).__name__
        field, layout = read_field(graph, name)
        _require_touched(field)
        placement = self.placement(field)
        residuals, resumed = self._begin(graph, layout, placement, start)
        total, schedule = len(residuals) + self.sweeps, field.schedule(placement.messages.count)
        latest = earlier = _summary(placement) if resumed else None
        for sweep in range(len(residuals), total):
            if sweep == 0:
                placement.open()
            else:
                placement.sweep(schedule, sweep)
            previous, latest = latest, _summary(placement)
            move = np.inf if previous is None else Gaussian().distance(previous, latest).max()
            residuals.append(float(move))
            if sweep < 3 * total // 4:
                earlier = latest
            if move < _SETTLED:
                break

        converged = self._judge(placement, earlier, latest, residuals)
        state = {
            "signature": signature(graph),
            "settings": self._settings(),
            "progress": placement.save(),
        }
        log_evidence = placement.finish()
        sizes = effective_size(placement.messages.weights)
        placement.warn_if_coarse(sizes)
        details = {
            "effective_sizes": layout.split(np.repeat(sizes, field.dimension)),
            "evaluations": field.evaluations,
        }
        belief = ParticleBelief.of(layout, placement.messages, placement.tabulate, placement.knots)
        repairs, seconds = dict(+placement.repairs), time.perf_counter() - started
        diagnostics = Diagnostics(name, len(residuals), residuals, repairs, seconds, details)
        return Posterior(
            graph,
            belief,
            log_evidence=log_evidence,
            converged=converged,
            diagnostics=diagnostics,
            state=state,
        )

    def _settings(self) -> str:
        """All that must be the same for one run to go on from another."""
        values = [
            type(value).__name__ if hasattr(value, "__dict__") else np.ravel(value).tolist()
            for name, value in vars(self).items()
            if name not in ("sweeps", "seed")
        ]
        return f"{type(self).__name__}{values}"

    def _begin(
        self, graph: FactorGraph, layout: Layout, placement: Placement, start: Posterior | None
    ) -> tuple[list[float], bool]:
        """The residuals so far, and whether the run goes on from an earlier one."""
        start = self.first_guess(graph) if start is None else start
        if start is None:
            return [], False
        if not isinstance(start, Posterior):
            raise ModelError(f"start= takes a posterior, not {type(start).__name__}")
        shapes = [{name: v.shape for name, v in g.variables.items()} for g in (graph, start.graph)]
        if shapes[0] != shapes[1] or start.state.get("signature") not in (None, signature(graph)):
            raise ModelError(
                "start= is the posterior of another graph: the variables and factors must be the "
                "same, in the same order, though their numbers may differ"
            )
        if start.state.get("settings") == self._settings():
            placement.restore(start.state["progress"])
            return list(start.diagnostics.residuals), True
        placement.look_near(start, layout)
        return [], False

    def _judge(
        self, placement: Placement, earlier: Any, latest: Any, residuals: list[float]
    ) -> bool:
        """Whether the beliefs have settled, to the tolerance or to their sampling noise."""
        noise = placement.standard_errors()
        if noise is None or earlier is None:
            move, allowed = residuals[-1], _TOLERANCE
        else:
            # Over the last quarter of the run, so that a slow drift cannot hide in the noise.
            moves = Gaussian().difference(earlier, latest)[0]
            typical = float(np.sqrt(np.mean(noise**2)))
            move = typical * float(np.sqrt(np.mean((moves / noise) ** 2)))
            allowed = _STANDARD_ERRORS * typical
        if move <= allowed:
            return True
        warnings.warn(
            f"{type(self).__name__} did not converge in {len(residuals)} sweeps: its beliefs still "
            f"move by {move:.2g} sd, where {allowed:.2g} would be expected; raise sweeps",
            ConvergenceWarning,
            stacklevel=4,
        )
        return False


def _require_touched(field: Field) -> None:
    touched = np.diff(field.starts) > 0
    for _, nodes in field.on_nodes:
        touched[nodes] = True
    if not touched.all():
        raise field.unconstrained(int(touched.argmin()))


def _summary(placement: Placement) -> GaussianMoments:
    """The mean and variance of every entry."""
    messages, real = placement.messages, placement.field.entries >= 0
    mean, cov = moments(messages.points, np.arange(len(real)), messages.weights)
    var: Array = np.einsum("naa->na", cov)[real]
    return GaussianMoments.of(mean[real], np.maximum(var, 1e-200))
