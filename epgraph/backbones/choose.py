"""Building a graph's backbone from the outside in.

Each builder in `_BUILDERS` either declines, or makes a backbone. A wrapper keeps some of the parts
and has the rest built in the same way, so any combination that makes sense needs no code here.
Most are imported only when a graph needs them, since some bring JAX.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.backbones.base import Backbone
from epgraph.backbones.gaussian.chain import ChainBackbone
from epgraph.backbones.gaussian.dense import DenseBackbone
from epgraph.backbones.gaussian.function_space import FunctionSpaceBackbone, suits
from epgraph.backbones.options import Options
from epgraph.backbones.sliced.backbone import SlicedBackbone
from epgraph.backbones.sliced.choice import on_slices
from epgraph.backbones.sliced.model import SlicedModel
from epgraph.backbones.sliced.separable.model import NotSeparable
from epgraph.errors import ModelError
from epgraph.factors.transition import Transition
from epgraph.graph import FactorGraph
from epgraph.structure.known_paths import KnownPaths
from epgraph.structure.labels import NotSummable
from epgraph.structure.parameters import Scales
from epgraph.structure.parts import Parts
from epgraph.structure.state_space import NotAStateSpace, StateSpace, on_one_clock
from epgraph.structure.variational import is_all_labels, variational_factors

GAUSSIAN_BACKBONES = ("dense", "sparse", "chain")
_SMALL = 64  # numbers, or states in a step: up to here dense algebra beats any bookkeeping
_FULL = 1 / 4  # a matrix or a row with this share of its entries is as good as dense
_LONG_ROWS = 8  # so many can be rank-one terms of a sparse matrix, at a solve each


def choose_backbone(graph: FactorGraph, options: Options) -> Backbone:
    """The backbone for a graph, with a warning for each option that it has no use for."""
    if not (backbone := _known_paths(graph, options) or _variational(graph, options)):
        parts = Parts.of(graph)
        backbone = assemble(parts, options)
        backbone.graph_parts = parts
    options.warn_of_unused()
    return backbone


def _known_paths(graph: FactorGraph, options: Options) -> Backbone | None:
    if graph.variables or options.expansion or not (known := KnownPaths.of(graph, options.closure)):
        return None
    from epgraph.backbones.continuous.known_path import KnownPathBackbone

    options.use("closure")
    return KnownPathBackbone(known)


def _variational(graph: FactorGraph, options: Options) -> Backbone | None:
    """It takes its factors before they are batched, which would spell out every choice."""
    only_labels = is_all_labels(graph)
    factors = graph.factors if only_labels else variational_factors(graph)
    if not factors or options.expansion or options.mean_field:
        return None
    from epgraph.backbones.wrappers.variational.backbone import VariationalBackbone

    def inner(parts: Parts, families: dict[str, Any]) -> Backbone:
        own = families | dict(options.families or {})
        return assemble(parts, replace(options, families=own, in_one_piece=True, messages="auto"))

    try:
        return VariationalBackbone(graph, factors, inner, options.tol)
    except NotSummable as failure:
        if only_labels:
            return None
        raise NotSummable(
            f"{failure}, so the labels cannot be summed out, and the unknowns that they choose "
            "among are too many to integrate: let each entry depend on one label, and join labels "
            "only in chains and trees"
        ) from None


def assemble(parts: Parts, options: Options) -> Backbone:
    if options.backbone in GAUSSIAN_BACKBONES and (parts.processes or options.restricted):
        raise ModelError(f"backbone={options.backbone!r} is for arrays and full messages")
    return next(backbone for build in _BUILDERS if (backbone := build(parts, options)))


def _master(parts: Parts, options: Options) -> Backbone | None:
    has_dynamics = parts.processes or any(chain.f for chain in parts.transitions)
    if options.closure != "exact" or not has_dynamics:
        return None
    from epgraph.backbones.master.backbone import MasterBackbone

    options.use("closure")
    return MasterBackbone(parts)


def _mixed(parts: Parts, options: Options) -> Backbone | None:
    """Variables that are not Gaussian get messages of their own, unless they are learned scales."""
    families = _usable_families(parts, options)
    others = {name for name, v in parts.variables.items() if v.domain != "real"} | set(families)
    sliceable = not options.in_one_piece or not all(
        chain.is_gaussian for chain in parts.transitions
    )
    has_dynamics = parts.processes or (parts.transitions and sliceable)
    factorised = options.messages == "diag" and not has_dynamics
    if options.expansion or options.time_blocks or not (others or factorised):
        return None
    from epgraph.backbones.wrappers.mixed.backbone import MixedBackbone

    if _learns(parts) and _learns_scales(parts):
        others -= {name for name, v in parts.variables.items() if v.domain == "positive"}
        families = {name: family for name, family in families.items() if name in others}
        if not others:
            return None
    options.used.update(["families"] * (len(families) == len(options.families or ())))
    inner = partial(assemble, options=replace(options, families=None))
    try:
        if not factorised:
            with contextlib.suppress(ModelError):  # dynamics cannot hold a site across times
                return MixedBackbone(parts, others, families, inner)
            return MixedBackbone(parts, others, families, inner, jointly=False)
    except NotAStateSpace:
        if options.messages != "diag" or _learns(parts):
            raise
    options.use("messages")
    return MixedBackbone(parts, others, families, None)


def _usable_families(parts: Parts, options: Options) -> dict[str, object]:
    families = dict(options.families or {})
    if not (parts.transitions or parts.processes):
        return families
    taken = {variable.name for chain in parts.transitions for variable in chain.factor.variables}
    return {k: family for k, family in families.items() if k in parts.variables.keys() - taken}


def _learns(parts: Parts) -> bool:
    return any(chain.unknown for chain in parts.transitions)


def _learns_scales(parts: Parts) -> bool:
    """Beside learned dynamics the scales join the variational step, if they all can."""
    try:
        Scales.of(parts)
    except ModelError:
        if any("noise_precision" in chain.unknown for chain in parts.transitions):
            raise
        return False
    return True


def _scales(parts: Parts, options: Options) -> Backbone | None:
    if options.time_blocks or all(v.domain == "real" for v in parts.variables.values()):
        return None
    from epgraph.backbones.wrappers.scales.backbone import ScalesBackbone

    return ScalesBackbone(parts, partial(assemble, options=options))


def _given(parts: Parts, options: Options) -> Backbone | None:
    """A backbone that the solver brings: the user's own class, or time blocks."""
    if options.time_blocks:
        options.use("messages")
        return options.time_blocks(parts)
    if isinstance(options.backbone, str):
        return None
    kind = options.use("backbone")
    if kind.holds_dynamics:
        return kind(parts)
    for name in parts.processes:
        raise ModelError(f"{kind.__name__} does not hold dynamics, as the process '{name}' needs")
    return kind(replace(parts, terms=parts.all_terms, transitions=[]))


