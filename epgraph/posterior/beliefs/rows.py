"""Beliefs in which each row of a variable is a Dirichlet, or each matrix a Wishart."""

from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy import special

from epgraph.arrays import Array, variances
from epgraph.graph import FactorGraph, Layout, View
from epgraph.graph.view import single_entries
from epgraph.limits import require_memory
from epgraph.posterior.beliefs.independent import IndependentBelief, IndependentMarginal
from epgraph.posterior.beliefs.samples import SampleMarginal
from epgraph.posterior.expressions import by_draws
from epgraph.posterior.marginal import Marginal

_DRAWS = 20_000  # for the quantiles of an entry off the diagonal, which have no closed form


class DirichletBelief(IndependentBelief):
    """About one variable. Each entry by itself is a Beta."""

    kind = "dirichlet"

    def __init__(self, layout: Layout, alpha: Array) -> None:
        self.layout, self.alpha = layout, alpha
        self.totals = np.repeat(alpha.sum(axis=1), alpha.shape[1])
        self.mean = alpha.ravel() / self.totals

    def _beta(self, entries: Array) -> tuple[Array, Array]:
        own = self.alpha.ravel()[entries]
        return own, self.totals[entries] - own

    def pdf(self, entries: Array, x: Array) -> Array:
        from scipy import stats

        return stats.beta.pdf(x, *self._beta(entries))

    def quantile(self, entries: Array, q: Array) -> Array:
        return special.betaincinv(*self._beta(entries), q)

    def marginal(self, view: View) -> Marginal:
        return _DirichletMarginal(self, view)

    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        """In logs, since the Gamma draws of a small α would all round to zero."""
        first, second = rng.random((2, n, *self.alpha.shape))
        logs = np.log(special.gammaincinv(self.alpha + 1, first)) + np.log1p(-second) / self.alpha
        return self.layout.split(special.softmax(logs, axis=2).reshape(n, -1))

    def to_arrays(self) -> dict[str, Any]:
        return {"names": self.names, "alpha": self.alpha}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        return cls(Layout(graph[name] for name in arrays["names"]), arrays["alpha"])


class _WithDraws(IndependentMarginal):
    """A sum of entries gets its quantiles and density from joint draws."""

    @cached_property
    def _drawn(self) -> Marginal | None:
        return None if single_entries(self._matrix) else by_draws(self._belief, self._view)

    def quantile(self, q: Any) -> Any:
        return self._drawn.quantile(q) if self._drawn else super().quantile(q)

    def pdf(self, x: Any) -> Any:
        return self._drawn.pdf(x) if self._drawn else super().pdf(x)


