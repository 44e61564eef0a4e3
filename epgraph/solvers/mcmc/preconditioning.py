"""An affine change of coordinates under which the posterior is roughly standard normal.

    position = centre + root z,    root rootᵀ ≈ the posterior covariance of the position

The estimate comes from the graph's Gaussian factors, or from an approximate posterior. It affects
only how fast a sampler mixes, never what it converges to. No root depends on the signs or the order
of eigenvectors, which differ between BLAS libraries.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from epgraph.arrays import Array, Matrix, dense
from epgraph.errors import InferenceError, ModelError, quietly
from epgraph.factors.likelihood import Likelihood
from epgraph.graph import FactorGraph, Layout, concatenate
from epgraph.posterior import Posterior
from epgraph.solvers.ep.solver import EP
from epgraph.solvers.mcmc.coordinates import Coupled, Entrywise, Subspace, principal_axes
from epgraph.structure.values import Values
from epgraph.structure.variational import picked_variables

if TYPE_CHECKING:
    from epgraph.solvers.mcmc.density import JointDensity

DENSE_UP_TO = 1200  # entries; beyond this a full matrix costs more a step than it saves in steps
_RIDGE = 1e-10  # an eigenvalue below this, of a matrix with a unit diagonal, may be rounding
_MOST_PRODUCTS = 1e8  # a term whose sparse precision takes more to form is left to the warm-up
_MOST_CANCELLATION = 1e4  # in an sd; its square costs a variance half of its digits
_CG_STEPS = 500  # the centre need not be exact, so an ill-conditioned solve is cut short
_ROUGH_EP = EP(tol=0.05, max_sweeps=30, progress=False)  # scales need only a digit or two


class Whitening(NamedTuple):
    """position = centre + root·z. `root` is a vector if it is diagonal."""

    centre: Array
    root: Array

    def __call__(self, z: Any) -> Any:
        return self.centre + (self.root * z if self.root.ndim == 1 else self.root @ z)


def is_small(density: JointDensity) -> bool:
    return density.layout.size <= DENSE_UP_TO and not density.fields


def by_prior(density: JointDensity) -> Whitening:
    """From the graph's Gaussian factors: fully in a small graph, by scale alone in a large one."""
    small = is_small(density)
    jacobian, origin = _linear_map(density, small)
    white, shift = np.zeros((2, density.size))
    for block, where in density.blocks:
        if small and isinstance(block, Subspace):
            white[where][: block.rank] = 1.0
    precision = np.diag(white) if small else sp.csr_array((density.size,) * 2)
    for factor, term in density.gaussian_terms.items():
        widths = np.diff(sp.csr_array(density.layout.matrix(term.residual)).indptr).astype(float)
        if factor in density.factors and (small or widths @ widths < _MOST_PRODUCTS):
            J, h, _ = term.information_form(density.layout)
            shift += jacobian.T @ (h - J @ origin)
            precision += jacobian.T @ ((J if small else sp.csr_array(J)) @ jacobian)
    informed = precision.diagonal() > 0
    scale = 1 / np.sqrt(np.where(informed, precision.diagonal(), 1.0))
    scaling = sp.diags_array(scale)
    unit = scaling @ precision @ scaling + sp.diags_array(1.0 - informed)
    if not small or np.count_nonzero(np.abs(unit) > _RIDGE) == density.size:
        return Whitening(scale * cg(unit, scale * shift, rtol=1e-12, maxiter=_CG_STEPS)[0], scale)
    values, vectors = la.eigh(unit)
    flat = values < _RIDGE  # as along an intrinsic prior's null space, which only the data fix
    root = scale[:, None] * principal_axes(vectors / np.sqrt(np.where(flat, 1.0, values)))
    return Whitening(root @ (root.T @ shift), root)


