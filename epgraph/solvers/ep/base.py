"""What every solver that runs the loop to a fixed point has in common."""

import contextlib
import copy
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

from epgraph.arrays import require_count
from epgraph.backbones.base import Backbone
from epgraph.backbones.choose import GAUSSIAN_BACKBONES
from epgraph.errors import AccuracyWarning, InferenceError, ModelError, listening, warn
from epgraph.graph import FactorGraph, Variable
from epgraph.posterior import Belief, Posterior
from epgraph.runtime.progress import running
from epgraph.solvers.checking.routine import check_run
from epgraph.solvers.ep.loop import Loop
from epgraph.solvers.ep.modes import best_of_several, may_have_modes, plain_values
from epgraph.solvers.ep.run import Run
from epgraph.solvers.integration.fits import USABLE
from epgraph.solvers.integration.solving import over_parameters
from epgraph.solvers.ordering import in_order, without_order
from epgraph.solvers.switches import over_switches
from epgraph.structure.parameter_choice import chosen_outright
from epgraph.structure.switches import switches_of
from epgraph.structure.values import Values

# The dense backbone never squares the condition number, so a small graph that rounding hurts
# goes there instead.
_DIGITS_BEFORE_DENSE = 6.0
_DENSE_BYTES = 4e8  # a few seconds of dense algebra
_LOOSER = 20  # times `tol`, in a fit whose evidence has only the square of its error
_FAIR_TRY = 50  # sweeps; a run with fewer has only been cut short, and may be resumed
_DIGITS_BEFORE_WARNING = 12.0  # the four that are left are about the default tolerance


