"""Learn a point process: its mean, variance and range, and the effects of covariates.

EP's evidence is maximised with `epgraph.learn`, under penalised-complexity priors and from a
start by minimum contrast. In space-time the field is Matérn at every step, and decays in time:

    z[t+1] = ρ z[t] + √(1 − ρ²) × a new Matérn field,    ρ = exp(−1 / timescale).
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeGuard

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy import stats

from epgraph.errors import AccuracyWarning, ModelError, quietly, warn
from epgraph.lgcp.fitting import pair_correlation as pairs
from epgraph.lgcp.fitting.diffusion_approximation import diffusion_like
from epgraph.lgcp.fitting.priors import penalised_complexity
from epgraph.lgcp.geometry.grid import Grid
from epgraph.lgcp.geometry.mesh import Mesh
from epgraph.lgcp.geometry.space import Space, require_smoothness
from epgraph.lgcp.geometry.window import Window, WindowLike, as_window
from epgraph.lgcp.models.covariates import Design
from epgraph.lgcp.models.events import Binned, bin_in_space, bin_in_time
from epgraph.lgcp.models.graph import VAGUE_SD, PointProcess
from epgraph.lgcp.models.in_space import spatial_graph
from epgraph.lgcp.models.in_time import DynamicProcess
from epgraph.lgcp.results import records
from epgraph.lgcp.results.intensity import Intensity
from epgraph.posterior import Posterior
from epgraph.runtime.progress import running
from epgraph.solvers.ep.solver import EP
from epgraph.solvers.inference import Solver, infer
from epgraph.solvers.learning import Fit, learn
from epgraph.times import Length, Time, Times

_CELLS = 64  # along the side of a square window: detail against a search of seconds
_NODES_IN_TIME = 400  # far fewer than in space, as each is repeated at every step
_SEARCH_BUDGET = 5e5  # steps × nodes², which the cost of a sweep follows: detail against time
_FEWEST_NODES = 100  # of a coarser mesh, whatever the budget: fewer cannot resolve a range
_WORTH_COARSENING = 1.5  # a space within this factor of the budget's nodes is searched as it is
_STEPS_TO_SEARCH, _STEPS_PER_TIMESCALE = 25, 4
"""Merging leaves at least this many steps, in all and to a timescale, to identify the latter."""
_MATERN_BUDGET = 1.5e6  # steps × nodes^1.5, which the cost of one fit under Matérn noise follows
_MARGIN = 0.1  # of the root of the window's area: less inflates the edge's variance, more is slower
_OWN_NAMES = ("mean", "variance", "range", "timescale")


@dataclass(repr=False, eq=False)
class ProcessFit(Fit):
    """What `epgraph.learn` returns, with the `graph` at the learned values and its `intensity`."""

    graph: PointProcess
    learned_on: Space
    """The space on which the parameters were learned: the graph's, or a coarser one."""
    stride: int = 1
    """How many steps were taken as one while learning. The parameters are still for one step."""
    noise: str = "matern"
    """It is "independent" if the graph has diffusion dynamics matched to the parameters."""
    smoothness: int = 1

    @cached_property
    def intensity(self) -> Intensity:
        """Maps, counts, checks and forecasts."""
        return Intensity(self.graph, self.posterior)

    def _record(self) -> dict[str, Any]:
        coarse = self.learned_on is not self.graph.space
        process = {
            "binned": records.record_of_events(self.graph.binned),
            "design": vars(self.graph.covariates),
            "learned_on": records.record_of_space(self.learned_on) if coarse else None,
        }
        settings = {name: getattr(self, name) for name in ("stride", "noise", "smoothness")}
        return super()._record() | settings | {"process": process}

    @classmethod
    def _from_record(cls, record: dict[str, Any], posterior: Posterior, **more: Any) -> Self:
        process = record.pop("process")
        binned, coarse = records.events_from(process["binned"]), process["learned_on"]
        model = _Model(binned, Design(**process["design"]), record["smoothness"])
        graph = (model.build if record["noise"] == "matern" else model.matched)(
            **record["parameters"]
        )
        learned_on = records.space_from(coarse) if coarse else binned.space
        return super()._from_record(record, posterior, graph=graph, learned_on=learned_on)

    def __repr__(self) -> str:
        coarse = self.learned_on is not self.graph.space
        text = super().__repr__() + coarse * f"\n  learned on {self.learned_on.size:,} nodes"
        text += (self.stride > 1) * f"\n  learned from steps merged {self.stride} at a time"
        matched = self.noise == "independent"
        return text + matched * "\n  fitted as diffusion with independent noise, matched to these"


