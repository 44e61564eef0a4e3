"""An affine change of coordinates under which the posterior is roughly standard normal.

It affects only how fast a sampler mixes, never what it converges to.
"""

from __future__ import annotations

import contextlib
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from epgraph.arrays import Array, dense
from epgraph.errors import InferenceError, ModelError
from epgraph.factors.likelihood import Likelihood
from epgraph.graph import FactorGraph, Layout, concatenate
from epgraph.solvers.ep.solver import EP
from epgraph.solvers.mcmc.coordinates import (
    Field,
    Free,
    OneSided,
    Subspace,
    TwoSided,
    quadratic_form,
)

if TYPE_CHECKING:
    from epgraph.solvers.mcmc.density import JointDensity

DENSE_UP_TO = 1200  # entries; beyond this a full matrix costs more a step than it saves in steps
_RIDGE = 1e-10


class Whitening(NamedTuple):
    """position = centre + root·z. `root` is a vector if it is diagonal."""

    centre: Array
    root: Array

    def __call__(self, z: Any) -> Any:
        return self.centre + (self.root * z if self.root.ndim == 1 else self.root @ z)


def is_small(density: JointDensity) -> bool:
    fields = any(isinstance(part, Field) for part in density.parts)
    return density.layout.size <= DENSE_UP_TO and not fields


def by_prior(density: JointDensity) -> Whitening:
    """From the graph's Gaussian factors: fully in a small graph, by scale alone in a large one."""
    small = is_small(density)
    jacobian, origin = _linear_map(density, small)
    precision: Any = np.zeros((density.size,) * 2) if small else sp.csr_array((density.size,) * 2)
    pull = np.zeros(density.size)
    for factor, term in density.gaussian_terms.items():
        widths = np.diff(sp.csr_array(density.layout.matrix(term.residual)).indptr).astype(float)
        if factor in density.factors and (small or widths @ widths < 1e8):
            quadratic, shift = quadratic_form(term, density.layout)
            pull += jacobian.T @ (shift - quadratic @ origin)
            precision += jacobian.T @ ((quadratic if small else sp.csr_array(quadratic)) @ jacobian)
    for part, where in zip(density.parts, density.slices, strict=True):
        if small and isinstance(part, Subspace):
            precision[where, where] += part.precision()
            if part.residuals is not None:
                pull[where] -= part.residuals[0].T @ part.residuals[1]
    informed = precision.diagonal() > 0
    scale = 1 / np.sqrt(np.where(informed, precision.diagonal(), 1.0))
    scaling = sp.diags_array(scale)
    unit = scaling @ precision @ scaling + sp.diags_array(1.0 - informed)
    if not small or np.count_nonzero(unit) == density.size:
        return Whitening(scale * cg(unit, scale * pull, rtol=1e-12, maxiter=500)[0], scale)
    values, vectors = la.eigh(unit)
    flat = values < _RIDGE  # as along an intrinsic prior's null space, which only the data fix
    root = scale[:, None] * vectors / np.sqrt(np.where(flat, 1.0, values))
    return Whitening(root @ (root.T @ pull), root)


def by_fit(density: JointDensity, fit: Any) -> Whitening:
    """From an approximate posterior. Noise coordinates that it says nothing about keep theirs."""
    mean, sd = (summary(density.layout, fit, what) for what in ("mean", "sd"))
    centre, scale = np.zeros(density.size), np.ones(density.size)
    for part, where in zip(density.parts, density.slices, strict=True):
        if isinstance(part, OneSided | TwoSided):
            centre[where], scale[where] = part.locate(mean[part.entries], sd[part.entries])
        elif isinstance(part, Free):
            centre[where], scale[where] = mean[part.entries], sd[part.entries]
    if not is_small(density):
        return Whitening(centre, scale)
    jacobian, origin = _linear_map(density, True)
    linear = np.flatnonzero(jacobian.any(axis=0))
    inverse = np.linalg.pinv(jacobian[:, linear], rcond=1e-13)
    centre[linear] = inverse @ (mean - origin)
    cov = inverse @ _real_covariance(density, fit, sd) @ inverse.T
    spread = np.sqrt(np.maximum(cov.diagonal(), 1e-300))
    values, vectors = la.eigh(cov / np.outer(spread, spread))
    root = np.diag(scale)
    root[np.ix_(linear, linear)] = spread[:, None] * vectors * np.sqrt(np.maximum(values, _RIDGE))
    return Whitening(centre, root)


def summary(layout: Layout, fit: Any, what: str) -> Array:
    """The "mean" or "sd" of the stacked variables under an earlier posterior."""
    if any(fit.graph[variable.name].shape != variable.shape for variable in layout.variables):
        raise ModelError("start= is the posterior of another graph: its shapes differ")
    marginals = (fit.belief.marginal(fit.graph[name]) for name in layout.slices)
    return np.concatenate([np.reshape(getattr(marginal, what), -1) for marginal in marginals])


def _real_covariance(density: JointDensity, fit: Any, sd: Array) -> Array:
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


def _linear_map(density: JointDensity, small: bool) -> tuple[Any, Array]:
    """(J, c): the entries that are affine in the position u are c + J u. Others stay at c."""
    shape = density.layout.size, density.size
    jacobian: Any = np.zeros(shape) if small else sp.csr_array(shape)
    origin = np.zeros(density.layout.size)
    for part, where in zip(density.parts, density.slices, strict=True):
        if not isinstance(part, Field):
            origin[part.entries] = part.place(np.zeros(part.size))[0]
        if type(part) is Free:
            columns = np.arange(where.start, where.stop)
            block = sp.csr_array((np.ones(part.size), (part.entries, columns)), shape)
            jacobian = jacobian + (dense(block) if small else block)
        elif small and isinstance(part, Subspace):
            jacobian[part.entries, where] = part.basis
    return jacobian, origin


def choose(density: JointDensity, graph: FactorGraph, how: str, fit: Any) -> tuple[Whitening, str]:
    """The whitening that `how` asks for, and what it came from. "auto" is EP where that works."""
    if fit is not None and how != "prior":
        return by_fit(density, fit), "start"
    if how == "ep":
        return by_fit(density, EP().solve(graph)), "ep"
    plain = all(isinstance(f, Likelihood) or f in density.gaussian_terms for f in density.factors)
    if how == "auto" and plain and is_small(density):
        with warnings.catch_warnings(), contextlib.suppress(ModelError, InferenceError):
            warnings.simplefilter("ignore")
            fit = EP(tol=0.05, max_sweeps=30, progress=False).solve(graph)
            if fit.converged:
                return by_fit(density, fit), "ep"
    return by_prior(density), "prior"
