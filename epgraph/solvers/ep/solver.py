"""Expectation propagation, as a user asks for it."""

import time
import warnings
from dataclasses import KW_ONLY, dataclass
from typing import Any

from epgraph.arrays import require_count
from epgraph.backbones.backbone import Backbone
from epgraph.backbones.choose import GAUSSIAN_BACKBONES, choose_backbone
from epgraph.backbones.dense import dense_bytes
from epgraph.backbones.gaussian import GaussianBackbone
from epgraph.errors import AccuracyWarning, ModelError
from epgraph.graph import FactorGraph
from epgraph.posterior import Posterior
from epgraph.solvers.ep.loop import Loop
from epgraph.solvers.ep.rules import Rule
from epgraph.solvers.ep.run import Run

_SCHEDULES = ("auto", "parallel", "sequential", "static", "greedy", "asynchronous")
_MESSAGES = ("auto", "full", "diag", "tree", "chordal")
# The dense backbone never squares the condition number, so a small graph that rounding hurts
# goes there instead.
_DIGITS_BEFORE_DENSE = 6.0
_DENSE_BYTES = 4e8
_DIGITS_BEFORE_WARNING = 12.0


@dataclass(frozen=True)
class EP:
    """Expectation propagation.

    Args:
        rule: `Natural`, `MeanParameter`, `MirrorDescent`, or your own. The default adapts its step
            site by site.
        schedule: "parallel" or "sequential"; over time slices also "static" or "greedy"; over
            shards also "asynchronous".
        messages: "full" keeps the Gaussian part exact. "diag", "tree", "chordal", `Chordal` and
            `Banded` restrict the messages between time slices; without slices, "diag" is fully
            factorised EP. "auto" takes "full" where that is affordable.
        closure: for nonlinear dynamics, "gaussian", "linearised" or `Cumulants(order)`.
        power: the share of a site that each update takes out and puts back. Below 1 is more stable.
        tol: in posterior standard deviations. It bounds both the undamped mismatch between any
            factor's moments and its marginal, and the move of any marginal in the last sweep.
        max_sweeps: after these the best state is returned, with a `ConvergenceWarning`.
        executor: a Dask client or a `concurrent.futures` executor, for shards and time blocks.
        progress: True, False, or "auto" for a bar on long runs in a terminal or notebook.
        backbone: "dense", "sparse" or "chain", to override the choice from the graph's structure.
        families: message families of your own, by the variable's name.
    """

    rule: Rule | None = None
    schedule: str = "auto"
    messages: Any = "auto"
    closure: Any = "auto"
    power: float = 1.0
    tol: float = 1e-3
    max_sweeps: int = 200
    executor: Any = None
    progress: bool | str = "auto"
    _: KW_ONLY
    backbone: str = "auto"
    families: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        if self.rule is not None and (
            isinstance(self.rule, type) or not callable(getattr(self.rule, "update", None))
        ):
            raise ModelError(f"a rule is an object with an `update` method, not {self.rule!r}")
        require_choice("schedule", self.schedule, _SCHEDULES)
        require_choice("backbone", self.backbone, ("auto", *GAUSSIAN_BACKBONES))
        require_choice("progress", self.progress, ("auto", True, False))
        if isinstance(self.messages, str):
            require_choice("messages", self.messages, _MESSAGES)
        if isinstance(self.closure, str):
            require_choice("closure", self.closure, ("auto", "gaussian", "linearised"))
        if not 0 < self.power <= 1:
            raise ModelError(f"power must be above 0 and at most 1, not {self.power!r}")
        if not self.tol >= 0:
            raise ModelError(f"tol must not be negative, but is {self.tol!r}")
        require_count(self.max_sweeps, "max_sweeps")

    def solve(self, graph: FactorGraph, start: Posterior | None = None) -> Posterior:
        """The posterior of `graph`, resuming from `start` if given."""
        run = self.begin(graph, start)
        run.iterate(self.tol, self.max_sweeps, self.progress, type(self).__name__)
        return self.finish(run)

    def make_backbone(self, graph: FactorGraph, kind: str) -> Backbone:
        """The backbone that this solver runs `graph` on."""
        return choose_backbone(
            graph,
            kind=kind,
            messages=self.messages,
            closure=self.closure,
            tol=self.tol,
            families=self.families,
        )

    def make_loop(self, backbone: Backbone) -> Loop:
        """The loop that this solver runs."""
        return Loop(backbone, self.rule, self.schedule, self.power)

    def begin(self, graph: FactorGraph, start: Posterior | None = None) -> Run:
        """A run that is ready for its first sweep."""
        started = time.perf_counter()
        backbone = self.make_backbone(graph, self.backbone)
        run = Run(graph, self.make_loop(backbone), started)
        may_switch = self.backbone == "auto" and _dense_is_cheap(backbone)
        try:
            run.begin(start)
            if not may_switch or getattr(backbone, "lost_digits", 0) < _DIGITS_BEFORE_DENSE:
                return run
        except ModelError:
            if not may_switch:
                raise
        run = Run(graph, self.make_loop(self.make_backbone(graph, "dense")), started)
        run.begin(start)
        return run

    def finish(self, run: Run) -> Posterior:
        """The result of a run that has done its sweeps."""
        lost = getattr(run.backbone, "lost_digits", 0.0)
        if lost > _DIGITS_BEFORE_WARNING:
            warnings.warn(
                f"rounding took about {lost:.0f} of 16 digits: narrow the widest priors, or widen "
                "the tightest observations",
                AccuracyWarning,
                stacklevel=4,
            )
        log_evidence, log_zs = run.loop.evidence()
        return run.posterior(run.backbone.belief(), log_evidence, log_zs)


def _dense_is_cheap(backbone: Backbone) -> bool:
    if not isinstance(backbone, GaussianBackbone) or backbone.name not in ("sparse", "chain"):
        return False
    return dense_bytes(backbone.layout, backbone.terms, backbone.groups) < _DENSE_BYTES


def require_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ModelError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
