"""Expectation propagation, as a user asks for it."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.base import Backbone, Patch
from epgraph.backbones.choose import choose_backbone
from epgraph.backbones.options import Cumulants, Options
from epgraph.backbones.sliced.structures import Banded, Chordal
from epgraph.errors import ModelError
from epgraph.families.product import Joined
from epgraph.graph import FactorGraph, Variable
from epgraph.posterior import Belief, Posterior
from epgraph.posterior.beliefs.inclusion import InclusionBelief
from epgraph.runtime.progress import running
from epgraph.solvers.ep.base import LoopSolver, require_choice
from epgraph.solvers.ep.loop import Loop
from epgraph.solvers.ep.rules import Rule
from epgraph.solvers.ep.run import Run
from epgraph.solvers.ep.shape_check import check_shapes
from epgraph.solvers.integration.solving import over_parameters
from epgraph.structure.known_paths import KnownPaths
from epgraph.structure.parameter_choice import chosen_automatically, chosen_by_name
from epgraph.structure.values import Values

_SCHEDULES = ("auto", "parallel", "sequential", "static", "greedy", "asynchronous")
MESSAGES = ("auto", "full", "diag", "tree", "chordal", "separable")


@dataclass(frozen=True)
class EP(LoopSolver):
    """Expectation propagation.

    Args:
        rule: `Natural`, `MeanParameter`, `MirrorDescent`, or your own. The default adapts its step
            site by site.
        schedule: "parallel" or "sequential"; over time slices also "static" or "greedy"; over
            shards also "asynchronous".
        messages: "full" keeps the Gaussian part exact. "diag", "tree", "chordal", `Chordal` and
            `Banded` restrict the messages between time slices; without slices, "diag" is fully
            factorised EP. "separable" is for a field that decays at one rate, under any sparse
            noise. "auto" takes the most accurate that is affordable.
        closure: for nonlinear dynamics, "linearised", "gaussian", "lna", "ode" or
            `Cumulants(order)`; for small
            counts under `Reactions`, "exact".
        power: the share of a site that each update takes out and puts back. A run that has no
            fixed point at it goes on to a lower one, and warns.
        tol: in posterior standard deviations. It bounds both the undamped mismatch between any
            factor's moments and its marginal, and the move of any marginal in the last sweep.
        max_sweeps: after these the best state is returned, with a `ConvergenceWarning`.
        executor: a Dask client or a `concurrent.futures` executor, for shards, the fits of an
            integral, and time blocks.
        progress: True, False, or "auto" for a bar on long runs in a terminal or notebook.
        backbone: "dense", "sparse" or "chain", or a `Backbone` class of your own, to override the
            choice from the graph's structure.
        families: message families of your own, by the variable's name.
        checkpoint: a path that the run keeps saving itself to. Resume with `start=load(path)`.
        integrate: the variables to integrate over numerically, with EP's evidence for the rest as
            their likelihood: a list of names, False for none, or "auto" for those on which
            messages would be poor, if they are few. `diagnostics.integrated` lists them.

    An option that the graph has no use for gives a warning.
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
    backbone: str | type[Backbone] = "auto"
    families: dict[str, Any] | None = None
    checkpoint: Any = None
    integrate: str | bool | Sequence[str] = "auto"

    def __post_init__(self) -> None:
        if self.rule is not None and (
            isinstance(self.rule, type) or not callable(getattr(self.rule, "update", None))
        ):
            raise ModelError(f"a rule is an object with an `update` method, not {self.rule!r}")
        require_choice("schedule", self.schedule, _SCHEDULES)
        require_structures(self.messages, self.closure)
        if not 0 < self.power <= 1:
            raise ModelError(f"power must be above 0 and at most 1, not {self.power!r}")
        names = self.integrate if isinstance(self.integrate, list | tuple) else None
        if not (
            self.integrate in ("auto", False)
            if names is None
            else all(isinstance(name, str) for name in names)
        ):
            raise ModelError(
                f"integrate must be 'auto', False or a list of names, not {self.integrate!r}"
            )
        self._check_settings()

    def choose_parameters(
        self, graph: FactorGraph, start: Posterior | Values | None
    ) -> list[Variable]:
        if self.integrate != "auto":
            return chosen_by_name(graph, cast(Sequence[str], self.integrate or ()))
        if KnownPaths.of(graph, self.closure):
            return chosen_by_name(graph, list(graph.variables))
        resumes = isinstance(start, Posterior) and "groups" in start.state
        by_choice = self.messages in ("auto", "full") and not resumes
        return chosen_automatically(graph, by_choice, self.families or ())

    def integrate_over(
        self, graph: FactorGraph, parameters: list[Variable], start: Posterior | Values | None
    ) -> Posterior:
        executor = None if any(factor.as_shards() for factor in graph.factors) else self.executor
        inner = replace(self, executor=None) if executor else self
        if known := KnownPaths.of(graph, self.closure):
            known = known if len(parameters) == len(graph.variables) else None
            inner = replace(inner, closure="ode")
        plain = EP(
            tol=self.tol,
            max_sweeps=self.max_sweeps,
            progress=self.progress,
            checkpoint=self.checkpoint,
            integrate=self.integrate,
        )
        plain_tol = self.looser_tol if self == plain else None
        with running("EP", self.progress):
            return over_parameters(
                graph,
                parameters,
                start,
                inner.estimate,
                inner.by_messages,
                executor,
                False,
                plain_tol,
                known,
            )

    def make_backbone(self, graph: FactorGraph, kind: str | type[Backbone]) -> Backbone:
        blocks = None
        if self.executor is not None and not any(factor.as_shards() for factor in graph.factors):
            if not any(factor.as_transition() for factor in graph.factors):
                raise ModelError("executor= runs Shards or time blocks, and this graph has neither")
            from epgraph.solvers.distributed.separable_blocks import time_blocks

            blocks = partial(time_blocks, solver=self)
        options = kind, self.messages, self.closure, self.families, self.tol
        return choose_backbone(graph, Options(*options, time_blocks=blocks))

    def make_loop(self, backbone: Backbone) -> Loop:
        if any(group.delegated for group in backbone.groups):
            from epgraph.solvers.distributed.loop import ShardLoop

            return ShardLoop(backbone, self, EP(tol=max(self.tol, 1e-9)))
        return Loop(backbone, self.rule, self.schedule, self.power)

    def make_belief(self, run: Run) -> Belief:
        return with_inclusion(run.backbone.belief(), run.backbone)

    def finish(self, run: Run) -> Posterior:
        posterior = super().finish(run)
        distance = check_shapes(run.loop) if run.converged else None
        if distance is not None:
            posterior.diagnostics.details["non_gaussianity"] = distance
        return posterior


