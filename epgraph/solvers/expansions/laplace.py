"""Laplace's approximation: the Gaussian at the posterior's mode, found by Newton's method.

With m the mode of the log density ℓ and H its Hessian there, q = N(m, −H⁻¹), and the log evidence
is ℓ(m) − log det(−H / 2π) / 2. A sweep of the EP loop with Taylor sites is one Newton step.
"""

from dataclasses import KW_ONLY, dataclass

from epgraph.backbones.base import Backbone
from epgraph.backbones.choose import choose_backbone
from epgraph.backbones.options import Options
from epgraph.graph import FactorGraph
from epgraph.posterior import Belief, Posterior
from epgraph.solvers.ep.base import require_choice
from epgraph.solvers.ep.run import Run
from epgraph.solvers.expansions.base import ExpandingSolver
from epgraph.solvers.expansions.nested_laplace import corrected_belief
from epgraph.solvers.expansions.site_updates import (
    ExpandingLoop,
    at_mean,
    require_expandable,
)
from epgraph.structure.refusals import refusal


@dataclass(frozen=True)
class LaplaceApproximation(ExpandingSolver):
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
    backbone: str | type[Backbone] = "auto"

    def __post_init__(self) -> None:
        require_choice("marginals", self.marginals, ("gaussian", "simplified", "full"))
        self._check_settings()

    def make_backbone(self, graph: FactorGraph, kind: str | type[Backbone]) -> Backbone:
        name, corrected = type(self).__name__, self.marginals != "gaussian"
        require_expandable(graph, name, ("real",), smooth=True)
        for factor in graph.factors:
            transition = factor.as_transition()
            if transition and transition.unknown:
                reason = "the joint mode of states and their dynamics is biased at any length"
                raise refusal(name, factor, reason, "EP, Variational or HMC")
            if corrected and (factor.as_process_law() or (transition and transition.f)):
                reason = "its corrected marginals need a Gaussian prior"
                raise refusal(name, factor, reason, "marginals='gaussian'")
        return choose_backbone(
            graph, Options(kind, tol=self.tol, expansion="taylor", in_one_piece=corrected)
        )

    def make_loop(self, backbone: Backbone) -> ExpandingLoop:
        return ExpandingLoop(backbone, at_mean, bound=False)

    def finish(self, run: Run) -> Posterior:
        """The checks are of the Gaussian, which corrected marginals leave behind."""
        return super().finish(run) if self.marginals == "gaussian" else self.result(run)

    def make_belief(self, run: Run) -> Belief:
        if self.marginals == "gaussian" or not run.backbone.groups:
            return run.backbone.belief()
        return corrected_belief(run.backbone, full=self.marginals == "full")
