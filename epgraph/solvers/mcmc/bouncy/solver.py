"""The bouncy particle sampler (Peters and de With 2012; Bouchard-Côté, Vollmer and Doucet 2018).

A particle moves in a straight line, x + v t, under the energy U = −log density. It bounces

    at the rate max(0, v·∇U),    to v − 2 (v·∇U) ∇U / |∇U|²,

and at a constant rate its velocity is drawn afresh. Its positions at even times are the draws.
"""

import time
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from epgraph.arrays import Array, require_count
from epgraph.compiling.kernels import chunks, interruptibly
from epgraph.compiling.tracing import require_jax
from epgraph.errors import AccuracyWarning, ConvergenceWarning, InferenceError, ModelError, warn
from epgraph.graph import Factor, FactorGraph, Layout
from epgraph.limits import require_memory
from epgraph.posterior import Diagnostics, Posterior
from epgraph.posterior.beliefs.samples import SampleBelief
from epgraph.runtime.progress import counting
from epgraph.solvers.ep.progress import require_progress, solving
from epgraph.solvers.mcmc.bouncy.energy import TotalEnergy
from epgraph.solvers.mcmc.bouncy.flight import BLOCK, CompiledFlight, Flight, FlightInTurns
from epgraph.solvers.mcmc.bouncy.motion import TIMINGS, events_in
from epgraph.solvers.mcmc.density import JointDensity
from epgraph.solvers.mcmc.diagnostics import assess
from epgraph.solvers.mcmc.missed_modes import warn_of_missed_modes
from epgraph.solvers.mcmc.preconditioning import by_fit, by_prior, stacked_moments
from epgraph.solvers.mcmc.start import given_start, starting_point
from epgraph.structure.refusals import refusal, require_density
from epgraph.structure.values import Values, checked_values

_WARM_UP = 0.1  # of the events; few are needed, since the particle starts near a mode
_TOLERATED_VIOLATIONS = 0.01  # of the bounces: each violated bound may have missed one
_MOST_NUMBERS = 2 * 10**7  # in the draws that are kept by default: 160 MB
_CALL = 2_000_000  # about how many terms one call may time: its clock loses digits as it runs
_TALLIES = ("bounces", "refreshments", "rejections", "timings", "violations")


class _Launch(NamedTuple):
    """A flight, and the map from its positions to the stacked variables."""

    name: str
    flight: Flight
    variables: Callable[[Array], Array]


