"""Correlated Gaussian factors, given by a covariance or by a sparse precision."""

from collections.abc import Collection
from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, Values, as_float, dense, require_count
from epgraph.errors import ModelError
from epgraph.factors.gaussian_rows import gaussian_rows, observed_rows, suits_rows
from epgraph.factors.likelihood import require_views
from epgraph.factors.members import Members
from epgraph.factors.noise import GaussianTerm, Noise
from epgraph.factors.normal import Normal
from epgraph.factors.unknown_noise import as_multiple, traced_log_density, value_of
from epgraph.graph import Expression, Factor, View
from epgraph.graph.deferred import Call
from epgraph.graph.unknown import Assignment, Unknown, unknowns_in, variables_in


class _Correlated(Factor):
    """A Gaussian on a whole view, or on each of its rows if the matrix fits the last axis."""

    mean: Array
    noise: Noise
    _is_defined_by_views, _locations = True, ("mean",)

    def _attach(self, view: View, mean: Any, matrix: Any) -> int:
        """Keep the view and mean, and return the size of the noise."""
        require_views(self, (view,))
        self.views = (view,)
        if isinstance(mean, View):
            self.views, mean = (view - mean,), 0.0
        view = self.views[0]
        self.mean = as_float(mean, f"{self.label}: mean", nan=True)
        if self.mean.shape == (view.size,):
            self.mean = self.mean.reshape(view.shape)
        try:
            if view.ndim == 1 and self.mean.shape[1:] == view.shape:
                view = view.broadcast_to(self.mean.shape)  # a row for each observation
                self.views = (view,)
            self.mean = np.broadcast_to(self.mean, view.shape)
        except ValueError:
            raise ModelError(
                f"{self.label}: the mean has shape {self.mean.shape}, and the view {view.shape}"
            ) from None
        by_row = view.ndim > 1 and np.shape(matrix)[:1] == view.shape[-1:]
        return view.shape[-1] if by_row else view.size

    @classmethod
    def _traced_log_density(cls, call: Call, values: Assignment) -> Any:
        mean = call.arguments.get("mean", 0.0)
        if cls not in (MultivariateNormal, GMRF) or (
            not unknowns_in(mean) and np.isnan(mean).any()
        ):
            return None
        x, mean = value_of(call, "view", values), value_of(call, "mean", values, 0.0)
        residual = x - (mean.reshape(x.shape) if mean.size == x.size else mean)
        matrix: Any = call.arguments.get(
            "precision" if call.arguments.get("cov") is None else "cov"
        )
        shape = matrix.shape if isinstance(matrix, Unknown) else np.shape(matrix)
        size = residual.shape[-1] if shape[:1] == residual.shape[-1:] != () else residual.size
        rank = call.arguments.get("rank")
        return traced_log_density(
            residual.reshape(-1, size), call, values, "cov", "precision", rank
        )

    @classmethod
    def _precision_scale(cls, call: Call, parameters: Collection[str]) -> Unknown | None:
        others = dict(call.arguments)
        precision = others.pop("precision", None)
        moved = any(v.name in parameters for v in variables_in([*others.values()]))
        if cls is not GMRF or moved or not isinstance(precision, Expression):
            return None
        return (precision.as_multiple() or (None,))[0]

    def _adopt(self, call: Call, values: Assignment) -> None:
        if multiple := as_multiple(call, "precision", values, call.arguments.get("rank")):
            scale, unit = multiple  # so that the determinant needs no factorisation
            self.noise.log_constant = unit.log_constant + unit.rank / 2 * np.log(scale)

    def gaussian(self) -> GaussianTerm:
        residual = (self.views[0] - self.mean).reshape(-1, self.noise.size)
        return GaussianTerm(self, residual, self.noise)

    def log_density(self, x: Values) -> Values:
        return self.noise.log_density((x - self.mean).reshape(-1, self.noise.size))