class _DirichletMarginal(_WithDraws):
    """A row's covariance is (diag(m) − m mᵀ) / (Σ α + 1), and is never formed."""

    _belief: DirichletBelief

    @cached_property
    def _parts(self) -> tuple[Any, Any]:
        belief, entries = self._belief, np.arange(self._belief.layout.size)
        scaled = belief.mean / np.sqrt(belief.totals + 1)
        by_row = sp.csr_array((scaled, (entries, entries // belief.alpha.shape[1])))
        return self._matrix * np.sqrt(belief.mean / (belief.totals + 1)), self._matrix @ by_row

    @cached_property
    def var(self) -> Any:
        own, shared = ((part * part).sum(axis=1) for part in self._parts)
        return self._shaped(np.maximum(own - shared, 0.0))

    @cached_property
    def cov(self) -> Array:
        what = f"the covariance of {self._view!r}"
        require_memory(24.0 * self._view.size**2, what, "ask for a part")
        own, shared = ((part @ part.T).toarray() for part in self._parts)
        return own - shared


class WishartBelief(IndependentBelief):
    """About one variable, whose matrices, or with `inverse` their inverses, have mean df · rate⁻¹.

    A moment that an inverse Wishart does not have is infinite.
    """

    kind = "wishart"

    def __init__(self, layout: Layout, df: Array, rate: Array, inverse: bool) -> None:
        self.layout, self.df, self.rate, self.inverse = layout, df, rate, inverse
        self._size = rate.shape[1]
        self._scale = rate if inverse else np.linalg.inv(rate)
        with np.errstate(divide="ignore", invalid="ignore"):
            multiple = 1 / np.maximum(df - self._size - 1, 0) if inverse else df
            self.mean = np.where(self._scale, multiple[:, None, None] * self._scale, 0).ravel()

    @cached_property
    def covariance(self) -> Any:  # type: ignore[override]
        s, d, count = self._scale, self._size, len(self.df)
        require_memory(
            40.0 * count * d**4, f"the covariance of '{self.names[0]}'", "use post.sample"
        )
        crossed = np.einsum("nik,njl->nijkl", s, s) + np.einsum("nil,njk->nijkl", s, s)
        df = self.df.reshape(-1, 1, 1, 1, 1)
        blocks = df * crossed
        if self.inverse:
            free = df - d
            blocks = 2 * np.einsum("nij,nkl->nijkl", s, s) + (free - 1) * crossed
            with np.errstate(divide="ignore", invalid="ignore"):
                blocks = np.where(free > 3, blocks / (free * (free - 1) ** 2 * (free - 3)), np.inf)
        places = np.arange(count + 1)
        return sp.bsr_array((blocks.reshape(count, d * d, d * d), places[:-1], places)).tocsr()

    def marginal(self, view: View) -> Marginal:
        return _WithDraws(self, view)

    def _by_entry(self, entries: Array, x: Array, exact: str, drawn: str) -> Array:
        from scipy import stats

        matrix, row, column = np.unravel_index(entries, self.rate.shape)
        on, result = row == column, np.empty(len(entries))
        df, scale = self.df[matrix[on]], variances(self._scale)[matrix[on], row[on]]
        if self.inverse:
            diagonal = stats.invgamma((df - self._size + 1) / 2, scale=scale / 2)
        else:
            diagonal = stats.gamma(df / 2, scale=2 * scale)
        result[on] = getattr(diagonal, exact)(x[on])
        for k in np.unique(matrix[~on]):
            draws = self._draws(_DRAWS, np.random.default_rng(0), slice(k, k + 1)).reshape(
                _DRAWS, -1
            )
            for entry in np.unique(entries[~on & (matrix == k)]):
                own = SampleMarginal(
                    draws[None, :, entry % self._size**2], np.array(1 / _DRAWS), ()
                )
                result[entries == entry] = getattr(own, drawn)(x[entries == entry])
        return result

    def pdf(self, entries: Array, x: Array) -> Array:
        return self._by_entry(entries, x, "pdf", "pdf")

    def quantile(self, entries: Array, q: Array) -> Array:
        return self._by_entry(entries, q, "ppf", "quantile")

    def _draws(self, n: int, rng: np.random.Generator, which: slice) -> Array:
        """By Bartlett's decomposition."""
        df, d = self.df[which], self._size
        squares = 2 * special.gammaincinv(
            (df[:, None] - np.arange(d)) / 2, rng.random((n, len(df), d))
        )
        root = np.tril(rng.standard_normal((n, len(df), d, d)), -1) + np.sqrt(squares)[
            ..., None
        ] * np.eye(d)
        root = np.linalg.cholesky(np.linalg.inv(self.rate[which])) @ root
        root = np.linalg.inv(root).mT if self.inverse else root
        return root @ root.mT

    def sample(self, n: int, rng: np.random.Generator) -> dict[str, Array]:
        return self.layout.split(self._draws(n, rng, slice(None)).reshape(n, -1))

    def to_arrays(self) -> dict[str, Any]:
        return {"names": self.names, "df": self.df, "rate": self.rate, "inverse": self.inverse}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], graph: FactorGraph) -> Self:
        layout = Layout(graph[name] for name in arrays["names"])
        return cls(layout, arrays["df"], arrays["rate"], arrays["inverse"])
