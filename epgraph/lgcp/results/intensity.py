"""Read a point process's posterior: maps, counts in regions, checks, and what comes next."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import repeat
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from epgraph.arrays import Array, require_count
from epgraph.errors import AccuracyWarning, ModelError, warn
from epgraph.graph import View
from epgraph.lgcp.fitting import pair_correlation as pairs
from epgraph.lgcp.geometry.space import Seed
from epgraph.lgcp.geometry.window import WindowLike
from epgraph.lgcp.models.decaying import DecayingProcess
from epgraph.lgcp.models.graph import PointProcess
from epgraph.lgcp.models.in_time import TimedProcess
from epgraph.lgcp.models.simulation import simulate
from epgraph.lgcp.results.forecast_state import ForecastState
from epgraph.lgcp.results.log_intensity import LogIntensity
from epgraph.lgcp.results.refitted_state import RefittedState
from epgraph.lgcp.results.summaries import Check, Count, Estimate, tails
from epgraph.posterior import Posterior
from epgraph.posterior.beliefs.roots import canonical_root, draws_from
from epgraph.solvers.ep.filtering import Filter, one_step_ahead
from epgraph.solvers.ep.solver import EP, MESSAGES
from epgraph.solvers.inference import infer
from epgraph.times import Times

_SAMPLED_AT_ONCE = 5_000_000  # numbers in a batch of draws: 40 MB
_LARGE_MODEL, _SMALL_VIEW = 100_000, 2000
"""Of a larger model, a smaller view is drawn from its own covariance, which is then the cheaper."""
_WIDEST_SD = 3.3  # of a log intensity: its mean then lies above its 95% point
_SURPLUS = 1.2  # simulated events over those that pair counts use: enough despite chance
MOST_DRAWN = 100_000  # nodes × steps, beyond which a check over time does not draw the field


Region = WindowLike | None


class Intensity:
    """The intensity of a point process, from its graph and that graph's posterior.

    `step` arguments take a step's number, a slice or a list of them, or a date; None means all.
    Regions are given as windows are.

    Attributes:
        space: the grid or mesh.
        steps: the time steps that this covers, or None.
        log_probability: after `update`, that of each new step's counts given all before it.
    """

    log_probability: Array | None = None

    def __init__(self, graph: PointProcess, posterior: Posterior) -> None:
        if not isinstance(graph, PointProcess):
            raise ModelError("Intensity takes a graph made by lgcp.spatial or lgcp.dynamic")
        self._graph = graph
        # A sampler's result or a mixture has no sites: EP's serve for the skew and the filter.
        with_sites = posterior if "groups" in posterior.state else infer(graph)
        self._by_ep = LogIntensity.observed(with_sites, graph.likelihood)
        self._field = replace(self._by_ep, posterior=posterior)
        self._fitted = True
        self.space, self.steps = graph.space, graph.steps

    def at(self, xy: ArrayLike | None = None, step: Any = None) -> Estimate:
        """The intensity at points, or at the nodes; with a first axis for several steps."""
        rows = self._rows(step)
        view, skew = self._field.view, self._field.skew[rows]
        view = view if rows is ... else view[rows]
        if xy is not None:
            basis = self.space.basis(xy)
            view, skew = view @ basis.T, skew @ basis.T
            if np.shape(xy) == (2,):
                view, skew = view[..., 0], skew[..., 0]
        marginal = self._field.posterior[view]
        with np.errstate(over="ignore"):  # far out in a margin
            mean = np.exp(marginal.mean + marginal.var / 2 + skew)
        return Estimate(mean, marginal.mean, marginal.sd)

    def expected(self, region: Region = None) -> Any:
        """The expected number of events in a region, or in the window; one for each step."""
        exposure = self._exposure(region)
        return np.sum(exposure * np.where(exposure > 0, self._node_means, 0), axis=-1)

    def count(
        self, region: Region = None, step: Any = None, draws: int = 1000, seed: int | None = None
    ) -> Count:
        """The distribution of the number of events in a region, summed over the chosen steps."""
        exposure = self._exposure(region)
        chosen = np.zeros(exposure.shape, dtype=bool)
        chosen[self._rows(step)] = True
        chosen &= exposure > 0
        shares = exposure[chosen] * np.exp(self._field.skew[chosen])
        view = self._field.view[chosen]
        rates = [np.exp(fields) @ shares for fields in self._draws(view, draws, seed)]
        return Count(float(exposure[chosen] @ self._node_means[chosen]), np.concatenate(rates))

    def simulate(self, seed: int | None = None) -> Any:
        """New events from one draw of the intensity: locations, and times if there are steps."""
        rng = np.random.default_rng(seed)
        return simulate(self.space, next(self._fields(1, rng)), rng, self.steps)

    def check(
        self, r: ArrayLike | None = None, draws: int = 99, level: float = 0.95, seed: int | None = 0
    ) -> Check:
        """Set the events' L-function against that of patterns simulated from the posterior.

        By default `r` runs from the spacing of the nodes, below which the model is smooth by
        construction, to a quarter of the window. Events of all steps are pooled. Beyond
        100,000 nodes × steps, the patterns come from the posterior mean: a narrower envelope.
        """
        self._require_fitted("check")
        window, spacing = self.space.window, self.space.spacing
        if r is None:
            r = np.linspace(spacing, max(np.sqrt(window.area) / 4, 2 * spacing), 20)
        r = np.atleast_1d(np.asarray(r, dtype=float))
        if r.ndim != 1 or not np.all(np.diff(r, prepend=0) > 0):
            raise ModelError("r must be positive distances in increasing order")
        low, high = tails(level)
        patterns = self._pooled_patterns(draws, seed)
        replicates = np.array([pairs.l_function(xy, window, r) for xy in patterns])
        envelope = np.quantile(replicates, [low, 0.5, high], axis=0, method="weibull")
        return Check(r, pairs.l_function(self._graph.events.xy, window, r), replicates, *envelope)

    def forecast(
        self, steps: int = 1, covariates: Any = None, inputs: ArrayLike | None = None
    ) -> "Intensity":
        """The intensity over the next steps. Covariates that change, and inputs, must be given."""
        count = require_count(steps, "steps")
        later = self._later(self._state.forecast(count, covariates, inputs))
        later._warn_of_heavy_tails()
        return later

    def update(
        self,
        xy: ArrayLike,
        times: Times,
        steps: int | None = None,
        covariates: Any = None,
        inputs: ArrayLike | None = None,
    ) -> "Intensity":
        """Take in the events of later steps by filtering, without refitting the earlier ones.

        There are `steps` new ones, or as many as the times need. The result is the intensity in
        the last of them, and can be updated or forecast from in turn. This one is unchanged.
        """
        state, scores = self._state.advanced(xy, times, steps, covariates, inputs)
        later = self._later(state)
        later.log_probability = scores
        return later

    def one_step_ahead(self, solver: EP | None = None) -> Array:
        """The log probability of each step's counts, given only the steps before it."""
        self._require_fitted("one_step_ahead")
        graph, solver = self._dynamic(), solver or self._solver()
        if _needs_refits(graph):
            return replace(self._state, solver=solver).one_step_ahead()
        return one_step_ahead(graph, solver).log_probability

    def __repr__(self) -> str:
        steps = "" if self.steps is None else f" over {self.steps!r}"
        return f"Intensity({np.sum(self.expected()):,.5g} events expected{steps})"

    @cached_property
    def _node_means(self) -> Array:
        return self.at().mean

    @cached_property
    def _state(self) -> Any:
        graph = self._dynamic()
        assert graph.steps is not None
        if "design" in self._field.posterior.diagnostics.details:
            warn(
                "forecasts and updates hold the parameters at their estimates, though the fit "
                "integrated over them: their intervals are a little too narrow",
                AccuracyWarning,
            )
        if _needs_refits(graph):
            return RefittedState(graph, self._by_ep, graph.steps, self._solver())
        running = Filter(graph, self._by_ep.posterior, self._solver())
        return ForecastState(graph, self._by_ep, graph.steps, None, running)

    def _solver(self) -> EP:
        """A solver that passes the kind of messages with which the graph was fitted."""
        messages = self._by_ep.posterior.diagnostics.details.get("messages")
        if messages is None and _needs_refits(self._graph):
            return EP(backbone="sparse")  # No messages passed: the record was solved whole.
        return EP(messages=messages if messages in MESSAGES else "auto")

    def _warn_of_heavy_tails(self) -> None:
        nodes, exposure = self.at(), self._exposure(None)
        shares, wide = np.where(exposure > 0, nodes.mean, 0) * exposure, nodes.log_sd > _WIDEST_SD
        if shares[wide].sum() > shares[~wide].sum():
            warn(
                f"the forecast's log intensity has an sd of up to {nodes.log_sd.max():.1f}, so its "
                "mean is that of rare extremes: go by medians and intervals, or add the trend or "
                "covariates that explain the swings",
                AccuracyWarning,
            )

    def _later(self, state: ForecastState | RefittedState) -> "Intensity":
        later = Intensity.__new__(Intensity)
        later._graph, later._fitted, later.space = self._graph, False, self.space
        later._state, later._field, later.steps = state, state.field, state.steps
        return later

    def _dynamic(self) -> TimedProcess:
        if not isinstance(self._graph, TimedProcess):
            raise ModelError("this intensity has no time steps: build it with lgcp.dynamic")
        return self._graph

    def _require_fitted(self, what: str) -> None:
        if not self._fitted:
            raise ModelError(f"{what} is for the intensity that was fitted, not for a later one")

    def _exposure(self, region: Region) -> Array:
        weights = self.space.weights if region is None else self.space.weights_in(region)
        return weights if self.steps is None else np.outer(self.steps.shares, weights)

    def _rows(self, step: Any) -> Any:
        if step is None:
            return ...
        if self.steps is None:
            raise ModelError("this intensity has no time steps: leave out step")
        return self.steps.select(step)

    def _fields(self, draws: int, rng: np.random.Generator) -> Iterator[Array]:
        for batch in self._draws(self._field.view, draws, rng):
            yield from batch + self._field.skew

    def _pooled_patterns(self, draws: int, seed: int | None) -> Iterator[Array]:
        """Replicates of all steps' events together, with few more than pair counts will use."""
        rng = np.random.default_rng(seed)
        thinning = min(_SURPLUS * pairs.MOST_POINTS / self._graph.events.used, 1)
        shares = thinning * (np.ones(1) if self.steps is None else self.steps.shares)
        if self.steps is not None and self._field.view.size > MOST_DRAWN:
            pooled = np.log(shares @ np.where(self.space.weights > 0, self._node_means, 1))
            fields: Iterable[Array] = repeat(pooled, require_count(draws, "draws"))
        else:
            drawn = map(np.atleast_2d, self._fields(draws, rng))
            fields = (logsumexp(field, axis=0, b=shares[:, None]) for field in drawn)
        return (simulate(self.space, field, rng) for field in fields)

    def _draws(self, view: View, draws: int, seed: Seed) -> Iterator[Array]:
        """Joint draws of a view, in batches that fit in memory."""
        draws, rng = require_count(draws, "draws"), np.random.default_rng(seed)
        posterior = self._field.posterior
        size = sum(variable.size for variable in posterior.graph.variables.values())
        if size > _LARGE_MODEL and view.size <= _SMALL_VIEW:
            marginal = posterior[view]
            variances, axes = np.linalg.eigh(marginal.cov)
            root = canonical_root(axes * np.sqrt(np.maximum(variances, 0.0)))
            yield marginal.mean + draws_from(root, draws, rng).T.reshape(draws, *view.shape)
            return
        batch = max(_SAMPLED_AT_ONCE // size, 1)
        for done in range(0, draws, batch):
            count = min(batch, draws - done)
            values = posterior.sample(count, int(rng.integers(2**62)))
            each = ({name: v[k] for name, v in values.items()} for k in range(count))
            yield np.array([view.evaluate(draw) for draw in each])


def _needs_refits(graph: PointProcess) -> TypeGuard[DecayingProcess]:
    return isinstance(graph, DecayingProcess) and not graph.chosen.is_plain
