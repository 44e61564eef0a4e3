"""Expectation propagation, as a user asks for it."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.base import Backbone, Patch
from epgraph.backbones.choose import GAUSSIAN_BACKBONES, choose_backbone
from epgraph.errors import ModelError
from epgraph.factors.linear_dynamics import LinearDynamics
from epgraph.factors.spike_and_slab import SpikeAndSlab
from epgraph.graph import FactorGraph
from epgraph.posterior import Belief, Posterior
from epgraph.posterior.beliefs.inclusion import InclusionBelief
from epgraph.sites.vector import DelegatedSites
from epgraph.solvers.ep.base import LoopSolver, require_choice
from epgraph.solvers.ep.loop import Loop
from epgraph.solvers.ep.rules import Rule
from epgraph.solvers.ep.run import Run
from epgraph.solvers.ep.shape_check import check_shapes

_SCHEDULES = ("auto", "parallel", "sequential", "static", "greedy", "asynchronous")
_MESSAGES = ("auto", "full", "diag", "tree", "chordal")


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
        checkpoint: a path that the run keeps saving itself to. Resume with `start=load(path)`.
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
    checkpoint: Any = None

    def __post_init__(self) -> None:
        if self.rule is not None and (
            isinstance(self.rule, type) or not callable(getattr(self.rule, "update", None))
        ):
            raise ModelError(f"a rule is an object with an `update` method, not {self.rule!r}")
        require_choice("schedule", self.schedule, _SCHEDULES)
        require_choice("backbone", self.backbone, ("auto", *GAUSSIAN_BACKBONES))
        if isinstance(self.messages, str):
            require_choice("messages", self.messages, _MESSAGES)
        if isinstance(self.closure, str):
            require_choice("closure", self.closure, ("auto", "gaussian", "linearised"))
        if not 0 < self.power <= 1:
            raise ModelError(f"power must be above 0 and at most 1, not {self.power!r}")
        self._check_stopping()

    def make_backbone(self, graph: FactorGraph, kind: str) -> Backbone:
        if self.executor is not None and not any(f.as_shards() for f in graph.factors):
            if not any(isinstance(factor, LinearDynamics) for factor in graph.factors):
                raise ModelError("executor= runs Shards or time blocks, and this graph has neither")
            from epgraph.solvers.distributed.time_blocks import time_block_backbone

            return time_block_backbone(graph, self)
        return choose_backbone(
            graph,
            kind=kind,
            messages=self.messages,
            closure=self.closure,
            tol=self.tol,
            families=self.families,
        )

    def make_loop(self, backbone: Backbone) -> Loop:
        if any(isinstance(group, DelegatedSites) for group in backbone.groups):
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


def with_inclusion(belief: Belief, backbone: Backbone) -> Belief:
    """`belief`, with inclusion probabilities if the backbone has spike-and-slab sites."""
    inclusion: dict[str, Array] = {}
    for k, group in enumerate(backbone.groups):
        if not isinstance(group.factor, SpikeAndSlab):
            continue
        cavity = group.family.to_natural(backbone.marginal(Patch(k))) - backbone.sites[k]
        if hasattr(cavity, "split"):  # fully factorised EP has a message for each variable
            (cavity,) = cavity.split()
        values = group.factor.inclusion(cavity.precision, cavity.shift)
        for variable, matrix in group.factor.view.terms.items():
            sites, entries = matrix.nonzero()
            inclusion.setdefault(variable.name, np.ones(variable.size))[entries] = values[sites]
    return InclusionBelief(belief, inclusion) if inclusion else belief