def fit(
    xy: ArrayLike,
    space: Space | WindowLike,
    covariates: Any = None,
    *,
    times: Times | None = None,
    step: Length | None = None,
    start: Time | None = None,
    end: Time | None = None,
    smoothness: int = 1,
    priors: Mapping[str, Any] | None = None,
    learn_on: Space | None = None,
    solver: Solver | None = None,
    integrate: bool = False,
    noise: str = "auto",
) -> ProcessFit:
    """Fit a log-Gaussian Cox process, and learn its parameters.

    They are "mean", "variance" and "range"; "timescale", in steps, if there are times; and the
    effect of each covariate, under its name.

    Args:
        xy: the events' locations, (N, 2).
        space: a `Grid`; a `Mesh`, whose `cells()` are used; or just a window, which gets one
            of them with a margin.
        covariates: as for `spatial` and `dynamic`.
        times: the events' times, for a fit in space-time.
        step: as for `dynamic`.
        start: as for `dynamic`.
        end: as for `dynamic`.
        smoothness: of the Matérn field, 1 or 2.
        priors: SciPy distributions or log densities by name, in place of the default ones.
        learn_on: a space on which to learn the parameters, before one fit on `space`. Left out,
            it is `space` itself, unless that is too large to search in space-time.
        solver: as for `epgraph.learn`.
        integrate: whether the posterior averages over the parameters' uncertainty.
        noise: in space-time, that of the last fit: "matern", or "independent" with diffusion
            matched to the learned parameters, which is far faster. "auto" takes the first where
            it is affordable, and the result's `noise` says which it took.
    """
    if noise not in ("auto", "matern", "independent"):
        raise ModelError(f'noise must be "auto", "matern" or "independent", not {noise!r}')
    if noise == "independent" and (step is None or integrate):
        raise ModelError('noise="independent" needs times= and step=, and cannot integrate')
    if (times is None) != (step is None) or (step is None and not (start is end is None)):
        raise ModelError("a fit in space-time needs both times= and step=")
    solver = EP() if solver is None else solver
    with running("lgcp.fit", getattr(solver, "progress", "auto")):
        if not isinstance(space, Space):
            space = _default_space(as_window(space), timed=times is not None)
        space = _piecewise_constant(space)
        if times is None or step is None:
            binned = bin_in_space(xy, space)
        else:
            binned = bin_in_time(xy, times, space, step, start, end)
        model = _Model(binned, Design.of(covariates, binned), smoothness)
        if learn_on is None:
            coarse = model if integrate else model.affordable()
        elif integrate:
            raise ModelError("integrate=True needs the parameters learned on the space itself")
        else:
            coarse = model.on(_piecewise_constant(learn_on))

        first = coarse.start()
        if noise == "auto":
            costly = step is not None and len(binned.counts) * space.size**1.5 > _MATERN_BUDGET
            noise = "independent" if costly and coarse is not model else "matern"
        refits = coarse is not model or noise == "independent"
        with _as_a_trial() if refits else nullcontext():
            learned = learn(
                coarse.build,
                first,
                positive=[name for name in _OWN_NAMES[1:] if name in first],
                priors=coarse.priors() | dict(priors or {}),
                scales=coarse.scales(first),
                solver=_on_sparse_backbone(solver),
                integrate=integrate,
            )
        result = ProcessFit(
            **vars(learned),
            learned_on=coarse.binned.space,
            stride=coarse.stride,
            smoothness=smoothness,
        )
        if refits:
            result.noise = noise
            build, messages = (
                (model.build, "chordal") if noise == "matern" else (model.matched, "diag")
            )
            result.graph = build(**result.parameters)
            if step is not None and _has_default_structure(solver):
                solver = replace(solver, messages=messages)
            result.posterior = infer(result.graph, solver)
            result.converged &= result.posterior.converged
    return result


@contextmanager
def _as_a_trial() -> Iterator[None]:
    """For a search whose posterior is replaced, so that its accuracy is of no concern."""
    with quietly() as heard:
        yield
    for notice in heard:
        if notice.category is not AccuracyWarning:
            warn(notice, notice.category)


def _piecewise_constant(space: Space) -> Space:
    return space.cells() if isinstance(space, Mesh) else space


def _has_default_structure(solver: Solver) -> TypeGuard[EP]:
    return type(solver) is EP and solver.backbone == solver.messages == "auto"


def _on_sparse_backbone(solver: Solver) -> Solver:
    """Learning wants one exact factorisation, unless the user's options call for something else."""
    if _has_default_structure(solver) and solver.executor is None and not solver.families:
        return replace(solver, backbone="sparse")
    return solver


def default_margin(window: Window) -> float:
    """How far a grid or a mesh goes on outside the window, unless the user says."""
    return _MARGIN * np.sqrt(window.area)


def _affordable(binned: Binned) -> Space:
    """The space itself, or a coarser one if a search over its steps would take too long."""
    space = binned.space
    if binned.steps is None:
        return space
    nodes = max(round(np.sqrt(_SEARCH_BUDGET / len(binned.steps))), _FEWEST_NODES)
    if space.size <= _WORTH_COARSENING * nodes:
        return space
    return Mesh(space.window, nodes, margin=default_margin(space.window))