class LoopSolver(ABC):
    """A subclass picks the backbone and the loop."""

    tol: float
    max_sweeps: int
    progress: bool | str
    backbone: str | type[Backbone]
    checkpoint: Any = None
    remedy: ClassVar[str] = "use HMC"
    """For an answer that is poor."""
    domains: ClassVar[tuple[str, ...]] = ("real",)
    """Of the variables that its sites can be on."""

    def _check_settings(self) -> None:
        if not (isinstance(self.backbone, type) and issubclass(self.backbone, Backbone)):
            require_choice("backbone", self.backbone, ("auto", *GAUSSIAN_BACKBONES))
        require_choice("progress", self.progress, ("auto", True, False))
        require_count(self.max_sweeps, "max_sweeps")
        if not self.tol >= 0:
            raise ModelError(f"tol must not be negative, but is {self.tol!r}")

    @abstractmethod
    def make_backbone(self, graph: FactorGraph, kind: str | type[Backbone]) -> Backbone:
        """The backbone that this solver runs `graph` on."""

    @abstractmethod
    def make_loop(self, backbone: Backbone) -> Loop:
        """The loop that this solver runs."""

    def first_guess(self, graph: FactorGraph) -> Posterior | None:
        """Where to start if the user does not say. None is the backbone's own start."""
        return None

    def make_belief(self, run: Run) -> Belief:
        """The answer that this solver gives at the end of a run."""
        return run.backbone.belief()

    def solve(self, graph: FactorGraph, start: Posterior | Values | None = None) -> Posterior:
        """The posterior of `graph`, resuming from `start` if given."""
        start = None if isinstance(start, Mapping) and not start else start
        with listening() as heard:
            if switches := switches_of(graph):
                posterior = over_switches(graph, switches, start, self._without_checkpoint().solve)
            elif (relaxed := without_order(graph)) and self._is_by_messages(relaxed, start):
                posterior = in_order(graph, relaxed, start, self.by_messages)
                posterior.diagnostics.details["integrated"] = []
            elif parameters := self.choose_parameters(graph, start):
                posterior = self.integrate_over(graph, parameters, start)
            else:
                posterior = self.by_messages(graph, start, self.checkpoint)
                posterior.diagnostics.details["integrated"] = []
        posterior.warnings = list(dict.fromkeys(heard))
        if self.checkpoint is not None:
            posterior.save(self.checkpoint)
        return posterior

    def _is_by_messages(self, graph: FactorGraph, start: Posterior | Values | None) -> bool:
        return not self.choose_parameters(graph, start)

    def _without_checkpoint(self) -> "LoopSolver":
        plain = copy.copy(self)
        vars(plain)["checkpoint"] = None
        return plain

    def choose_parameters(
        self, graph: FactorGraph, start: Posterior | Values | None
    ) -> list[Variable]:
        """The variables to integrate over. By default all that a Gaussian cannot stand for."""
        return chosen_outright(graph, self.domains, type(self).__name__)

    def integrate_over(
        self, graph: FactorGraph, parameters: list[Variable], start: Posterior | Values | None
    ) -> Posterior:
        with running(type(self).__name__, self.progress):
            return over_parameters(graph, parameters, start, self.estimate, self.by_messages)

    def by_messages(
        self, graph: FactorGraph, start: Posterior | Values | None, checkpoint: Any = None
    ) -> Posterior:
        """The checked answer, with no variable integrated."""
        run = self.begin(graph, start)
        run.checkpoint = checkpoint
        with contextlib.closing(run.loop):
            run = self.iterate(run, start)
            run.report(self.tol, type(self).__name__)
            return self.finish(run)

    def estimate(self, graph: FactorGraph, start: Posterior | Values | None) -> Posterior:
        """One of the many fits of an integral, unchecked."""
        run = self.begin(graph, start)
        stationary = run.loop.stationary and run.backbone.stationary
        with contextlib.closing(run.loop):
            run.iterate(
                self.looser_tol if stationary else self.tol, self.max_sweeps, False, "a fit"
            )
            return self.result(run)

    @property
    def looser_tol(self) -> float:
        """For a fit of an integral, if its evidence is stationary."""
        return min(_LOOSER * self.tol, max(self.tol, USABLE))

    def iterate(self, run: Run, start: Posterior | Values | None) -> Run:
        """The run that has the answer, which may come from another start than the first."""
        settings = self.tol, self.max_sweeps, self.progress, type(self).__name__
        explore = start is None and run.loop.rule is None
        try:
            run.iterate(*settings)
        except InferenceError:
            # Under wide priors the first cavities may be too wide to integrate over.
            if explore and may_have_modes(run):
                with contextlib.suppress(ModelError, InferenceError):
                    (run := run.another()).begin(plain_values(run.graph))
                    run.iterate(*settings)
                    return run
            raise
        # Values choose a mode; but if they lead to none, they are no better than other starts.
        lost = isinstance(start, Mapping) and not run.converged and run.loop.rule is None
        if not ((explore or lost) and may_have_modes(run)):
            return run
        if not run.converged and run.loop.sweeps < _FAIR_TRY:
            return run
        if (best := best_of_several(run, self.tol)) is not run:
            best.iterate(*settings)
        return best

    def begin(self, graph: FactorGraph, start: Posterior | Values | None = None) -> Run:
        """A run that is ready for its first sweep."""
        started = time.perf_counter()
        backbone = self.make_backbone(graph, self.backbone)
        run = Run(graph, self.make_loop(backbone), started)
        start = self.first_guess(graph) if start is None else start
        may_switch = self.backbone == "auto" and backbone.dense_bytes < _DENSE_BYTES
        try:
            run.begin(start)
            if not may_switch or backbone.lost_digits < _DIGITS_BEFORE_DENSE:
                return run
        except ModelError:
            if not may_switch:
                raise
        run = Run(graph, self.make_loop(self.make_backbone(graph, "dense")), started)
        run.begin(start)
        return run

    def finish(self, run: Run) -> Posterior:
        """The `result`, after a check of it."""
        posterior = self.result(run)
        if run.converged:
            check_run(run, posterior, self.remedy)
        return posterior

    def result(self, run: Run) -> Posterior:
        """The posterior of a run that has done its sweeps."""
        lost = run.backbone.lost_digits
        if lost > _DIGITS_BEFORE_WARNING:
            warn(
                f"rounding took about {lost:.0f} of 16 digits: narrow the widest priors, or widen "
                "the tightest observations",
                AccuracyWarning,
            )
        log_evidence, log_zs = run.loop.evidence()
        return run.posterior(self.make_belief(run), log_evidence, log_zs)


def require_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    """Raise `ModelError` unless the setting `name` is one of `choices`."""
    if value not in choices:
        raise ModelError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
