"""The Gaussian that maximises the variational lower bound on the evidence."""

from dataclasses import KW_ONLY, dataclass

from epgraph.backbones.base import Backbone
from epgraph.backbones.choose import choose_backbone, joint_backbone, require_all_touched
from epgraph.backbones.gaussian.base import GaussianBackbone
from epgraph.backbones.gaussian.mean_field import MeanFieldBackbone
from epgraph.backbones.wrappers.scales.backbone import ScaledBackbone, ScaledTerm
from epgraph.factors.likelihood import Likelihood
from epgraph.factors.noise import GaussianTerm, Noise
from epgraph.factors.normal import Normal
from epgraph.factors.stationary_field import StationaryField
from epgraph.graph import Factor, FactorGraph, Layout, View
from epgraph.sites.choose import split
from epgraph.solvers.ep.base import LoopSolver
from epgraph.solvers.expansions.laplace import require_smooth
from epgraph.solvers.expansions.site_updates import (
    ExpandingLoop,
    at_mean,
    on_average,
    require_gaussian_sites,
)


@dataclass(frozen=True)
class Variational(LoopSolver):
    """Gaussian variational inference. Its `log_evidence` is a lower bound.

    The precision of a `Normal` and the variance of a `StationaryField` may be positive variables,
    with any prior; each gets an independent distribution of its own.

    Args:
        mean_field: make all entries independent. That is cheap, and understates the variances.
        laplace_step: expand each factor at the mean instead of averaging it. With `mean_field`
            this is the variational Bayes of Teng, Nathoo and Johnson (2017).

    The other arguments are as in `EP`.
    """

    mean_field: bool = False
    laplace_step: bool = False
    _: KW_ONLY
    tol: float = 1e-4
    max_sweeps: int = 2000
    progress: bool | str = "auto"
    backbone: str = "auto"

    def __post_init__(self) -> None:
        self._check_stopping()

    def make_backbone(self, graph: FactorGraph, kind: str) -> Backbone:
        require_all_touched(graph)
        if self.laplace_step:
            require_smooth(graph, "Variational's Laplace step")
        scaled, priors, rest = _by_role(graph.batches())
        require_gaussian_sites(rest, type(self).__name__)
        if not (self.mean_field or scaled or priors):
            return choose_backbone(graph, kind=kind, tol=self.tol)
        real = Layout(v for v in graph.variables.values() if v.domain == "real")
        terms, groups = split(rest)

        def make(more: list[GaussianTerm]) -> GaussianBackbone:
            if self.mean_field:
                return MeanFieldBackbone(real, terms + more, groups)
            return joint_backbone(real, terms + more, groups, kind)

        if not (scaled or priors):
            return make([])
        scales = Layout(v for v in graph.variables.values() if v.domain == "positive")
        return ScaledBackbone(make, groups, scaled, scales, priors)

    def make_loop(self, backbone: Backbone) -> ExpandingLoop:
        return ExpandingLoop(backbone, at_mean if self.laplace_step else on_average, bound=True)


def _by_role(batches: list[Factor]) -> tuple[list[ScaledTerm], list[Likelihood], list[Factor]]:
    """Gaussian terms with an unknown scale, the priors on scales, and everything else."""
    scaled, priors, rest = [], [], []
    for batch in batches:
        term = _scaled_term(batch)
        if term and _picks_scales(term.scale) and _is_real(term.unit.residual):
            scaled.append(term)
        elif isinstance(batch, Likelihood) and len(batch.views) == 1 and _picks_scales(batch.view):
            priors.append(batch)
        else:
            rest.append(batch)
    return scaled, priors, rest


def _scaled_term(batch: Factor) -> ScaledTerm | None:
    if isinstance(batch, Normal) and len(batch.views) == 2:
        residual, scale, power = batch.view - batch.y, batch.views[1], 1.0
        noise = Noise(batch.label, batch.count, precision=1.0)
    elif (
        isinstance(batch, StationaryField)
        and batch.has_fixed_correlation
        and "variance" in batch.unknown
    ):
        residual = batch.views[0] - batch.hyperparameters["mean"]
        scale, power = batch.unknown["variance"], -1.0
        noise = Noise(
            f"{batch.label}: the correlation", residual.size, cov=batch.correlation_matrix()
        )
    else:
        return None
    return ScaledTerm(GaussianTerm(batch, residual.reshape(1, -1), noise), scale, power)


def _picks_scales(view: View) -> bool:
    picked = view.as_selection()
    return picked is not None and picked[0].domain == "positive"


def _is_real(view: View) -> bool:
    return all(variable.domain == "real" for variable in view.variables)
