"""Picking a backbone from a graph's structure."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.backbones.base import Backbone
from epgraph.backbones.gaussian.base import GaussianBackbone
from epgraph.backbones.gaussian.dense import DenseBackbone
from epgraph.errors import ModelError
from epgraph.factors.linear_dynamics import LinearDynamics
from epgraph.factors.noise import GaussianTerm
from epgraph.graph import Factor, FactorGraph, Layout
from epgraph.sites.base import GaussianSites
from epgraph.sites.choose import split

GAUSSIAN_BACKBONES = ("dense", "sparse", "chain")
_DENSE_UP_TO = 64
_CHAIN_UP_TO = 64


def choose_backbone(
    graph: FactorGraph,
    *,
    kind: str = "auto",
    messages: Any = "auto",
    closure: Any = "auto",
    tol: float = 1e-3,
    families: dict[str, Any] | None = None,
) -> Backbone:
    """The backbone for a graph. Each is imported only when a graph needs it."""
    require_all_touched(graph)
    kinds = {cls.__name__ for factor in graph.factors for cls in type(factor).__mro__}
    dynamics = [factor for factor in graph.factors if isinstance(factor, LinearDynamics)]
    all_real = all(variable.domain == "real" for variable in graph.variables.values())
    if kind != "auto":
        if graph.processes or not all_real or messages not in ("auto", "full"):
            raise ModelError(f"backbone={kind!r} is for real variables and full messages")
    elif graph.processes:
        from epgraph.backbones.continuous import DiffusionBackbone

        return DiffusionBackbone(graph, closure)
    elif "NonlinearDynamics" in kinds:
        from epgraph.backbones.wrappers.linearised.backbone import NonlinearChainBackbone

        return NonlinearChainBackbone(graph, closure)
    elif any(factor.unknown for factor in dynamics):
        from epgraph.backbones.wrappers.coefficients import LearnedDynamicsBackbone

        return LearnedDynamicsBackbone(graph, messages, tol)
    elif families or not all_real or (messages == "diag" and not dynamics):
        from epgraph.backbones.wrappers.mixed.backbone import FactorisedBackbone

        return FactorisedBackbone(graph, messages, families)
    elif messages not in ("auto", "full") and not dynamics:
        raise ModelError(f"messages={messages!r} passes between time slices: add LinearDynamics")
    elif dynamics and (messages not in ("auto", "full") or _is_large(dynamics)):
        from epgraph.backbones.sliced import SlicedBackbone

        try:
            return SlicedBackbone(graph, messages, tol)
        except ModelError:
            if messages not in ("auto", "full"):
                raise
    return gaussian_backbone(Layout(graph.variables.values()), graph.batches(), kind=kind)


def _is_large(dynamics: list[LinearDynamics]) -> bool:
    return any(factor.dim > _CHAIN_UP_TO and sp.issparse(factor.A) for factor in dynamics)


def require_all_touched(graph: FactorGraph) -> None:
    """Raise `ModelError` for an empty graph, or for a variable that no factor touches."""
    if not graph.variables and not graph.processes:
        raise ModelError("the graph has no variables")
    touched = {variable.name for factor in graph.factors for variable in factor.variables}
    for name in graph.variables.keys() - touched:
        raise ModelError(f"nothing constrains '{name}': give it a prior, such as a wide Normal")


def gaussian_backbone(
    layout: Layout,
    batches: Sequence[Factor],
    more_groups: Sequence[GaussianSites] = (),
    kind: str = "auto",
) -> GaussianBackbone:
    """The chain, sparse or dense backbone for these batches of factors, and any further sites."""
    dynamics = [b for b in batches if isinstance(b, LinearDynamics) and not b.unknown]
    terms, groups = split(batch for batch in batches if batch not in dynamics)
    groups += more_groups
    if kind == "chain" or (kind == "auto" and dynamics):
        from epgraph.backbones.gaussian.chain import ChainBackbone, NotAChain, Transitions

        try:
            if len(dynamics) != 1 or not _covers(layout, dynamics[0]):
                raise NotAChain("the chain backbone needs one variable, under one LinearDynamics")
            if kind == "chain" or not _is_large(dynamics):
                return ChainBackbone(layout, Transitions.of(dynamics[0]), terms, groups)
        except NotAChain:
            if kind == "chain":
                raise
    return joint_backbone(layout, terms + split(dynamics)[0], groups, kind)


def joint_backbone(
    layout: Layout, terms: list[GaussianTerm], groups: list[GaussianSites], kind: str = "auto"
) -> GaussianBackbone:
    """The sparse or dense backbone for these terms and sites."""
    if kind == "sparse" or (kind == "auto" and _is_sparse(layout, terms, groups)):
        from epgraph.backbones.gaussian.sparse import SparseBackbone

        return SparseBackbone(layout, terms, groups)
    return DenseBackbone(layout, terms, groups)


def _covers(layout: Layout, dynamics: LinearDynamics) -> bool:
    picked = dynamics.x.as_selection()
    whole = picked is not None and picked[0].size == picked[1].size == layout.size
    return whole and bool((np.diff(picked[1].reshape(-1)) == 1).all())  # type: ignore[index]


def _is_sparse(layout: Layout, terms: list[GaussianTerm], groups: list[GaussianSites]) -> bool:
    if any(term.noise.is_singular for term in terms):
        return False
    if layout.size <= _DENSE_UP_TO:
        return False
    # A dense covariance is better whitened than inverted, unless it is a small part of the whole.
    blocks = [
        t.noise.size for t in terms if t.noise.given.ndim == 2 and not sp.issparse(t.noise.given)
    ]
    if max(blocks, default=0) > layout.size // 4:
        return False
    views = [(term.residual, 1) for term in terms] + [(g.view, g.width) for g in groups]
    for view, width in views:
        lengths = sum(
            np.diff(m.indptr) if sp.issparse(m) else np.full(view.size, m.shape[1])
            for m in view.terms.values()
        )
        # A few long rows are rank-one terms; many make the precision dense.
        long = np.count_nonzero(width * lengths > layout.size / 4)
        if long > (8 if width == 1 else 0):
            return False
    return True