class MultivariateNormal(_Correlated):
    """N(view; mean, cov). `cov` may be singular, which confines the view to a subspace.

    Give `cov` or `precision`. `mean` may be a view. Entries where it is NaN are not observed. If
    the matrix fits the last axis of a view or a mean with several rows, each row is an independent
    draw, and may have a matrix of its own, as in `precision=Lambda[z]`.
    """

    @classmethod
    def _made(cls, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Factor:
        given = dict(zip(("view", "mean", "cov"), args, strict=False)) | kwargs
        matrices = [given[name] for name in ("cov", "precision") if given.get(name) is not None]
        if not (cls is MultivariateNormal and len(matrices) == 1 and {"view", "mean"} <= {*given}):
            return super()._made(args, kwargs)
        view, mean, matrix = given["view"], given["mean"], matrices[0]
        is_precision, factor = given.get("cov") is None, None
        if suits_rows(view, mean, matrix):
            factor = gaussian_rows(cls, view, mean, matrix, is_precision)
        elif any(variable.is_discrete for variable in variables_in([view, mean, matrix])):
            matrix = matrix if isinstance(matrix, Unknown) else np.asarray(matrix, float)
            return Normal(view, mean, precision=matrix if is_precision else 1 / matrix)
        made = factor or super()._made(args, kwargs)
        made._observations = observed_rows(cls, view, mean, matrix, is_precision)
        return made

    def __init__(self, view: View, mean: Any, cov: Any = None, *, precision: Any = None) -> None:
        if (cov is None) == (precision is None):
            raise ModelError("MultivariateNormal takes exactly one of cov and precision=")
        name, matrix = ("cov", cov) if precision is None else ("precision", precision)
        if isinstance(matrix, Unknown):
            matrix._refuse()
        if np.ndim(matrix) > 2:
            self._take_one_for_each_row(view, mean, matrix, name)
            return
        size = self._attach(view, mean, matrix)
        self.noise = Noise(f"{self.label}: {name}", size, **{name: matrix})
        if precision is not None and np.isnan(self.mean).any():
            self.noise = Noise(self.noise.what, size, cov=self.noise.root @ self.noise.root.T)
        observed = ~np.isnan(self.mean).reshape(-1, size)
        if not observed.all():
            self._keep(observed)

    def _take_one_for_each_row(self, view: View, mean: Any, matrices: Any, name: str) -> None:
        require_views(self, (view,))
        factor = gaussian_rows(type(self), view, mean, matrices, name == "precision")
        rows: Any = factor and factor.as_members()
        whiteners = rows.whiteners(rows.matrix.table)[rows.matrix.base]
        places = np.arange(len(whiteners) + 1)
        precision = sp.bsr_array((whiteners.mT @ whiteners, places[:-1], places)).tocsr()
        self.views, self.mean = (rows.centre.table[rows.centre.base].ravel(),), rows.y.ravel()
        self.noise = Noise(f"{self.label}: {name}", rows.y.size, precision=precision)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its independent draws."""
        return self.views[0].shape[:-1] if self.count > 1 else ()

    def as_members(self) -> Members | None:
        noise = self.noise
        if noise.is_singular or not self.count or sp.issparse(noise.given):
            return None
        rows = self.views[0].reshape(-1, noise.size), self.mean.reshape(-1, noise.size)
        factor = gaussian_rows(type(self), *rows, noise.sparse_precision(), True)
        return factor.as_members() if factor else None

    def _keep(self, observed: Array) -> None:
        """A Gaussian's marginal is the block of its covariance."""
        rows = observed.any(axis=1)
        columns = observed.any(axis=0)
        if not observed[rows][:, columns].all():
            self._keep_ragged(observed)
            return
        kept = np.flatnonzero(observed).reshape(rows.sum(), columns.sum())
        self.views, self.mean = (self.views[0].ravel()[kept],), self.mean.reshape(-1)[kept]
        if kept.size:
            cov = self.noise.given[np.ix_(*[columns] * self.noise.given.ndim)]
            self.noise = Noise(self.noise.what, kept.shape[1], cov=cov)

    def _keep_ragged(self, observed: Array) -> None:
        """Rows with gaps in different places: each entry, given those before it in its row."""
        cov = dense(self.noise.given)
        cov = cov if cov.ndim == 2 else np.diag(cov)
        places = np.arange(observed.size).reshape(observed.shape)
        patterns, which = np.unique(observed, axis=0, return_inverse=True)
        kept, blocks, variances = [], [], []
        for k in np.flatnonzero(patterns.any(axis=1)):
            columns, rows = patterns[k], places[which.reshape(-1) == k]
            try:
                root = np.linalg.cholesky(cov[np.ix_(columns, columns)])
            except np.linalg.LinAlgError:
                raise ModelError(
                    f"{self.label}: cov is singular, and the rows have NaN in different places; "
                    "add a factor for each row"
                ) from None
            innovations = np.tril(np.linalg.inv(root / root.diagonal()))
            kept.append(rows[:, columns].reshape(-1))
            blocks.append(sp.kron(sp.eye_array(len(rows)), sp.csr_array(innovations), "csr"))
            variances.append(np.tile(root.diagonal() ** 2, len(rows)))
        entries, operator = np.concatenate(kept), sp.block_diag(blocks, format="csr")
        self.views = (operator @ self.views[0].ravel()[entries],)
        self.mean = operator @ self.mean.reshape(-1)[entries]
        self.noise = Noise(self.noise.what, len(entries), cov=np.concatenate(variances))

    @property
    def count(self) -> int:
        return self.views[0].size // self.noise.size


class GMRF(_Correlated):
    """A Gaussian Markov random field: N(view; mean, precision⁻¹), with a sparse precision.

    An intrinsic field states its `rank`. Its density is then flat along the null space, and
    normalised on the rest (Rue and Held, 2005, chapter 3). `mean` may be a view.
    """

    def __init__(
        self, view: View, precision: Any, mean: Any = 0.0, *, rank: int | None = None
    ) -> None:
        size = self._attach(view, mean, precision)
        as_float(self.mean, f"{self.label}: mean")
        if rank is not None and require_count(rank, f"{self.label}: rank") > size:
            raise ModelError(f"{self.label}: rank {rank} is more than the size, {size}")
        if not sp.issparse(precision) and np.ndim(precision) == 2:
            precision = sp.csr_array(as_float(precision, f"{self.label}: precision"))
        self.noise = Noise(f"{self.label}: precision", size, precision=precision, rank=rank)