def _continuous(parts: Parts, options: Options) -> Backbone | None:
    if not parts.processes:
        return None
    from epgraph.backbones.continuous.backbone import DiffusionBackbone

    return DiffusionBackbone(parts, options.use("closure"), options.expansion)


def _mean_field(parts: Parts, options: Options) -> Backbone | None:
    if not options.mean_field:
        return None
    from epgraph.backbones.gaussian.mean_field import MeanFieldBackbone

    return MeanFieldBackbone(parts.layout, parts.all_terms, parts.groups)


def _coefficients(parts: Parts, options: Options) -> Backbone | None:
    if not _learns(parts) or options.backbone in ("dense", "sparse"):
        return None
    from epgraph.backbones.wrappers.coefficients.backbone import CoefficientsBackbone

    def states(parts: Parts) -> Backbone:
        statics = parts.layout.size - sum(chain.states.size for chain in parts.transitions)
        if options.messages == "separable":
            raise NotSeparable("the dynamics have unknown coefficients")
        return _slices(parts, options, statics, SlicedBackbone) or _chain(parts, options)

    return CoefficientsBackbone(on_one_clock(parts), states)


def _linearised(parts: Parts, options: Options) -> Backbone | None:
    if all(chain.f is None for chain in parts.transitions) or options.backbone in (
        "dense",
        "sparse",
    ):
        return None
    from epgraph.backbones.wrappers.linearised.backbone import LinearisedBackbone

    return LinearisedBackbone(_chain(parts, options), options.use("closure"), options.expansion)


