"""The Gaussian q that maximises the lower bound  E_q[log p(x, data)] + entropy(q)  on the evidence.

At its optimum, each factor's site has the factor's average gradient and curvature under q (Opper
and Archambeau, 2009). So it is the EP loop with that site update.
"""

from dataclasses import KW_ONLY, dataclass

from epgraph.backbones.base import Backbone
from epgraph.backbones.choose import choose_backbone
from epgraph.backbones.options import Options
from epgraph.graph import FactorGraph
from epgraph.solvers.expansions.base import ExpandingSolver
from epgraph.solvers.expansions.site_updates import (
    ExpandingLoop,
    at_mean,
    on_average,
    require_expandable,
)
from epgraph.structure.refusals import refusal


@dataclass(frozen=True)
class Variational(ExpandingSolver):
    """Gaussian variational inference. Its `log_evidence` is a lower bound.

    The precision of a `Normal` or of `LinearDynamics` and the variance of a `StationaryField` may
    be positive variables, with any prior; each gets an independent distribution of its own.

    Args:
        mean_field: make all entries independent. That is cheap, and understates the variances.
        laplace_step: expand each factor at the mean instead of averaging it. With `mean_field`
            this is the variational Bayes of Teng, Nathoo and Johnson (2017).

    The other arguments are as in `EP`.
    """

    domains = "real", "positive"

    mean_field: bool = False
    laplace_step: bool = False
    _: KW_ONLY
    tol: float = 1e-4
    max_sweeps: int = 2000
    progress: bool | str = "auto"
    backbone: str | type[Backbone] = "auto"

    def __post_init__(self) -> None:
        self._check_settings()

    def make_backbone(self, graph: FactorGraph, kind: str | type[Backbone]) -> Backbone:
        name = "Variational's Laplace step" if self.laplace_step else type(self).__name__
        require_expandable(graph, name, ("real", "positive"), smooth=self.laplace_step)
        for factor in graph.factors:
            if self.mean_field and factor.as_process_law():
                reason = "independent values are infinitely far from any continuous path"
                raise refusal(name, factor, reason, "mean_field=False")
        options = Options(kind, tol=self.tol, expansion="average", mean_field=self.mean_field)
        return choose_backbone(graph, options)

    def make_loop(self, backbone: Backbone) -> ExpandingLoop:
        return ExpandingLoop(backbone, at_mean if self.laplace_step else on_average, bound=True)
