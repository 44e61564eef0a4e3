"""Laplace's approximation: the Gaussian at the posterior's mode, found by Newton's method."""

from dataclasses import KW_ONLY, dataclass

from epgraph.backbones.base import Backbone
from epgraph.backbones.choose import choose_backbone, gaussian_backbone, require_all_touched
from epgraph.factors.interval import Interval
from epgraph.factors.laplace import Laplace
from epgraph.graph import FactorGraph, Layout
from epgraph.posterior import Belief
from epgraph.solvers.ep.base import LoopSolver, require_choice
from epgraph.solvers.ep.run import Run
from epgraph.solvers.expansions.nested_laplace import corrected_belief
from epgraph.solvers.expansions.site_updates import ExpandingLoop, at_mean, require_gaussian_sites
from epgraph.structure.refusals import refusal


@dataclass(frozen=True)
class LaplaceApproximation(LoopSolver):
    """The Gaussian with the posterior's mode and curvature.

    Args:
        marginals: "gaussian"; or INLA's corrections, "simplified" (a skew-normal, for one solve an
            entry) or "full" (nine factorisations an entry). They are worked out for the views
            that you ask about. Samples always come from the Gaussian.

    The other arguments are as in `EP`.
    """

    marginals: str = "gaussian"
    _: KW_ONLY
    tol: float = 1e-4
    max_sweeps: int = 200
    progress: bool | str = "auto"
    backbone: str = "auto"

    def __post_init__(self) -> None:
        require_choice("marginals", self.marginals, ("gaussian", "simplified", "full"))
        self._check_stopping()

    def make_backbone(self, graph: FactorGraph, kind: str) -> Backbone:
        require_all_touched(graph)
        require_gaussian_sites(graph.batches(), type(self).__name__)
        require_smooth(graph, type(self).__name__)
        if self.marginals == "gaussian":
            return choose_backbone(graph, kind=kind, tol=self.tol)
        return gaussian_backbone(Layout(graph.variables.values()), graph.batches(), kind=kind)

    def make_loop(self, backbone: Backbone) -> ExpandingLoop:
        return ExpandingLoop(backbone, at_mean, bound=False)

    def make_belief(self, run: Run) -> Belief:
        if self.marginals == "gaussian" or not run.backbone.groups:
            return run.backbone.belief()
        return corrected_belief(run.backbone, full=self.marginals == "full")  # type: ignore[arg-type]


def require_smooth(graph: FactorGraph, solver: str) -> None:
    for factor in graph.factors:
        if isinstance(factor, Interval | Laplace):
            raise refusal(solver, factor, "it has a corner or an edge, not a curvature", "EP")