def _slices(
    parts: Parts, options: Options, statics: int = 0, build: Callable[..., Backbone] = on_slices
) -> Backbone | None:
    if options.restricted and not parts.transitions:
        raise ModelError(
            f"messages={options.messages!r} passes between time slices: add LinearDynamics"
        )
    if options.restricted:
        return build(SlicedModel.of(parts), options.use("messages"), options.tol)
    single = len(parts.transitions) == 1 and options.backbone == "auto" and not options.in_one_piece
    with contextlib.suppress(ModelError):
        if single and _is_large(parts.transitions[0], statics):
            return build(SlicedModel.of(parts), options.messages, options.tol)
    return None


def _is_large(chain: Transition, statics: int = 0) -> bool:
    size = chain.dim + statics
    return size > _SMALL and sp.issparse(chain.A) and chain.A.nnz <= _FULL * size**2


def _plain_chain(parts: Parts, options: Options) -> Backbone | None:
    if options.backbone == "chain":
        return _chain(parts, options)
    if options.backbone == "auto" and len(parts.variables) == len(parts.transitions) == 1:
        with contextlib.suppress(NotAStateSpace):
            if not _is_large(parts.transitions[0]) and (space := StateSpace.of(parts)).is_plain:
                return ChainBackbone(parts, space)
    return None


def _chain(parts: Parts, options: Options) -> ChainBackbone:
    options.use("backbone")
    try:
        parts = on_one_clock(parts)
        return ChainBackbone(parts, StateSpace.of(parts))
    except NotAStateSpace as failure:
        raise NotAStateSpace(
            f"{failure}, so the graph is no Markov chain: carry all that a factor needs in one row "
            "of the state, or use HMC"
        ) from None


def _joint(parts: Parts, options: Options) -> Backbone:
    kind = options.use("backbone")
    if kind == "sparse" or (kind == "auto" and _is_sparse(parts)):
        from epgraph.backbones.gaussian.sparse import SparseBackbone

        return SparseBackbone(parts.layout, parts.all_terms, parts.groups)
    form = FunctionSpaceBackbone if suits(parts.all_terms, parts.groups) else DenseBackbone
    return form(parts.layout, parts.all_terms, parts.groups)


def _is_sparse(parts: Parts) -> bool:
    size, terms = parts.layout.size, parts.all_terms
    if size <= _SMALL or any(term.noise.is_singular for term in terms):
        return False
    # A dense covariance is better whitened than inverted, unless it is a small part of the whole.
    blocks = [
        t.noise.size for t in terms if not (t.noise.is_diagonal or sp.issparse(t.noise.given))
    ]
    if max(blocks, default=0) > _FULL * size:
        return False
    views = [(term.residual, 1) for term in terms] + [(g.view, g.width) for g in parts.groups]
    for view, width in views:
        lengths = sum(
            np.diff(m.indptr) if sp.issparse(m) else np.full(view.size, m.shape[1])
            for m in view.terms.values()
        )
        if np.count_nonzero(width * lengths > _FULL * size) > (_LONG_ROWS if width == 1 else 0):
            return False
    return True


_BUILDERS = (
    *(_master, _mixed, _scales, _mean_field, _given, _continuous),
    *(_coefficients, _linearised, _slices, _plain_chain, _joint),
)
