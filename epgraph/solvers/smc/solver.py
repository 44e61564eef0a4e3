"""The two solvers: they read the graph, run the algorithms, and report a collapse."""

import math
import time
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, TypeAlias

import numpy as np

from epgraph.arrays import Array, require_count
from epgraph.compiling.kernels import single_threaded_blas
from epgraph.errors import AccuracyWarning, ModelError, warn
from epgraph.graph import FactorGraph
from epgraph.limits import require_memory
from epgraph.numerics.weights import effective_size
from epgraph.posterior import Diagnostics, Posterior
from epgraph.posterior.beliefs.particles import CloudBelief
from epgraph.solvers.ep.progress import require_progress, solving
from epgraph.solvers.smc.backward import ffbs, genealogy, whole_paths
from epgraph.solvers.smc.filtering import Clouds, Filtered, run_filter
from epgraph.solvers.smc.information import bis, bis_linear
from epgraph.solvers.smc.model import ChainModel
from epgraph.solvers.smc.two_filter import two_filter
from epgraph.structure.refusals import refusal

METHODS = (
    "genealogy",
    "ffbs",
    "ffbs-subquadratic",
    "two-filter",
    "bis",
    "bis-linear",
    "bis-subquadratic",
)
_PROPOSALS = ("bootstrap", "guided")
_COMPONENTS_PER_LOG = 15  # times ln N: the cost is then N log N, and the error still falls with N
_FEWEST = 5  # effective particles at a step, below which its answer is a handful of points
_FEWEST_STATICS = 100
"""Effective distinct values of the statics. Their mean then has a standard error of 0.1 sd, so an
error of a quarter of an sd is rare."""

Seed: TypeAlias = int | np.random.Generator | None


class _ParticleSolver:
    needs_known_parameters: ClassVar = True
    particles: int
    seed: Seed
    proposal: str
    step: float | None

    def __post_init__(self) -> None:
        name = type(self).__name__
        require_progress(self)
        require_count(self.particles, f"{name}: particles")
        if self.proposal not in _PROPOSALS:
            raise ModelError(f"{name}: proposal must be in {_PROPOSALS}, not {self.proposal!r}")
        if self.step is not None and not 0 < self.step < np.inf:
            raise ModelError(f"{name}: step must be a positive length of time, not {self.step!r}")

    def solve(self, graph: FactorGraph, start: Posterior | None = None) -> Posterior:
        """The posterior of `graph`. Particles cannot resume, so `start` must be None."""
        with solving(self):
            return self._solve(graph, start)

    def _solve(self, graph: FactorGraph, start: Posterior | None) -> Posterior:
        name, began = type(self).__name__, time.perf_counter()
        if start is not None:
            raise ModelError(f"{name} starts from the prior, and cannot resume: leave out start=")
        model = ChainModel(graph, name, self.step)
        if self.step is not None and not graph.processes:
            warn(f"{name}: step={self.step!r} has no effect, as it is for a process")
        self._admit(model)
        require_memory(
            24.0 * self.particles * model.steps * (model.dim + 1),  # filter, smoother and paths
            f"{self.particles:,} particles at {model.steps:,} steps",
            "use fewer particles, or EP",
        )
        rng = np.random.default_rng(self.seed)
        with single_threaded_blas():
            filtered = run_filter(model, self.particles, self.proposal == "guided", rng)
            clouds, paths = self._smooth(model, filtered, rng)
        forward, smoothed = effective_size(filtered.weights), effective_size(clouds.weights)
        sizes = {"filter_ess": forward, "ess": smoothed}
        fault = self._collapse(model, forward, smoothed)
        if model.statics.size:
            shares = map(np.bincount, filtered.origins, filtered.weights)
            sizes["static_ess"] = np.array([1 / (share @ share) for share in shares])
            fault = fault or self._degeneracy(model, sizes["static_ess"].min())
        if fault:
            warn(fault, AccuracyWarning)
        label = model.chain.factor.label
        repairs = {f"{label}: {what}": int(n) for what, n in model.chain.repairs.items() if n}
        seconds = time.perf_counter() - began
        return Posterior(
            graph,
            CloudBelief(model.locator, clouds.states, clouds.weights, paths),
            log_evidence=float(filtered.log_evidence + model.log_constant),
            converged=not fault,
            diagnostics=Diagnostics("particles", repairs=repairs, seconds=seconds, details=sizes),
        )

    def _admit(self, model: ChainModel) -> None:
        """Raise `ModelError` for a model that the method cannot take."""

    def _smooth(
        self, model: ChainModel, filtered: Filtered, rng: np.random.Generator
    ) -> tuple[Clouds, Array | None]:
        return filtered, None

    def _collapse(self, model: ChainModel, filtered: Array, smoothed: Array) -> str | None:
        fewest = min(_FEWEST, self.particles / 10)  # a tiny cloud is judged by its share
        in_filter = filtered.min() < fewest
        sizes = filtered if in_filter else smoothed
        if sizes.min() >= fewest:
            return None
        remedy = "use more particles"
        if not in_filter:
            remedy += ', or another method, such as "ffbs"'
        elif self.proposal != "guided":
            remedy += ', or proposal="guided"'
        return (
            f"the {'filter' if in_filter else 'smoother'}'s particles collapsed at "
            f"{np.count_nonzero(sizes < fewest)} of {len(sizes)} steps; worst at "
            f"{model.describe(int(sizes.argmin()))}, to {sizes.min():.1f} effective ones of "
            f"{self.particles:,}: {remedy}"
        )

    def _degeneracy(self, model: ChainModel, distinct: float) -> str | None:
        if distinct >= _FEWEST_STATICS:
            return None
        names = ", ".join(f"'{name}'" for name in model.statics.slices)
        # The survivors grow in proportion to the particles; twice that allows for chance.
        needed = float(f"{2 * self.particles * _FEWEST_STATICS / distinct:.2g}")
        return (
            f"too few distinct values of the static {names} survive resampling: {distinct:.1f} "
            f"effective ones, where {_FEWEST_STATICS} are needed. Use {needed:,.0f} particles or "
            f"more, a narrower prior, or {model.alternatives}"
        )


