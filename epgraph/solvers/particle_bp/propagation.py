"""A whole run of belief propagation on points: the sweeps, the test of convergence, the result."""

import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from epgraph.arrays import Array, as_float, variances
from epgraph.errors import AccuracyWarning, ModelError, warn
from epgraph.families import Gaussian, GaussianMoments
from epgraph.graph import FactorGraph, Layout
from epgraph.numerics.linear_response import Finding
from epgraph.numerics.transforms import unconstrained
from epgraph.numerics.weights import effective_size, moments
from epgraph.posterior import Diagnostics, Posterior
from epgraph.posterior.cavities import signature
from epgraph.solvers.ep import stopping
from epgraph.solvers.particle_bp.belief import ParticleBelief
from epgraph.solvers.particle_bp.edge_beliefs import edge_beliefs
from epgraph.solvers.particle_bp.field import BOUNDS, PairwiseField
from epgraph.solvers.particle_bp.loops import loop_finding
from epgraph.solvers.particle_bp.placement import Placement
from epgraph.solvers.particle_bp.reading import read_field

# Without sampling noise, a run stops early once it is this close to its fixed point.
_SETTLED = 1e-11
_TOLERANCE = 1e-3  # in sds: without sampling noise, a last residual below this has converged
_LEAST_VARIANCE = 1e-200  # of a belief on one point, since residuals divide by it

Start: TypeAlias = Posterior | Mapping[str, ArrayLike] | None


class Propagation(ABC):
    """The base of the four solvers, which differ only in their `Placement`."""

    needs_known_parameters: ClassVar = True

    sweeps: int

    @abstractmethod
    def placement(self, field: PairwiseField) -> Placement:
        """How this solver places points and keeps messages on `field`."""

    def first_guess(self, graph: FactorGraph) -> Posterior | None:
        """A posterior to initialise the proposals from, when the caller gives none."""
        return None

    def solve(self, graph: FactorGraph, start: Start = None) -> Posterior:
        """The beliefs of `graph`.

        `start` is an earlier run of this solver to go on from, or any other posterior of the same
        variables, which then initialises the proposals. Or it holds values for some variables, by
        name, around which their mass is first looked for.
        """
        started, name = time.perf_counter(), type(self).__name__
        field = read_field(graph, name)
        placement = self.placement(field)
        residuals = self._begin(graph, placement, start)
        total = len(residuals) + self.sweeps
        latest = earlier = _summary(placement) if residuals else None

        def sweep() -> float:
            nonlocal latest, earlier
            placement.sweep(len(residuals))
            previous, latest = latest, _summary(placement)
            earlier = latest if len(residuals) < 3 * total // 4 else earlier
            moves = np.inf if previous is None else Gaussian().distance(previous, latest)
            return float(np.max(moves))

        for residual in stopping.sweep_until(sweep, _SETTLED, self.sweeps):
            residuals.append(residual)
        converged = self._has_converged(placement, earlier, residuals)
        progress = placement.save()
        state = {"signature": signature(graph), "settings": self._settings(), "progress": progress}
        edges = edge_beliefs(placement.messages)  # while the messages are still thinned
        log_evidence = placement.finish()
        sizes = effective_size(placement.messages.weights)
        loops = Finding(0.0, "") if field.is_forest else loop_finding(placement.messages, edges)
        for fault in [*placement.faults(sizes, edges, residuals), *loops.warnings]:
            warn(fault, AccuracyWarning)
        by_variable = field.layout.split(np.repeat(sizes, field.dimension))
        details = {"effective_sizes": by_variable, "evaluations": field.evaluations}
        details["loop_error"] = loops.error
        belief = ParticleBelief.of(placement)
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
        plain = str, int, np.generic, np.ndarray, type(None)
        values = [
            np.array(v).ravel().tolist() if isinstance(v, plain) else type(v).__name__
            for name, v in vars(self).items()
            if name not in ("sweeps", "seed")
        ]
        return f"{type(self).__name__}{values}"

    def _begin(self, graph: FactorGraph, placement: Placement, start: Start) -> list[float]:
        """The residuals so far, which are none unless the run goes on from an earlier one."""
        start = self.first_guess(graph) if start is None else start
        if start is None:
            return []
        if isinstance(start, Mapping):
            placement.look_near(_free_values(start, placement.field.layout))
            return []
        if not isinstance(start, Posterior):
            raise ModelError(f"start= takes a posterior or a dict, not {type(start).__name__}")
        stopping.require_same_graph(start, graph)
        shapes = [{name: v.shape for name, v in g.variables.items()} for g in (start.graph, graph)]
        if shapes[0] != shapes[1]:
            raise ModelError("start= is the posterior of another graph, with other variables")
        if start.state.get("settings") == self._settings():
            placement.restore(start.state["progress"])
            return list(start.diagnostics.residuals)
        placement.initialise(start)
        return []

    def _has_converged(
        self, placement: Placement, earlier: GaussianMoments | None, residuals: list[float]
    ) -> bool:
        """Whether the beliefs have settled, to the tolerance or to their sampling noise."""
        noise = placement.standard_errors()
        if noise is None or earlier is None:
            move, allowed = residuals[-1], _TOLERANCE
        else:
            # Over the last quarter of the run, so that a slow drift cannot hide in the noise.
            moves = Gaussian().difference(earlier, _summary(placement))[0]
            typical = float(np.sqrt(np.mean(noise**2)))
            move = typical * float(np.sqrt(np.mean((moves / noise) ** 2)))
            allowed = stopping.STANDARD_ERRORS * typical
        if not (converged := move <= allowed):
            state = f"its beliefs still move by {move:.2g} sd, where {allowed:.2g} is expected"
            stopping.warn_unconverged(type(self).__name__, len(residuals), state, "raise sweeps")
        return converged


def _free_values(values: Mapping[str, ArrayLike], layout: Layout) -> Array:
    """Each entry's value on the unconstrained scale; NaN where none is given."""
    free, variables = np.full(layout.size, np.nan), {v.name: v for v in layout.variables}
    for name, given in values.items():
        if name not in variables:
            raise ModelError(f"start= names {name!r}, and there is no variable of that name")
        variable, value = variables[name], as_float(given, f"start= for '{name}'")
        try:
            value = np.broadcast_to(value, variable.shape).ravel()
        except ValueError:
            raise ModelError(
                f"start= for '{name}' has shape {value.shape}, not {variable.shape}"
            ) from None
        low, high = BOUNDS[str(variable.domain)]
        if not ((value > low) & (value < high)).all():
            raise ModelError(f"start= for '{name}' is outside its {variable.domain} domain")
        free[layout.slices[name]] = unconstrained(value, str(variable.domain))
    return free


def _summary(placement: Placement) -> GaussianMoments:
    """The mean and variance of every entry."""
    messages, real = placement.messages, placement.field.entries >= 0
    mean, cov = moments(messages.points, np.arange(len(real)), messages.weights)
    return GaussianMoments.of(mean[real], np.maximum(variances(cov)[real], _LEAST_VARIANCE))