def by_fit(density: JointDensity, fit: Posterior) -> Whitening:
    """From an approximate posterior. Noise coordinates that it says nothing about keep theirs."""
    mean, sd = stacked_moments(density.layout, fit)
    centre, scale = np.zeros(density.size), np.ones(density.size)
    for block, where in density.blocks:
        if isinstance(block, Entrywise | Coupled):
            centre[where], scale[where] = block.locate(mean[block.entries], sd[block.entries])
    if not is_small(density):
        return Whitening(centre, scale)
    jacobian, origin = _linear_map(density, True)
    linear = np.flatnonzero(jacobian.any(axis=0))
    inverse = np.linalg.pinv(jacobian[:, linear], rcond=1e-13)
    cov = inverse @ _real_covariance(density, fit, sd) @ inverse.T
    spread = np.sqrt(np.maximum(cov.diagonal(), np.finfo(float).tiny))
    # White noise that barely moves the entries, and that the data have not halved, keeps its prior.
    kept = (np.abs(inverse) @ sd < _MOST_CANCELLATION * spread) | (spread < 0.5)
    linear, spread, cov = linear[kept], spread[kept], cov[np.ix_(kept, kept)]
    centre[linear] = inverse[kept] @ (mean - origin)
    values, vectors = la.eigh(cov / np.outer(spread, spread))
    symmetric = (vectors * np.sqrt(np.maximum(values, _RIDGE))) @ vectors.T
    root = np.diag(scale)
    root[np.ix_(linear, linear)] = spread[:, None] * symmetric
    return Whitening(centre, root)


def stacked_moments(layout: Layout, fit: Posterior) -> Array:
    """The means and the sds of the stacked variables under an earlier posterior."""
    if any(fit.graph[variable.name].shape != variable.shape for variable in layout.variables):
        raise ModelError("start= is the posterior of another graph: its shapes differ")
    marginals = (fit.belief.marginal(fit.graph[name]) for name in layout.slices)
    return np.hstack([np.reshape([each.mean, each.sd], (2, -1)) for each in marginals])


def _real_covariance(density: JointDensity, fit: Posterior, sd: Array) -> Array:
    cov, layout = np.diag(sd**2), density.layout
    real = [variable for variable in layout.variables if variable.domain == "real"]
    if real:
        index = np.r_[tuple(layout.slices[variable.name] for variable in real)]
        try:
            joint = fit[concatenate([fit.graph[variable.name] for variable in real])].cov
        except ModelError:  # a fit that keeps no covariances still gives the scales
            return cov
        cov[np.ix_(index, index)] = np.reshape(joint, (len(index),) * 2)
    return cov


def _linear_map(density: JointDensity, small: bool) -> tuple[Matrix, Array]:
    """(J, c): the entries that are affine in the position u are c + J u. Others stay at c."""
    shape = density.layout.size, density.size
    jacobian: Matrix = np.zeros(shape) if small else sp.csr_array(shape)
    origin = np.zeros(density.layout.size)
    for block, where in density.blocks:
        if isinstance(block, Entrywise | Coupled | Subspace):
            origin[block.entries] = block.place(np.zeros(block.size))[0]
        if isinstance(block, Entrywise) and block.domain == "real":
            columns = np.arange(where.start, where.stop)
            picks = sp.csr_array((np.ones(block.size), (block.entries, columns)), shape)
            jacobian = jacobian + (dense(picks) if small else picks)
        elif small and isinstance(block, Subspace):
            jacobian[block.entries, where] = block.basis
    return jacobian, origin


def guiding_fit(
    density: JointDensity, graph: FactorGraph, how: str, values: Values | None
) -> Posterior | None:
    """The fit to whiten by, if `how` asks for one. "auto" is EP where that works.

    `values` choose its labelling.
    """
    start = values if density.sums else None
    if how == "ep":
        return EP().solve(graph, start)
    if how == "auto" and any(map(picked_variables, graph.factors)):
        with quietly(), contextlib.suppress(ModelError, InferenceError):
            return replace(_ROUGH_EP, integrate=False).solve(graph, start)
    plain = all(
        isinstance(f, Likelihood) or f.is_deferred or f in density.gaussian_terms
        for f in density.factors
    )
    if how == "auto" and plain and is_small(density):
        with quietly(), contextlib.suppress(ModelError, InferenceError):
            if (fit := _ROUGH_EP.solve(graph, start)).converged:
                return fit
    return None
