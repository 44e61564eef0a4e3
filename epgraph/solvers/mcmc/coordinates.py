"""Unconstrained coordinates u for a graph's unknowns x, in which a gradient sampler moves freely.

    Entrywise    x = edge + width · t(u), for t the identity, exp or the logistic function
    Coupled      x = an ordered vector, a simplex or a covariance matrix
    Subspace     x = origin + basis u, for dense or singular Gaussian factors
    FieldNoise   x = an FFT of white noise u, for a stationary field

Each of these blocks owns some entries of the stacked variables, and `size` coordinates. Its `place`
maps its coordinates to its entries, and gives its share of the log density: a log Jacobian, or the
density of the factors that it stands in for.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from epgraph.arrays import LOG_2PI, Array, dense
from epgraph.factors.noise import GaussianTerm
from epgraph.factors.stationary_field import StationaryField
from epgraph.graph import Layout, View
from epgraph.graph.domains import Transform
from epgraph.limits import require_memory
from epgraph.numerics.transforms import transformed, unconstrained
from epgraph.structure.conditioning import whiten

_MARGIN = 0.1  # sds: a mean on or beyond a bound is moved this far inside, to have a coordinate
_NUDGE = 1e-6
_WIDEST = {"real": np.inf, "positive": 1.0, "unit": 2.0}
"""Caps on a linearised sd of u, near the sds of log(exponential), 1.3, and logit(uniform), 1.8."""


@dataclass(frozen=True)
class Entrywise:
    """Entries that are `edge` + `width` times a number of this `domain`."""

    entries: Array
    domain: str = "real"
    edge: Array | float = 0.0
    width: Array | float = 1.0

    @property
    def size(self) -> int:
        return len(self.entries)

    def place(self, u: Any) -> tuple[Any, Any]:
        value, log_jacobian = transformed(u, self.domain)
        return self.edge + self.width * value, (log_jacobian + np.log(np.abs(self.width))).sum()

    def locate(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """The coordinates of values near `mean` ± `sd`, and their spread."""
        value, sd = (mean - self.edge) / self.width, sd / np.abs(self.width)
        if self.domain == "positive":
            value = np.maximum(value, _MARGIN * sd)
        elif self.domain == "unit":
            margin = _MARGIN * np.minimum(sd, 1.0)
            value = np.clip(value, margin, 1 - margin)
        u = unconstrained(value, self.domain)
        return u, np.minimum(sd / np.exp(transformed(u, self.domain)[1]), _WIDEST[self.domain])


def entrywise(entries: Array, low: Array, high: Array) -> list[Entrywise]:
    """The blocks that keep each of `entries` between its `low` and `high`."""
    sides = np.isfinite(low[entries]).astype(int) + np.isfinite(high[entries])
    free, one, two = (entries[sides == count] for count in range(3))
    above = np.isfinite(low[one])
    blocks = [
        Entrywise(free),
        Entrywise(one, "positive", np.where(above, low[one], high[one]), np.where(above, 1, -1)),
        Entrywise(two, "unit", low[two], high[two] - low[two]),
    ]
    return [block for block in blocks if block.size]


@dataclass(frozen=True)
class Coupled:
    """A variable whose domain ties its entries together."""

    entries: Array
    transform: Transform
    rows: int
    """How many vectors or matrices it has."""

    @property
    def size(self) -> int:
        return self.transform.size

    def place(self, u: Any) -> tuple[Any, Any]:
        value, log_jacobian = self.transform.constrain(u)
        return value.reshape(-1), log_jacobian

    def locate(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """The coordinates of `mean`, and a rough spread."""
        if not np.isfinite(mean).all():  # as of an inverse Wishart that has few data
            return np.zeros(self.size), np.ones(self.size)
        u, rows = self.transform.unconstrain(mean.reshape(self.transform.shape)), self.rows
        nudges = _NUDGE * np.tile(np.eye(self.size // rows), rows)  # the rows move independently
        moves = self.transform.constrain(u + nudges)[0].reshape(len(nudges), -1)
        slopes = np.abs(moves - mean) / _NUDGE / np.maximum(sd, 1e-300)
        steepest = slopes.reshape(len(nudges), rows, -1).max(axis=2).T.ravel()
        return u, 1 / np.where(steepest > 0, np.maximum(steepest, 1e-3), 1.0)


class Subspace:
    """The entries under some Gaussian terms, which make the first `rank` coordinates white.

    The terms are flat in the other coordinates, each of which is the value of one entry.
    """

    def __init__(self, terms: list[GaussianTerm], layout: Layout) -> None:
        self.entries = np.unique(np.concatenate([entries_of(t.residual, layout) for t in terms]))
        require_memory(
            80.0 * len(self.entries) ** 2,  # about ten dense matrices, with the SVD's workspace
            f"sampling under {terms[0].factor.label}, as a dense matrix,",
            "give it a positive definite, sparse precision, or use EP",
        )
        linear = [term.on(layout) for term in terms]
        frame = whiten(
            len(self.entries), [t._replace(matrix=t.matrix[:, self.entries]) for t in linear]
        )
        self.rank, self.size = frame.rank, frame.basis.shape[1]
        white, flat = np.hsplit(dense(frame.basis), [self.rank])
        # The frame is unique only up to a change of coordinates, which rounding decides. Undo it.
        span = la.qr(flat, mode="economic")[0].T * tie_breakers(len(flat))
        pinned = la.qr(span, mode="r", pivoting=True)[1][: len(span)]
        self._log_scale = frame.log_scale - np.linalg.slogdet(flat[pinned])[1]
        flat = np.linalg.solve(flat[pinned].T, flat.T).T
        self.origin = frame.origin - flat @ frame.origin[pinned]
        self.basis = np.hstack([principal_axes(white - flat @ white[pinned]), flat])

    def place(self, u: Any) -> tuple[Any, Any]:
        z = u[: self.rank]
        return self.origin + self.basis @ u, self._log_scale - 0.5 * (z @ z)


class FieldNoise:
    """The entries under a stationary field."""

    def __init__(self, field: StationaryField, entries: Array) -> None:
        self.field, self.entries, self.torus = field, entries, field.torus()
        self.size = math.prod(self.torus.noise_shape)

    def place(self, u: Any, *hyperparameters: Any) -> tuple[Any, Any]:
        noise = u.reshape(self.torus.noise_shape)
        values = self.field.from_noise(self.torus, noise, *hyperparameters)
        return values.reshape(-1), -0.5 * (u @ u + self.size * LOG_2PI)


Block = Entrywise | Coupled | Subspace | FieldNoise


def tie_breakers(count: int) -> Array:
    """Fixed weights that differ by far more than rounding, and too little to spoil a choice."""
    return np.random.default_rng(0).uniform(1.0, 1.01, count)


def principal_axes(root: Array) -> Array:
    """The root of root rootᵀ whose columns are nearly orthogonal, whichever root is given.

    Repeated singular values and signs would be left to rounding, so fixed weights split the first,
    and a fixed direction sets the second. `canonical_root` is as reproducible, but along principal
    axes the data's precision is nearly diagonal, so that a diagonal mass matrix can adapt to it.
    """
    left, _, right = la.svd(tie_breakers(len(root))[:, None] * root, full_matrices=False)
    direction = np.random.default_rng(0).standard_normal(len(root))
    return root @ right.T * np.copysign(1.0, direction @ left)


def entries_of(view: View, layout: Layout) -> Array:
    """The entries of the stacked variables that `view` reads, with repeats."""
    return sp.csr_array(layout.matrix(view)).indices


def leading_entries(view: View, layout: Layout) -> Array | None:
    """If `view` is distinct entries of its first variable plus other things, where those lie."""
    variable, term = next(iter(view.terms.items()))
    picked = View({variable: term}, np.zeros(view.size), (view.size,)).as_selection()
    if picked is None or len(np.unique(picked[1])) < view.size:
        return None
    return layout.slices[variable.name].start + picked[1].astype(np.int64)
