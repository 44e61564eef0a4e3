"""A reaction network as a jump process on whole numbers of molecules."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.factors.diffusion import ProcessLaw
from epgraph.factors.path_loss import PathLoss
from epgraph.structure.parts import Parts

EXACT = "closure='exact'"
LARGEST_COUNT = 10**9  # states are 32-bit integers
_ROUNDING = 1e-6  # an amount times a size is a whole number only so far
_STEPS_OF_A_FORECAST = 500


def is_whole(counts: Array) -> Array:
    return np.abs(counts - np.rint(counts)) <= _ROUNDING


class Jumps:
    """The one process of a graph: what each reaction changes, and how often it fires."""

    def __init__(self, parts: Parts) -> None:
        law = _only_law(parts)
        self.process, self.label, self.losses = law.process, law.label, parts.losses
        self.network: Any = getattr(law, "network", None)
        if self.network is None:
            raise ModelError(f"{EXACT} counts molecules, and {law.label} has none: use Reactions")
        equations = self.network.equations
        triggered = "it has events that its state triggers" if equations.has_triggers else None
        if reason := triggered or equations.why_no_noise:
            raise ModelError(f"{EXACT} cannot take {law.label}, as {reason}: use closure='auto'")
        self.species, self._named_breaks = self.network.species, law.breaks.tolist()
        self.size = float(self.network.size or 1.0)
        """Molecules in one unit of the process."""
        changes = np.asarray(self.network.stoichiometry).T
        for reaction, species in np.argwhere(~is_whole(changes))[:1]:
            raise ModelError(
                f"{self.reaction(reaction)} changes {self.species[species]} by "
                f"{changes[reaction, species]:g}, and {EXACT} needs whole numbers"
            )
        self.changes = np.rint(changes).astype(np.int32)
        """Shaped (reactions, species)."""
        t0, t1 = self.process.t0, self.process.t1
        self.events = {event.time: event for event in law.events if t0 <= event.time <= t1}
        self._formulas = self.network.propensities.formulas
        self._traced: dict[int, Any] = {}

    def reaction(self, index: int) -> str:
        return f"the reaction '{self.network.reactions[index]}' of {self.label}"

    def describe(self, state: Array) -> str:
        return ", ".join(
            f"{k} = {n / self.size:g}" for k, n in zip(self.species, state, strict=False)
        )

    @cached_property
    def breaks(self) -> list[float]:
        """The times at which a rate or a loss may jump, as far as they are known."""
        span = self.process.t0, self.process.t1
        own = self.network.equations.breaks(*span).tolist() if self.may_vary else ()
        ends = (time for loss in self.losses for time in (loss.start, loss.end))
        return [*own, *self._named_breaks, *ends]

    def losses_during(self, start: float, end: float) -> list[PathLoss]:
        return [loss for loss in self.losses if loss.start < end and loss.end > start]

    @cached_property
    def may_vary(self) -> bool:
        """Whether the rates may depend on the time."""
        return self._formulas is None or any("time" in f.operations for f in self._formulas)

    def rates(self, time: Array | float, states: Array) -> Array:
        """Firings per unit of time, shaped (states, reactions)."""
        network, amounts = self.network, states[:, : len(self.species)] / self.size
        if self._formulas is None:
            law, values = network.propensities, network.parameter_vector
            return self.size * self._in_jax(law, lambda t, x: law(t, x, values), time, amounts)
        names = dict(zip(self.species, amounts.T, strict=True))
        names |= zip(network.propensities.parameters, network.parameter_vector, strict=True)
        rates = np.empty((len(states), len(self._formulas)))
        with np.errstate(all="ignore"):
            for k, formula in enumerate(self._formulas):
                rates[:, k] = self.size * formula.evaluate(names, time)
        return rates

    def loss(self, factor: PathLoss, time: Array | float, states: Array) -> Array:
        return self._in_jax(factor, factor.loss, time, states[:, : len(self.species)] / self.size)

    def _in_jax(self, owner: object, function: Callable, time: Any, amounts: Array) -> Array:
        import jax

        from epgraph.compiling.batching import map_rows
        from epgraph.compiling.traced_function import compiled, trace

        if id(owner) not in self._traced:
            self._traced[id(owner)] = trace(function, 0.0, amounts[0], what=self.label)
        rows = compiled(jax.vmap, self._traced[id(owner)])
        return map_rows(rows, np.full(len(amounts), time), amounts)

    def after_event(self, time: float, states: Array) -> Array:
        """Raises `ModelError` unless the new counts are whole and not negative."""
        event, dim = self.events[time], len(self.species)
        new = states[:, :dim] @ event.matrix.T + self.size * event.offset
        for row, k in np.argwhere(~is_whole(new) | (new < -_ROUNDING) | (new > LARGEST_COUNT))[:1]:
            raise ModelError(
                f"the event at t = {self.process.describe(time)} leaves {new[row, k]:g} molecules "
                f"of {self.species[k]}, from {self.describe(states[row])}, and {EXACT} needs a "
                "whole number that is not negative: change the event, or use another closure"
            )
        return np.column_stack([np.rint(new), states[:, dim:]]).astype(np.int32)

    def forecast(self, state: Array, changes: Array, start: float, end: float) -> Array:
        """The least and the most of each count along the rate equations, as far as they go."""
        from scipy.integrate import LSODA

        def drift(time: float, counts: Array) -> Array:
            rates = self.rates(time, np.clip(counts, 0, LARGEST_COUNT)[None])[0]
            return np.where(np.isfinite(rates), np.maximum(rates, 0), 0) @ changes

        solver, path = LSODA(drift, start, state, end, rtol=1e-3, atol=0.1), [state]
        while solver.status == "running" and len(path) < _STEPS_OF_A_FORECAST:
            solver.step()
            path.append(np.clip(solver.y, 0, LARGEST_COUNT))
        return np.array([np.nanmin(path, axis=0), np.nanmax(path, axis=0)])


def _only_law(parts: Parts) -> ProcessLaw:
    if len(parts.processes) != 1:
        names = " and ".join(f"'{name}'" for name in parts.processes) or "none"
        raise ModelError(
            f"{EXACT} takes one process under Reactions, and this graph has {names}: join them "
            "in one network, or use another closure"
        )
    if names := ", ".join(map(repr, parts.variables)):
        raise ModelError(
            f"{EXACT} holds only counts, so {names} must be integrated: pass "
            f"EP(closure='exact', integrate=[...]) with {names} beside any other parameters"
        )
    if len(parts.laws) != 1:
        raise ModelError(
            f"the process '{next(iter(parts.processes))}' needs exactly one Reactions factor, "
            f"but has {len(parts.laws)}"
        )
    return parts.laws[0]
