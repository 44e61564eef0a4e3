"""The Wishart density on a precision matrix, and the inverse Wishart on a covariance."""

from typing import Any, ClassVar

import numpy as np

from epgraph import families
from epgraph.arrays import namespace, require
from epgraph.errors import DataError, ModelError
from epgraph.factors.row_densities import OnRows, RowDensity, by_member, operand
from epgraph.families import Parameters
from epgraph.families.wishart import log_determinants
from epgraph.graph import Unknown, View
from epgraph.graph.choice import as_rows
from epgraph.graph.unknown import variables_in


class WishartRows(RowDensity):
    axes = 2
    inverse: ClassVar[bool] = False

    def formula(self, x: Any, *parameters: Any) -> Any:
        (df, scale), (xp, special), d = parameters, namespace(x, *parameters), x.shape[-1]
        own, its = (xp.linalg.slogdet(matrix)[1] for matrix in (x, scale))
        ratio = _solved(x, scale) if self.inverse else _solved(scale, x)
        gammas = special.gammaln((df[..., None] - np.arange(d)) / 2).sum(axis=-1)
        constant = gammas + d * (d - 1) / 4 * np.log(np.pi) + df * d / 2 * np.log(2)
        logs = (df * (its - own) if self.inverse else df * (own - its)) - (d + 1) * own
        logs = 0.5 * (logs - xp.trace(ratio, axis1=-2, axis2=-1)) - constant
        return xp.where(df > d - 1, logs, xp.nan)

    def check(self) -> None:
        (df, scale), d = self.parameters, self.x.shape[-1]
        if not isinstance(df, Unknown):
            require(df > d - 1, df.squeeze(), f"{self.what}: df must be above {d - 1}")
        if not isinstance(scale, Unknown):
            require_definite(scale, f"{self.what}: scale")

    def member(self) -> tuple[families.Wishart, Parameters]:
        (df, scale), family = self.parameters, families.Wishart(self.x.shape[-1], self.inverse)
        return family, family.natural(df, scale if self.inverse else np.linalg.inv(scale))


class InverseWishartRows(WishartRows):
    inverse = True


def _solved(matrices: Any, others: Any) -> Any:
    xp = namespace(matrices, others)[0]
    if xp is np:  # one singular matrix must not fail them all
        singular = ~np.isfinite(np.linalg.slogdet(matrices)[1])
        matrices = np.where(singular[..., None, None], np.nan, matrices)
    return xp.linalg.inv(matrices) @ others


def require_definite(matrices: Any, what: str) -> None:
    """Raise `DataError` unless each of a stack is symmetric and positive definite."""
    gaps = np.abs(matrices - matrices.mT).max(axis=(1, 2))
    sound = (gaps <= 1e-7 * np.abs(matrices).max(axis=(1, 2))) & np.isfinite(
        log_determinants(matrices)
    )
    if not sound.all():
        which = f", but matrix {sound.argmin()} is not" * bool(sound.any())
        raise DataError(f"{what} must be symmetric and positive definite{which}")


def whole_matrices(item: Any) -> bool:
    """Whether these are matrices of a variable of domain "covariance"."""
    table = as_rows(item, 2).table if item.ndim > 1 else None
    picked = table.as_selection() if isinstance(table, View) else None
    if not picked or picked[0].domain != "covariance" or picked[0].shape[-2:] != item.shape[-2:]:
        return False
    length = item.shape[-1] ** 2
    return bool((picked[1].reshape(-1, length) % length == np.arange(length)).all())


class _OnMatrices(OnRows):
    _rows: ClassVar[type[WishartRows]]

    def _build(self, x: Any, df: Any, scale: Any) -> None:
        name = type(self).__name__
        x, df = operand(x, f"{name}: the matrix"), operand(df, f"{name}: df")
        scale = operand(scale, f"{name}: scale")
        self.views = variables_in([x, df, scale])
        if (
            x.ndim < 2
            or x.shape[-1] != x.shape[-2]
            or (isinstance(x, View) and not whole_matrices(x))
        ):
            raise ModelError(
                f"{self.label} is on whole matrices of a variable: declare it with "
                "domain='covariance'"
            )
        square = x.shape[-2:]
        if scale.shape in ((), square[:1]):
            scale = scale * np.eye(square[0])
        shape, (x, *parameters) = by_member(
            self.label, matrix=(x, square), df=(df, ()), scale=(scale, square)
        )
        if not isinstance(x, Unknown):
            require_definite(x, f"{self.label}: an observed matrix")
        members = self._rows(x, tuple(parameters), np.arange(len(x)), self.label)
        members.check()
        self._attach(members, shape)


class Wishart(_OnMatrices):
    """The Wishart density, for each matrix of a variable of domain "covariance".

    The mean is df · scale, as in SciPy. `scale` may be a number or a diagonal. It is the conjugate
    prior of `precision=` in `MultivariateNormal`.
    """

    _rows = WishartRows

    def __init__(self, precision: Any, df: Any, scale: Any) -> None:
        self._build(precision, df, scale)


class InverseWishart(_OnMatrices):
    """The density of a matrix whose inverse is Wishart(df, scale⁻¹): the conjugate prior of `cov`.

    The mean, in d dimensions, is scale / (df − d − 1), as in SciPy.
    """

    _rows = InverseWishartRows

    def __init__(self, cov: Any, df: Any, scale: Any) -> None:
        self._build(cov, df, scale)
