"""Unconstrained coordinates for a graph's unknowns, in which a gradient sampler moves freely.

Each part below owns some entries of the stacked variables and some coordinates. Its `place` maps
its coordinates to its entries, and gives its share of the log density: a Jacobian, or the density
of the factors that it stands in for.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from epgraph.arrays import LOG_2PI, Array, dense, namespace
from epgraph.errors import ModelError
from epgraph.factors.noise import GaussianTerm
from epgraph.factors.stationary_field import StationaryField
from epgraph.graph import Factor, Layout, View
from epgraph.limits import require_memory

_NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class Free:
    """Real entries, as they are."""

    entries: Array

    @property
    def size(self) -> int:
        return len(self.entries)

    def place(self, u: Any) -> tuple[Any, Any]:
        return u, 0.0


@dataclass(frozen=True)
class OneSided(Free):
    """bound + sign · exp(u)."""

    bound: Array
    sign: Array

    def place(self, u: Any) -> tuple[Any, Any]:
        xp, _ = namespace(u)
        return self.bound + self.sign * xp.exp(u), u.sum()

    def locate(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """The coordinates of values near `mean` ± `sd`, and their spread."""
        gap = np.maximum(self.sign * (mean - self.bound), 0.1 * sd)
        return np.log(gap), np.minimum(sd / gap, 1.0)


@dataclass(frozen=True)
class TwoSided(Free):
    """low + width · logistic(u)."""

    low: Array
    width: Array

    def place(self, u: Any) -> tuple[Any, Any]:
        xp, special = namespace(u)
        log_slope = np.log(self.width) - xp.logaddexp(0.0, u) - xp.logaddexp(0.0, -u)
        return self.low + self.width * special.expit(u), log_slope.sum()

    def locate(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        margin = 0.1 * np.minimum(sd / self.width, 1.0)
        share = np.clip((mean - self.low) / self.width, margin, 1 - margin)
        spread = sd / (self.width * share * (1 - share))
        return np.log(share / (1 - share)), np.minimum(spread, 2.0)


def bounded_parts(entries: Array, low: Array, high: Array) -> list[Free]:
    """The parts that keep each of `entries` between its `low` and `high`."""
    sides = np.isfinite(low[entries]).astype(int) + np.isfinite(high[entries])
    free, one, two = (entries[sides == count] for count in range(3))
    above = np.isfinite(low[one])
    parts = [
        Free(free),
        OneSided(one, np.where(above, low[one], high[one]), np.where(above, 1.0, -1.0)),
        TwoSided(two, low[two], high[two] - low[two]),
    ]
    return [part for part in parts if part.size]


@dataclass
class Subspace:
    """Entries under dense or singular Gaussians: centre + basis·u.

    A prior N(m, L Lᵀ) on entries is written m + L z for white z, which never inverts the
    covariance. Any other singular Gaussian confines the coordinates to where it is not zero.
    """

    entries: Array
    centre: Array
    basis: Array
    factors: list[Factor] = field(default_factory=list)
    white: int = 0
    """The first so many coordinates are standard normal a priori."""
    residuals: tuple[Array, Array] | None = None
    """(M, c): once there is a constraint, it is M u + c that is standard normal."""
    log_constant: float = 0.0

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    def place(self, u: Any) -> tuple[Any, Any]:
        z = u[: self.white] if self.residuals is None else self.residuals[0] @ u + self.residuals[1]
        return self.centre + self.basis @ u, self.log_constant - 0.5 * (z @ z)

    def precision(self) -> Array:
        """Of the coordinates, under this part's own factors."""
        if self.residuals is None:
            return np.diag(np.arange(self.size) < self.white).astype(float)
        return self.residuals[0].T @ self.residuals[0]

    @classmethod
    def build(cls, terms: list[GaussianTerm], layout: Layout) -> "Subspace":
        matrices = [sp.csr_array(layout.matrix(term.residual)) for term in terms]
        entries = np.unique(np.concatenate([matrix.indices for matrix in matrices]))
        require_memory(
            40.0 * len(entries) ** 2,
            f"sampling under {terms[0].factor.label}, as a dense matrix,",
            "give it a positive definite, sparse precision, or use EP",
        )
        matrices = [matrix[:, entries] for matrix in matrices]
        part = cls(entries, np.zeros(len(entries)), np.zeros((len(entries), 0)))
        unread, defined = np.ones(len(entries), bool), np.zeros(len(entries), bool)
        definitions, constraints = [], []
        for term, matrix in zip(terms, matrices, strict=True):
            own = leading_entries(term.residual, layout)
            if own is not None and unread[own := np.searchsorted(entries, own)].all():
                definitions.append((term, matrix, own))
                unread[matrix.indices], defined[own] = False, True
            elif term.noise.is_singular:
                constraints.append((term, matrix))
        part._define(definitions, np.flatnonzero(~defined))
        for term, matrix in constraints:
            part._constrain(term, matrix)
        return part

    def _define(self, definitions: list[tuple[GaussianTerm, Any, Array]], flat: Array) -> None:
        self.white = sum(term.residual.shape[0] * term.noise.rank for term, _, _ in definitions)
        self.basis = np.zeros((len(self.entries), self.white + len(flat)))
        self.basis[flat, self.white + np.arange(len(flat))] = 1.0
        self.log_constant = -0.5 * self.white * LOG_2PI
        column = 0
        for term, matrix, own in definitions:
            # Their own rows are still zero, so these products see only the other entries.
            self.centre[own] = -term.residual.offset - matrix @ self.centre
            self.basis[own] = -(matrix @ self.basis)
            for rows in own.reshape(term.residual.shape):
                self.basis[rows, column : column + term.noise.rank] = term.noise.root
                column += term.noise.rank
            self.factors.append(term.factor)

    def _constrain(self, term: GaussianTerm, matrix: Any) -> None:
        noise, size = term.noise, self.size
        # Each row of the residual, as an affine function of u, with the constant last.
        rows = np.column_stack([matrix @ self.basis, matrix @ self.centre + term.residual.offset])
        rows = rows.reshape(*term.residual.shape, size + 1)
        forbidden = la.null_space(noise.root.T) if noise.rank else np.eye(noise.size)
        fixed = (forbidden.T @ rows).reshape(-1, size + 1)
        left, values, right = la.svd(fixed[:, :-1])
        rank = np.count_nonzero(values > _NEGLIGIBLE * np.abs(rows[..., :-1]).max(initial=0))
        point = -right[:rank].T @ (left[:, :rank].T @ fixed[:, -1] / values[:rank])
        if np.abs(fixed @ np.append(point, 1)).max() > 1e-6 * (1 + np.abs(rows[..., -1]).max()):
            raise ModelError(f"{term.factor.label} is singular where another factor contradicts it")
        standard = self.residuals or (np.eye(self.white, size), np.zeros(self.white))
        whitened = (noise.whitener @ rows).reshape(-1, size + 1)
        stacked = np.vstack([np.column_stack(standard), whitened])
        kept = right[rank:].T
        self.residuals = stacked[:, :-1] @ kept, stacked @ np.append(point, 1)
        self.centre, self.basis = self.centre + self.basis @ point, self.basis @ kept
        self.log_constant += term.log_constant - np.log(values[:rank]).sum()
        self.factors.append(term.factor)