def _default_space(window: Window, timed: bool) -> Space:
    margin = default_margin(window)
    if timed:  # nodes are costly, and a mesh spends none on the corners of a box
        return Mesh(window, _NODES_IN_TIME, margin=margin)
    if window.area < window.planar.envelope.area / 4:  # most of a grid would miss the window
        return Mesh(window, _CELLS**2, margin=margin)
    longer_side = _CELLS * window.extent / np.sqrt(window.planar.envelope.area)
    return Grid(window, round(min(longer_side, _CELLS**2)), margin=margin)


class _Model:
    """The family of graphs that `fit` searches, and the start, priors and scales of the search."""

    def __init__(self, binned: Binned, design: Design, smoothness: int, stride: int = 1) -> None:
        require_smoothness(smoothness)
        for name in set(design.names) & set(_OWN_NAMES):
            raise ModelError(f"covariate {name!r} has the name of a parameter: rename it")
        self.binned, self.design, self.smoothness = binned, design, smoothness
        self.stride = stride  # the parameters are for a step this many times shorter than binned's
        self.log_rate = binned.log_rate - np.log(stride)
        self.sds = dict(zip(design.names, design.sds, strict=True))

    def on(self, space: Space) -> "_Model":
        if space is (ours := self.binned.space):
            return self
        if not (isinstance(space, Space) and space.window.planar.equals(ours.window.planar)):
            raise ModelError("learn_on must be a Grid or a Mesh over the same window")
        design = self.design.averaged(ours, space)
        return _Model(replace(self.binned, space=space), design, self.smoothness, self.stride)

    def affordable(self) -> "_Model":
        """This model, or one with longer steps and fewer nodes if a search would take too long."""
        coarse = self.on(_affordable(self.binned))
        if coarse is self or self.design.values.ndim == 3:  # covariates that change cannot merge
            return coarse
        longest = pairs.timescale_in_steps(coarse.binned) / _STEPS_PER_TIMESCALE
        if (stride := int(min(len(self.binned.counts) / _STEPS_TO_SEARCH, longest))) <= 1:
            return coarse
        merged = _Model(self.binned.merged(stride), self.design, self.smoothness, stride)
        return merged.on(_affordable(merged.binned))

    def build(self, /, **parameters: float) -> PointProcess:
        binned, mean = self.binned, parameters["mean"] + np.log(self.stride)
        effects = [parameters[name] for name in self.design.names]
        matern = parameters["variance"], parameters["range"], self.smoothness
        if binned.steps is None:
            return spatial_graph(binned, self.design, mean, effects, matern)
        field = binned.space.matern(*matern)
        rate = self.stride / parameters["timescale"]
        A = np.exp(-rate) * sp.eye_array(binned.space.size, format="csr")
        noise = field / -np.expm1(-2 * rate)
        return DynamicProcess(binned, self.design, mean, effects, A, noise, field)

    def matched(self, /, **parameters: float) -> PointProcess:
        effects = [parameters[name] for name in self.design.names]
        dynamics = diffusion_like(self.binned.space, *(parameters[k] for k in _OWN_NAMES[1:]))
        return DynamicProcess(self.binned, self.design, parameters["mean"], effects, *dynamics)

    def start(self) -> dict[str, float]:
        variance, range = pairs.minimum_contrast(self.binned, self.smoothness)
        start = {"mean": self.log_rate - variance / 2, "variance": variance, "range": range}
        if self.binned.steps is not None:
            start["timescale"] = self.stride * pairs.timescale_in_steps(self.binned)
        return start | dict.fromkeys(self.sds, 0.0)

    def priors(self) -> dict[str, object]:
        priors = penalised_complexity(self.binned.space.window)
        if self.binned.steps is None:
            del priors["timescale"]
        effects = {name: stats.norm(0, VAGUE_SD / sd) for name, sd in self.sds.items()}
        return priors | effects | {"mean": stats.norm(self.log_rate, VAGUE_SD)}

    def scales(self, start: dict[str, float]) -> dict[str, float]:
        """Rough posterior sds, from the numbers of events and of independent patches.

        They only set the search's first steps, so their constants need not be right.
        """
        patches = 1 + self.binned.space.window.area / start["range"] ** 2
        if self.binned.steps is not None:
            patches *= 1 + self.stride * len(self.binned.steps) / (2 * start["timescale"])
        counting = 1 / self.binned.events.used
        level = np.sqrt(start["variance"] / patches + counting)
        shape = min(np.sqrt(2 / patches + 8 * counting), 0.5)
        scales = {name: shape for name in _OWN_NAMES[1:] if name in start}
        return scales | {"mean": level} | {name: level / sd for name, sd in self.sds.items()}