@dataclass(frozen=True)
class ParticleFilter(_ParticleSolver):
    """Each state of a chain given the data up to its own step, and the evidence.

    `proposal="bootstrap"` draws from the dynamics. `"guided"` also looks at the step's data, which
    saves the filter where those are sharp. A diffusion is cut into steps of at most `step`; the
    default is 1/400 of its span. `progress` is as for `EP`.

    Static variables join the state, and alone are given all the data. They are drawn only once, so
    they need many particles; an `AccuracyWarning` says when too few distinct values survive.
    """

    particles: int = 1000
    seed: Seed = 0
    _: KW_ONLY
    proposal: str = "bootstrap"
    step: float | None = None
    progress: bool | str = "auto"


@dataclass(frozen=True)
class ParticleSmoother(_ParticleSolver):
    """Each state of a chain given all the data, by a filter and then a backward pass.

    For N particles and M `components`, by default about 15 ln N, `method` is one of:

    - "ffbs": reweights the filter's particles. Cost N².
    - "ffbs-subquadratic": the same from M of them, at cost N·M. Its error falls with M.
    - "genealogy": the filter's ancestral lines. Cost N, and poor at early steps of a long chain.
      The only one for singular noise.
    - "two-filter": Fearnhead's, at cost N. Poor where the prior spreads far beyond the data.
    - "bis", "bis-subquadratic": backward information smoothing, which draws new particles.
    - "bis-linear": its form of cost N. **Not consistent**: its bias stays as N grows.

    Only "ffbs" and "genealogy" take static variables. Those, `proposal`, `step` and `progress`
    are as in `ParticleFilter`.
    """

    particles: int = 1000
    method: str = "ffbs"
    components: int | None = None
    seed: Seed = 0
    _: KW_ONLY
    proposal: str = "bootstrap"
    step: float | None = None
    progress: bool | str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.method not in METHODS:
            raise ModelError(f"ParticleSmoother: method must be in {METHODS}, not {self.method!r}")
        if self.components is not None:
            require_count(self.components, "ParticleSmoother: components")
            if not self.method.endswith("subquadratic"):
                raise ModelError(
                    f"components= is for the sub-quadratic methods, not {self.method!r}"
                )

    def _admit(self, model: ChainModel) -> None:
        solver, dynamics = f"ParticleSmoother's method {self.method!r}", model.chain.factor
        if self.method != "genealogy" and not model.chain.has_density:
            reason = "its noise is singular, so its steps have no density"
            raise refusal(solver, dynamics, reason, 'method="genealogy", EP or HMC')
        if model.statics.size and self.method not in ("genealogy", "ffbs"):
            name = model.statics.variables[0].name
            reason = f"the static '{name}' beside it never moves, so the steps have no density"
            raise refusal(solver, dynamics, reason, 'method="ffbs" or "genealogy"')
        if self.method == "bis-linear":
            message = 'method "bis-linear" is not consistent: its bias stays as the particles grow'
            warn(message, AccuracyWarning)

    def _smooth(
        self, model: ChainModel, filtered: Filtered, rng: np.random.Generator
    ) -> tuple[Clouds, Array | None]:
        guided, components = self.proposal == "guided", None
        if self.method.endswith("subquadratic"):
            components = self.components or max(
                1, round(_COMPONENTS_PER_LOG * math.log(self.particles))
            )
        if self.method == "genealogy":
            clouds = genealogy(filtered)
        elif self.method == "two-filter":
            clouds = two_filter(model, filtered, rng)
        elif self.method == "bis-linear":
            clouds = bis_linear(model, filtered, guided, rng)
        elif self.method.startswith("bis"):
            clouds = bis(model, filtered, components, guided, rng)
        else:
            clouds = ffbs(model, filtered, components, rng)
        mix = self.method != "genealogy" and not model.statics.size
        return clouds, whole_paths(model, filtered, rng, mix)