@dataclass(frozen=True)
class BouncyParticle:
    """Draws from about `events` bounces and refreshments, of which the first tenth are dropped.

    With `local`, each factor has its own clock and turns only its own variables. That needs real
    variables under built-in factors; any other graph gets the global sampler with estimated
    bounds, and `diagnostics.backbone` says so. `refresh` is the rate of new velocities, in the time
    that a coordinate takes to cross its conditional sd. `draws` is how many positions are kept, and
    `initial` gives starting values by name. `progress` is as for `EP`.
    """

    events: int = 1_000_000
    local: bool = True
    seed: Any = 0
    _: KW_ONLY
    refresh: float = 0.2
    draws: int | None = None
    initial: Mapping[str, ArrayLike] | None = None
    progress: bool | str = "auto"

    def __post_init__(self) -> None:
        require_progress(self)
        require_count(self.events, "BouncyParticle: events", 10)
        if self.draws is not None:
            require_count(self.draws, "BouncyParticle: draws", 4)
        if not 0 < self.refresh < np.inf:
            raise ModelError(f"BouncyParticle: refresh must be positive, not {self.refresh!r}")

    def solve(self, graph: FactorGraph, start: Posterior | Values | None = None) -> Posterior:
        if isinstance(start, Mapping):
            given = checked_values(graph.variables, start, "start")
            return replace(self, initial={**(self.initial or {}), **given}).solve(graph)
        require_jax()
        with solving(self):
            posterior = self._solve(graph, start)
            if start is None and not self.initial:  # or else the user has chosen a mode
                warn_of_missed_modes("BouncyParticle", posterior)
            return posterior

    def _solve(self, graph: FactorGraph, start: Posterior | None) -> Posterior:
        began = time.perf_counter()
        require_density(graph, "BouncyParticle")
        layout = Layout(graph.variables.values())
        draws = self.draws or self._default_draws(layout.size)
        what = f"keeping {draws:,} draws of {layout.size:,} unknowns"
        require_memory(24.0 * draws * layout.size, what, "set a smaller draws=")
        launch = self._launch(graph, layout, start, np.random.default_rng(self.seed))

        launched = time.perf_counter()
        with counting("events", self.events, lambda: events_in(launch.flight.tally)):
            positions = interruptibly(lambda: self._fly(launch.flight, draws))
        values = launch.variables(positions)[None]
        del positions
        tally = dict(zip(_TALLIES, map(int, launch.flight.tally), strict=False))
        flown = time.perf_counter() - launched
        mixing, unmixed = assess(layout, values)
        if unmixed:
            remedy = f"run more events and keep more than draws={draws}, or use HMC"
            warn(f"BouncyParticle has not mixed ({unmixed}): {remedy}", ConvergenceWarning)
        violations = tally.get("violations", 0)
        repairs = {"rates above their estimated bounds": violations} if violations else {}
        if violations > _TOLERATED_VIOLATIONS * tally["bounces"]:
            message = f"estimated bounds failed {violations:,} times, which biases it: use HMC"
            warn(f"BouncyParticle's {message}", AccuracyWarning)
        details = {**mixing, **tally, "flight_seconds": flown}
        seconds = time.perf_counter() - began
        diagnostics = Diagnostics(launch.name, repairs=repairs, seconds=seconds, details=details)
        belief = SampleBelief(layout, values)
        return Posterior(graph, belief, converged=not unmixed, diagnostics=diagnostics)

    def _default_draws(self, size: int) -> int:
        """About one for each turn of all the coordinates: closer ones would add little."""
        events_to_move_all = 2 * size if self.local else 2 * np.sqrt(size)
        most = max(100, min(100_000, _MOST_NUMBERS // size))
        return int(np.clip(self.events / max(events_to_move_all, 4), 20, most))

    def _fly(self, flight: Flight, draws: int) -> Array:
        events = max(1, int(_WARM_UP * self.events))
        flight.warm_up(events // 2)  # the first events come faster or slower than the rest
        before = events_in(flight.tally)
        interval = flight.warm_up(events - events // 2) / max(1, events_in(flight.tally) - before)
        spacing = interval * (self.events - events) / draws
        positions = np.empty((draws, flight.size))
        work_per_draw = flight.tally[TIMINGS] / events * self.events / draws
        for part in chunks(draws, max(1, int(_CALL / work_per_draw))):
            flight.observe(positions[part], spacing)
        return positions

    def _launch(
        self, graph: FactorGraph, layout: Layout, start: Posterior | None, rng: np.random.Generator
    ) -> _Launch:
        given, batches, parts = given_start(layout, self.initial), graph.batches(), []
        for factor in batches:
            if (part := TotalEnergy.of(factor, layout)) is None:
                return self._launch_automatic(graph, factor, given, start, rng)
            parts.append(part)
        if start is not None:
            given = np.where(np.isnan(given), stacked_moments(layout, start)[0], given)
        energy = TotalEnergy.stack(parts)
        del parts
        centre = given
        if (free := np.isnan(given)).any():  # a little noise leaves the saddle of a product at zero
            noise = 0.1 * energy.scales(np.zeros(layout.size)) * rng.standard_normal(layout.size)
            centre = np.where(free, energy.descend(np.where(free, noise, given)), given)
        scale = energy.scales(centre)
        energy = energy.standardised(centre, scale)
        position = energy.inside_walls()
        if position is None:
            walls = next(f for f in batches if (form := f.as_energy()) and form.kind == "wall")
            raise ModelError(f"{walls.label} and the other intervals leave no room between them")
        flight: Flight
        if self.local and layout.size > BLOCK:
            flight = FlightInTurns(energy, position, self.refresh, rng)
        else:
            flight = CompiledFlight(energy, position, self.local, self.refresh, rng)
        name = f"{'local' if self.local else 'global'} bouncy particle"
        return _Launch(name, flight, lambda positions: centre + scale * positions)

    def _launch_automatic(
        self,
        graph: FactorGraph,
        unknown: Factor,
        given: Array,
        start: Posterior | None,
        rng: np.random.Generator,
    ) -> _Launch:
        from epgraph.solvers.mcmc.bouncy.automatic import AutomaticFlight

        density = JointDensity(graph, "BouncyParticle")
        whiten = by_prior(density) if start is None else by_fit(density, start)
        position = starting_point(
            density, whiten, given, lambda z: density.value_and_gradient(whiten(z)), rng
        )
        flight = AutomaticFlight(
            lambda z: density.log_density(whiten(z)), position, self.refresh, rng
        )

        def variables(positions: Array) -> Array:
            if flight.stuck:
                reason = "with it the graph's walls cannot be located, and the particle met one"
                raise InferenceError(str(refusal("BouncyParticle", unknown, reason, "HMC or EP")))
            values = density.stack(np.array([whiten(z) for z in positions]))
            density.check_embeddings(values)
            return values

        return _Launch(
            f"global bouncy particle, with estimated bounds for {unknown.label}", flight, variables
        )
