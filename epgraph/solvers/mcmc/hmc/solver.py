"""Hamiltonian Monte Carlo on a graph's joint density: the reference for the other solvers.

By default the No-U-Turn sampler (Hoffman and Gelman 2014). With `steps`, plain HMC with a Poisson
number of leapfrog steps, as Teng, Nathoo and Johnson (2017) run on log-Gaussian Cox processes.
"""

import time
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from epgraph.arrays import Array, require_count
from epgraph.compiling.tracing import require_jax
from epgraph.errors import ConvergenceWarning, ModelError, warn
from epgraph.graph import FactorGraph
from epgraph.limits import require_memory
from epgraph.posterior import Diagnostics, Posterior
from epgraph.posterior.beliefs.samples import SampleBelief
from epgraph.solvers.ep.progress import require_progress, solving
from epgraph.solvers.mcmc.density import JointDensity
from epgraph.solvers.mcmc.diagnostics import assess
from epgraph.solvers.mcmc.labelling import relabel, warn_of_switching, with_labels
from epgraph.solvers.mcmc.missed_modes import warn_of_missed_modes, warn_of_missed_states
from epgraph.solvers.mcmc.preconditioning import by_fit, by_prior, guiding_fit
from epgraph.solvers.mcmc.start import given_start, starting_point
from epgraph.structure.values import Values, checked_values
from epgraph.structure.variational import picked_variables

_WHITENINGS = ("auto", "prior", "ep")
_PILOTS = 6
_TOLERATED_DIVERGENCES = 0.001  # of the transitions: a long, healthy run has a stray one or two


@dataclass(frozen=True)
class HMC:
    """`draws` from each of `chains` chains, which run side by side, after `warmup` more to tune.

    `whiten` picks the coordinates: from the graph's Gaussian factors ("prior"), from an EP fit
    ("ep"), or EP where the graph is small and EP converges ("auto"). A posterior passed to `infer`
    as `start` serves as that fit. `initial` gives starting values by name.
    `progress` is as for `EP`.

    Discrete variables are summed out, and then drawn given each draw of the rest. All chains start
    in one labelling of a mixture, and draws that leave it are renumbered.

    The diagnostics have `r_hat`, `ess` and `ess_tail` by variable, `divergences`, and
    `sample_stats` for ArviZ.
    """

    draws: int = 1000
    seed: Any = 0
    _: KW_ONLY
    chains: int = 2
    warmup: int = 500
    whiten: str = "auto"
    steps: int | None = None
    target_accept: float = 0.85
    initial: Mapping[str, ArrayLike] | None = None
    progress: bool | str = "auto"

    def __post_init__(self) -> None:
        require_progress(self)
        require_count(self.draws, "HMC: draws", 4)
        require_count(self.chains, "HMC: chains")
        require_count(self.warmup, "HMC: warmup", 20)
        if self.steps is not None:
            require_count(self.steps, "HMC: steps")
        if self.whiten not in _WHITENINGS:
            raise ModelError(f"HMC: whiten must be one of {_WHITENINGS}, not {self.whiten!r}")
        if not 0 < self.target_accept < 1:
            raise ModelError(f"HMC: target_accept must be in (0, 1), not {self.target_accept!r}")

    def solve(self, graph: FactorGraph, start: Posterior | Values | None = None) -> Posterior:
        if isinstance(start, Mapping):
            given = checked_values(graph.variables, start, "start")
            return replace(self, initial={**(self.initial or {}), **given}).solve(graph)
        require_jax()
        with solving(self):
            posterior = self._solve(graph, start)
            if start is None and not self.initial:  # or else the user has chosen a mode
                warn_of_missed_modes("HMC", posterior)
            return posterior

    def _solve(self, graph: FactorGraph, start: Posterior | None) -> Posterior:
        from epgraph.solvers.mcmc.hmc.chain import STATISTICS, Kernel

        began = time.perf_counter()
        density = JointDensity(graph, "HMC")
        values = self._room(density)
        initial = checked_values(graph.variables, self.initial or {}, "initial", bounded=False)
        free = {name: x for name, x in initial.items() if name in density.layout.slices}
        given = given_start(density.layout, free)
        fit, source = start, "start"
        if start is None or self.whiten == "prior":
            fit = guiding_fit(density, graph, self.whiten, self.initial)
            source = "prior" if fit is None else "ep"
        whiten = by_prior(density) if fit is None else by_fit(density, fit)
        kernel = Kernel(density, whiten, self)
        rngs = np.random.default_rng(self.seed).spawn(self.chains)
        begin = partial(starting_point, density, whiten, given, kernel.evaluate)
        if fit is None and np.isnan(given).all() and any(map(picked_variables, graph.factors)):
            pilots = rngs[0].spawn(_PILOTS)  # from starts of their own, labellings would differ
            points = [kernel.best_of(list(map(begin, pilots)), pilots)] * self.chains
        else:
            points = list(map(begin, rngs))
        statistics = kernel.run_chains(points, rngs, values)
        stats = dict(zip(STATISTICS, np.moveaxis(statistics, -1, 0), strict=True))
        stats["diverging"] = stats["diverging"].astype(bool)

        switched = relabel(graph, density, values, kernel.read(points[0][None])[0])
        mixing, unmixed = assess(density.layout, values)
        divergences = int(stats["diverging"].sum())
        details = {**mixing, "divergences": divergences, "whitening": source, "sample_stats": stats}
        converged = self._report(density, unmixed, stats["diverging"])
        repairs = density.check_embeddings(values)
        belief = SampleBelief(density.layout, values)
        if density.sums:
            belief = with_labels(density, values, rngs[0])
            relabelled = max((own.share for own in switched if own.is_undone), default=0.0)
            details |= {"summed_out": list(belief.labels.slices), "relabelled": relabelled}
            warn_of_switching("HMC", switched, fit, unmixed is not None)
            if fit is not None:
                warn_of_missed_states("HMC", belief, fit)
        seconds = time.perf_counter() - began
        return Posterior(
            graph,
            belief,
            converged=converged,
            diagnostics=Diagnostics("HMC", repairs=repairs, seconds=seconds, details=details),
        )

    def _room(self, density: JointDensity) -> Array:
        size, labels = density.layout.size, sum(own.layout.size for own in density.sums)
        what = f"keeping {self.chains} × {self.draws:,} draws of {size + labels:,} unknowns"
        each = 16.0 * size + 2.0 * labels
        require_memory(each * self.chains * self.draws, what, "take fewer draws")
        return np.empty((self.chains, self.draws, size))

    def _report(self, density: JointDensity, unmixed: str | None, diverging: Array) -> bool:
        diverged = diverging.mean() > _TOLERATED_DIVERGENCES
        if diverged:
            remedy = "raise target_accept= towards 1, or write the model with standardised effects"
            if walls := [f for f in density.factors if f.as_bounds()]:
                remedy += f"; if they hit the walls of {walls[0].label}, use BouncyParticle"
            warn(
                f"HMC: {diverging.sum()} of {diverging.size:,} transitions diverged, so the draws "
                f"may miss a narrow part of the posterior: {remedy}",
                ConvergenceWarning,
            )
        if unmixed:
            remedy = 'take more draws and a longer warmup, or try whiten="ep"'
            warn(f"HMC: the chains have not mixed ({unmixed}): {remedy}", ConvergenceWarning)
        return not (diverged or unmixed)
