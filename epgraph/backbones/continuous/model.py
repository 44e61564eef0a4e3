"""Reading a graph as one diffusion, with events, observations and path losses."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag

from epgraph.arrays import Array
from epgraph.backbones.continuous.initial import initial_state, is_prior
from epgraph.backbones.continuous.state import Readings, StateVector
from epgraph.backbones.continuous.system import System
from epgraph.backbones.options import Expansion
from epgraph.compiling.traced_function import TracedFunction, trace
from epgraph.errors import AccuracyWarning, ModelError, warn
from epgraph.factors.diffusion import ProcessLaw
from epgraph.factors.noise import GaussianTerm
from epgraph.factors.path_loss import PathLoss
from epgraph.graph import Factor, View
from epgraph.graph.process import Process
from epgraph.limits import require_memory
from epgraph.structure.parts import Parts

_LARGEST_STATE = 100  # the equations for its covariance then have 10,000 unknowns


class DiffusionModel:
    """All that a graph says about its state, on the common clock."""

    def __init__(self, parts: Parts, expansion: Expansion) -> None:
        self.state, self.expansion = _state(parts), expansion
        self.dynamics = [_law(parts, process) for process in parts.processes.values()]
        self.losses = parts.losses
        self.names = [name for law in self.dynamics for name in law.components]
        for variable in parts.variables.values():
            self.names += [f"'{variable.name}'"] * variable.size
        self.counts = self._by_component([law.counts for law in self.dynamics], False)
        self.end = max(self.state.span(law.process)[1] for law in self.dynamics)
        self.events = self._events()

        terms = parts.separate_terms
        defaults = self._by_component([law.initial for law in self.dynamics], np.nan)
        priors = [term for term in terms if is_prior(term)]
        self.initial = initial_state(self.state, priors, defaults, self.names)
        self._with_priors = {v.name for term in priors for v in term.residual.variables}
        observations = [term for term in terms if not is_prior(term)]
        self.log_constant = self.initial.log_scale + sum(t.log_constant for t in observations)
        none = Readings(np.zeros(0), np.zeros((0, 1, self.state.dim)), np.zeros((0, 1)))
        whitened = zip(none, *map(self._whitened, observations), strict=True)
        self.residuals = Readings(*map(np.concatenate, whitened))
        """The Gaussian observations, as quantities that are standard normal."""
        self.groups = parts.groups
        self.system = self._system()
        if expansion and self.system.noise.degree > 0:
            raise ModelError(
                f"the noise of {' or '.join(law.label for law in self.dynamics)} depends on the "
                "state. Its paths then have no density with respect to any Gaussian process, and "
                "so neither a mode nor a variational bound: use EP, or ParticleSmoother"
            )

    def why_no_noise(self, closure: Any) -> str | None:
        """Why "auto" must leave the noise out, if it must. Raises if no closure here can do."""
        whys = [law.why_no_noise(law.process.name in self._with_priors) for law in self.dynamics]
        for law, why in zip(self.dynamics, whys, strict=True):
            if law.equations and law.equations.has_triggers:
                raise ModelError(
                    f"{law.label} runs only under closure='ode', from known amounts, since {why}: "
                    "make unknown initial amounts parameters of the network"
                )
            if why and closure != "ode" and not (closure == "auto" and all(whys)):
                warn(
                    f"the noise of {law.label} is that of whole molecules, and is wrong, since "
                    f"{why}: use network.with_size(molecules_per_unit), or closure='ode'",
                    AccuracyWarning,
                )
        return whys[0] if closure == "auto" and all(whys) else None

    def readings(self, factor: Factor, view: View, width: int = 1) -> Readings:
        """What a factor's sites touch, `width` entries of `view` each."""
        require_memory(8.0 * view.size * self.state.dim, factor.label, "use fewer observations")
        readings = self.state.readings(view, width)
        if readings is None:
            raise ModelError(
                f"{factor.label} ties together the values of a process at different times, and "
                "a diffusion has only sites at one time: add one factor for each time, or give "
                "the process another component that carries the earlier value or the running total"
            )
        return readings

    def window(self, loss: PathLoss) -> Array:
        """When a path loss starts and ends, on the common clock."""
        return self.state.clock(loss.process, np.array([loss.start, loss.end]))

    def loss(self, factors: list[PathLoss]) -> TracedFunction:
        """The sum of path losses, as a function of the common clock and the whole state."""

        def total(t: Any, x: Any) -> Any:
            values = [f.loss(*self._own(f.process, t, x)) for f in factors]
            return sum(_within(t, self.window(f), v) for f, v in zip(factors, values, strict=True))

        return replace(trace(total, 0.0, self.initial.mean), taylor=self.expansion == "taylor")

    def _own(self, process: Process, t: Any, x: Any) -> tuple[Any, Any]:
        return self.state.local(process, t), x[self.state.columns[process.name]]

    def _by_component(self, values: list[Any], otherwise: Any) -> Array:
        result = np.full(self.state.dim, otherwise)
        for law, value in zip(self.dynamics, values, strict=True):
            result[self.state.columns[law.process.name]] = value
        return result

    def _whitened(self, term: GaussianTerm) -> Readings:
        if term.noise.is_singular:
            raise ModelError(
                f"{term.factor.label} has a singular covariance, which a diffusion can take only "
                "at t0: give the observation a small positive variance"
            )
        if term.noise.is_diagonal:
            return self.readings(term.factor, term.residual * np.sqrt(term.noise.precision))
        time, matrix, offset = self.readings(term.factor, term.residual, term.noise.size)
        whitener = term.noise.whitener
        matrix = (whitener @ matrix).reshape(-1, 1, self.state.dim)
        offset = (offset @ whitener.T).reshape(-1, 1)
        return Readings(np.repeat(time, len(whitener)), matrix, offset)

    def _events(self) -> dict[float, tuple[Array, Array]]:
        """The affine map of the whole state at each time that has one."""
        events: dict[float, tuple[Array, Array]] = {}
        for law in self.dynamics:
            own = self.state.columns[law.process.name]
            for event in law.events:
                if law.process.t0 <= event.time <= law.process.t1:
                    still = np.eye(self.state.dim), np.zeros(self.state.dim)
                    time = self.state.clock(law.process, event.time)
                    matrix, offset = events.setdefault(time, still)
                    matrix[own] = event.matrix @ matrix[own]
                    offset[own] = event.matrix @ offset[own] + event.offset
        return events

    def _system(self) -> System:
        def joined(functions: list[Callable], t: Any, x: Any) -> list[Any]:
            parts = []
            for law, function in zip(self.dynamics, functions, strict=True):
                part = function(*self._own(law.process, t, x))
                span = self.state.span(law.process)
                parts.append(part if span == (0, self.end) else _within(t, span, part))
            return parts

        fixed = self.state.dim - sum(law.process.dim for law in self.dynamics)
        sizes: list[int] = []

        def noise(t: Any, x: Any) -> Any:
            parts = joined([law.noise for law in self.dynamics], t, x)
            sizes[:] = map(len, parts)
            return jnp.concatenate(parts)

        def drift(t: Any, x: Any) -> Any:
            parts = joined([law.drift for law in self.dynamics], t, x)
            return jnp.concatenate([*parts, np.zeros(fixed)])

        def assemble(noise: Any) -> Any:
            parts = zip(self.dynamics, jnp.split(noise, np.cumsum(sizes)[:-1]), strict=True)
            blocks = [law.assemble(part) for law, part in parts] + [np.zeros((fixed, fixed))]
            return blocks[0] if len(blocks) == 2 and not fixed else block_diag(*blocks)

        terms = [trace(function, 0.0, self.initial.mean) for function in (drift, noise)]
        lowest = np.repeat([0.0 if law.counts else -np.inf for law in self.dynamics], sizes)
        loss = self.loss(self.losses) if self.losses else None
        return System(terms[0], terms[1], trace(assemble, lowest), lowest, loss)


def _within(t: Any, window: Any, value: Any) -> Any:
    return jnp.where((t >= window[0]) & (t <= window[1]), value, 0.0)


def _state(parts: Parts) -> StateVector:
    state = StateVector(parts.processes.values(), parts.variables.values())
    if state.dim > _LARGEST_STATE:
        raise ModelError(
            f"the processes and variables of this graph have {state.dim} components in all, and "
            f"moment equations are solved for at most {_LARGEST_STATE}: put independent parts in "
            "graphs of their own, or use LinearDynamics in discrete time"
        )
    return state


def _law(parts: Parts, process: Process) -> ProcessLaw:
    found = [law for law in parts.laws if law.process is process]
    if len(found) != 1:
        raise ModelError(
            f"the process '{process.name}' needs exactly one Diffusion or Reactions factor, "
            f"but has {len(found)}"
        )
    return found[0]