class Field:
    """The entries under a `StationaryField`: an FFT of white noise."""

    def __init__(self, factor: StationaryField, entries: Array) -> None:
        self.factor, self.entries, self.torus = factor, entries, factor.torus()
        self.size = math.prod(self.torus.noise_shape)

    def place(self, u: Any, *hyperparameters: Any) -> tuple[Any, Any]:
        noise = u.reshape(self.torus.noise_shape)
        values = self.factor.from_noise(self.torus, noise, *hyperparameters)
        return values.reshape(-1), -0.5 * (u @ u + self.size * LOG_2PI)


def leading_entries(view: View, layout: Layout) -> Array | None:
    """If `view` is distinct entries of its first variable plus other things, where those lie."""
    variable, term = next(iter(view.terms.items()))
    picked = View({variable: term}, np.zeros(view.size), (view.size,)).as_selection()
    if picked is None or len(np.unique(picked[1])) < view.size:
        return None
    return layout.slices[variable.name].start + picked[1].astype(np.int64)


def quadratic_form(term: GaussianTerm, layout: Layout) -> tuple[Any, Array]:
    """(Q, h), such that the term's log density is h·x − ½ x·Q x and a constant."""
    matrix = layout.matrix(term.residual)
    weighted = term.precision() @ matrix
    product = matrix.T @ weighted
    return product if sp.issparse(matrix) else dense(product), -(weighted.T @ term.residual.offset)
