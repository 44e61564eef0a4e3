"""Which factors of a graph take a variational update, or are held by conjugacy, and not by sites.

EP is unsound where the posterior has symmetries, as in mixtures and products: a site then averages
over the modes, and its fixed point is none of them (Minka, 2005). Probabilities on a simplex, and
whole matrices, have conjugate messages only.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from epgraph.factors.categorical import simplex_rows
from epgraph.factors.gaussian_rows import GaussianRows
from epgraph.factors.inner_product import InnerProduct
from epgraph.factors.leaves import bilinear_of
from epgraph.factors.lookup import Lookup
from epgraph.factors.row_densities import RowDensity
from epgraph.factors.table import KnownLookup
from epgraph.factors.wishart import whole_matrices
from epgraph.graph import Factor, FactorGraph, Variable, View
from epgraph.graph.bilinear import Bilinear
from epgraph.graph.choice import Choice
from epgraph.graph.dependence import own_to_each
from epgraph.graph.expression import Entrywise, Expression
from epgraph.graph.unknown import variables_in
from epgraph.structure.labels import has_labels

ROW_DOMAINS = "simplex", "covariance"
_FEW_FOR_CUBATURE = 6  # numbers, on which an inner product is one site

Variables = frozenset[Variable]


def continuous(variables: Iterable[Any]) -> Variables:
    return frozenset(v for v in variables if not getattr(v, "is_discrete", False))


def picked_variables(factor: Factor) -> Variables:
    """The continuous variables that its labels choose among, or whose probabilities they are."""
    if not (factor.is_deferred and has_labels(factor)):
        return frozenset()
    if gate := factor.as_gate():
        return continuous(gate.shared_variables())
    if factor.as_members():
        return continuous(factor.variables)
    operands = getattr(factor, "_operands", [])
    # As in np.where(z, a, b), which is a choice by another name.
    mixed = [own for own in operands if isinstance(own, Entrywise) and has_labels(own)]
    shared = continuous(variables_in(mixed)) - own_to_each(mixed)
    by_arithmetic = shared if getattr(factor, "is_entrywise", False) else frozenset()
    return continuous(variables_in([choice.table for choice in _choices(operands)])) | by_arithmetic


def local_variables(factors: Iterable[Factor]) -> Variables:
    """The continuous variables whose entries each have a label of their own, as a mixture prior."""
    own = [
        inner for f in factors if has_labels(f) for inner in getattr(f.as_gate(), "factors", [f])
    ]
    likelihoods = (f for f in own if not f.as_members())
    return continuous(
        own_to_each([o for f in likelihoods for o in getattr(f, "_operands", f.views)])
    )


def _choices(items: Iterable[Any]) -> list[Choice]:
    expressions = [item for item in items if isinstance(item, Expression)]
    own = [item for item in expressions if isinstance(item, Choice)]
    return own + [choice for item in expressions for choice in _choices(item.sources)]


def is_unsound_product(factor: Factor, graph: FactorGraph) -> bool:
    """Whether it is on a product that a rotation, or a change of sign, leaves as it is."""
    if isinstance(factor, InnerProduct):
        return sum(view.size for view in factor.views) > _FEW_FOR_CUBATURE
    likelihood: Any = getattr(factor, "symbolic", None)
    if not (likelihood and (product := bilinear_of(likelihood.views[0]))):
        return False
    return product.left.shape[1] > 1 or not _has_a_sign(product, factor, graph)


def _has_a_sign(product: Bilinear, factor: Factor, graph: FactorGraph) -> bool:
    """Whether something other than a Gaussian about zero acts on one side."""
    sides = {*product.left.variables, *product.right.variables}
    if product.left.offset.any() or product.right.offset.any():
        return True
    for other in graph.factors:
        if other is factor or not sides & {*other.variables}:
            continue
        view = getattr(other, "symbolic", other).views[0]
        if bilinear_of(view):
            continue
        term = other.gaussian()
        y = getattr(getattr(other, "symbolic", other), "y", None)
        centred = y is not None and isinstance(view, View) and not (np.any(y) or view.offset.any())
        if (
            term.residual.offset.any()
            if term
            else not (centred and other.is_deferred | bool(other.as_scaled_gaussian()))
        ):
            return True
    return False


def has_row_messages(variable: Variable, graph: FactorGraph) -> bool:
    """Whether each factor on this simplex or matrix is conjugate to it, given all else."""
    own = [factor for factor in graph.factors if variable in factor.variables]
    own = [inner for f in own for inner in getattr(f.as_gate(), "factors", [f])]
    kinds = {_conjugacy(factor, variable) for factor in own if variable in factor.variables}
    return variable.domain in ROW_DOMAINS and len(kinds) == 1 and None not in kinds


def _conjugacy(factor: Factor, variable: Variable) -> str | None:
    members = factor.as_members() if factor.is_deferred else None
    if isinstance(members, RowDensity):
        if not isinstance(members.x, View) or variable in variables_in(members.parameters):
            return None
        return (
            "counts" if members.axes == 1 else ("precision", "cov")[getattr(members, "inverse", 0)]
        )
    if isinstance(members, Lookup):
        table = members.choice.table
        is_whole = not table.size % variable.shape[-1]
        return (
            "counts"
            if is_whole
            and not members.is_log
            and simplex_rows(table.reshape(-1, variable.shape[-1]))
            else None
        )
    if isinstance(members, GaussianRows) and variable not in members.centre.variables:
        is_whole = isinstance(members.matrix.table, View) and whole_matrices(members.matrix.table)
        return ("cov", "precision")[members.is_precision] if is_whole else None
    return None


def variational_factors(graph: FactorGraph) -> list[Factor]:
    """Those that sites cannot stand for; and then all others on labels, if any of these is."""
    rows = {v for v in graph.variables.values() if v.domain in ROW_DOMAINS}
    if not rows and not any(f.is_deferred or isinstance(f, InnerProduct) for f in graph.factors):
        return []
    chosen = [
        factor
        for factor in graph.factors
        if rows & {*factor.variables}
        or picked_variables(factor)
        or is_unsound_product(factor, graph)
    ]
    takes_labels = any(map(has_labels, chosen))
    return [f for f in graph.factors if f in chosen or (takes_labels and has_labels(f))]


def is_all_labels(graph: FactorGraph) -> bool:
    """Whether it has only discrete variables, and more on them than tables and potentials."""
    only = all(v.is_discrete for v in graph.variables.values()) and not graph.processes
    return only and any(f.is_deferred or isinstance(f, KnownLookup) for f in graph.factors)