def require_structures(messages: object, closure: object) -> None:
    """Raise `ModelError` unless these are a message structure and a closure."""
    if isinstance(messages, str):
        require_choice("messages", messages, MESSAGES)
    elif not isinstance(messages, Chordal | Banded):
        raise ModelError(f"messages={messages!r} is not one of {MESSAGES}, Chordal or Banded")
    if not isinstance(closure, Cumulants):
        require_choice(
            "closure", closure, ("auto", "gaussian", "linearised", "lna", "ode", "exact")
        )


def with_inclusion(belief: Belief, backbone: Backbone) -> Belief:
    """`belief`, with inclusion probabilities if the backbone has spike-and-slab sites."""
    inclusion: dict[str, Array] = {}
    for k, group in enumerate(backbone.groups):
        if not (spike := group.factor.as_spike_and_slab()):
            continue
        cavity = group.family.to_natural(backbone.marginal(Patch(k))) - backbone.sites[k]
        if isinstance(cavity, Joined):  # fully factorised EP has a message for each variable
            (cavity,) = cavity.split()
        values = spike.inclusion(cavity.precision, cavity.shift)
        for variable, matrix in group.factor.views[0].terms.items():
            sites, entries = matrix.nonzero()
            inclusion.setdefault(variable.name, np.ones(variable.size))[entries] = values[sites]
    return InclusionBelief(belief, inclusion) if inclusion else belief
