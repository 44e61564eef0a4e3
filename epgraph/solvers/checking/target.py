"""A small graph's joint density in NumPy, in coordinates that whiten an approximation to it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
import scipy.linalg as la
from scipy.special import ndtr

from epgraph.arrays import Array, dense
from epgraph.errors import ModelError
from epgraph.factors.integrand import Integrand
from epgraph.factors.potential import WholeFactor
from epgraph.graph import Factor, Layout, View, concatenate
from epgraph.numerics.transforms import Range, constrained, unconstrained
from epgraph.posterior import Posterior
from epgraph.structure.conditioning import whiten
from epgraph.structure.parts import Parts

_VALUES_AT_ONCE = 2**17  # of a batch's entries times draws, which then stay in the cache


class Target:
    """Under the approximation y is about N(0, I). `values` maps it to the stacked variables.

    The real variables come first, as origin + basis @ z, where the Gaussian terms make z standard.
    So a singular prior needs no density. The others are on a log or logit scale.
    """

    def __init__(self, posterior: Posterior, parts: Parts) -> None:
        variables = sorted(parts.variables.values(), key=lambda v: v.domain != "real")
        self.layout = Layout(variables)
        real = Layout(variable for variable in variables if variable.domain == "real")
        self._others = variables[len(real.variables) :]
        known = replace(parts, transitions=[t for t in parts.transitions if t.gaussian()])
        terms = [t for t in known.all_terms if {*t.residual.variables} <= {*real.variables}]
        whitened = {id(term.factor) for term in terms}
        rest = [*parts.batches, *(chain.factor for chain in parts.transitions)]
        self._densities = [self._density(f) for f in rest if id(f) not in whitened]
        centres, roots, self._rank, self._width = [], [], 0, 0
        if real.size:
            frame = whiten(real.size, [term.on(real) for term in terms])
            self._origin, self._basis = frame.origin, dense(frame.basis)
            self._rank, self._width = frame.rank, self._basis.shape[1]
            scale = np.linalg.norm(self._basis, axis=1) + (~self._basis.any(axis=1))
            inverse = la.pinv(self._basis / scale[:, None], rtol=0.0) / scale
            marginal = posterior[inverse @ (concatenate(real.variables) - frame.origin)]
            centres.append(marginal.mean)
            roots.append(_root(marginal.cov))
        for variable in self._others:
            levels = posterior[variable.ravel()].quantile(ndtr([[-1.0], [0.0], [1.0]]))
            low, middle, high = unconstrained(levels, cast(Range, variable.domain))
            centres.append(middle)
            roots.append(np.diag((high - low) / 2))
        self._centre, self._root = np.concatenate(centres), la.block_diag(*roots)
        self.size = len(self._centre)

    def _unwhitened(self, y: Array) -> tuple[Array, Array]:
        """The variables, and the log of the Gaussian terms times the Jacobian."""
        z = self._centre + y @ self._root.T
        columns = [self._origin + z[:, : self._width] @ self._basis.T] if self._width else []
        total, start = -0.5 * (z[:, : self._rank] ** 2).sum(axis=1), self._width
        for variable in self._others:
            x, log_jacobian = constrained(
                z[:, start : start + variable.size], cast(Range, variable.domain)
            )
            columns.append(x)
            total, start = total + log_jacobian.sum(axis=1), start + variable.size
        return np.hstack(columns), total

    def values(self, y: Array) -> Array:
        return self._unwhitened(y)[0]

    def log_density(self, y: Array) -> Array:
        """Up to a constant, at each row; −inf where a factor has overflowed."""
        x, total = self._unwhitened(y)
        with np.errstate(all="ignore"):
            total = sum((density(x) for density in self._densities), total)
        return np.where(total < np.inf, total, -np.inf)

    def _density(self, factor: Factor) -> Callable[[Array], Array]:
        if not factor.has_log_density:
            raise ModelError(f"{factor.label} has no density")
        batch = factor if isinstance(factor, Integrand) else WholeFactor(factor)
        views: list[View] = list(batch.views)
        maps = [(self.layout.matrix(view), view.offset) for view in views]
        shapes = [(batch.count, *shape) for shape in batch.member_shapes]
        block = max(1, _VALUES_AT_ONCE // sum(map(math.prod, shapes)))

        def of_some(x: Array) -> Array:
            flat = ((matrix @ x.T).T + offset for matrix, offset in maps)
            arguments = (v.reshape(len(x), *shape) for v, shape in zip(flat, shapes, strict=True))
            return batch.evaluate(*arguments).sum(axis=1)

        return lambda x: np.concatenate(
            [of_some(x[k : k + block]) for k in range(0, len(x), block)]
        )


def _root(cov: Array) -> Array:
    """The symmetric root of the correlations, which is continuous in them, times the sds."""
    sd = np.sqrt(cov.diagonal())
    values, vectors = np.linalg.eigh(cov / sd / sd[:, None])
    return sd[:, None] * (vectors * np.sqrt(np.maximum(values, 1e-15))) @ vectors.T
