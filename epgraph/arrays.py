"""Users' arrays, checked and made float64; and maths that serves NumPy and JAX alike."""

from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
import numpy.typing as npt
import scipy.sparse as sp

from epgraph.errors import DataError, ModelError, NeedsValue

if TYPE_CHECKING:
    import jax

Array: TypeAlias = npt.NDArray[Any]
Matrix: TypeAlias = Any
"""A two-dimensional NumPy array or a SciPy CSR array."""
Values: TypeAlias = Union[Array, "jax.Array"]
"""An array of NumPy's or of JAX's, as a log density takes and gives."""
Index: TypeAlias = slice | Array

LOG_2PI = float(np.log(2 * np.pi))


def as_float(value: Any, what: str, *, nan: bool = False, inf: bool = False) -> Array:
    """A float64 copy of `value`. Masked entries and pandas' NA become NaN."""
    try:
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(float), np.nan)
        elif type(value).__module__.startswith("pandas") and hasattr(value, "to_numpy"):
            value = value.astype(float).to_numpy()
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        array = np.array(value, dtype=np.float64, order="C")
    except NeedsValue:
        raise
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must be an array of real numbers ({error})") from None
    if not np.isfinite(array).all():
        require(inf | ~np.isinf(array), array, f"{what} must be finite")
        require(nan | ~np.isnan(array), array, f"{what} must not be NaN")
    return array


def as_matrix(value: Any, what: str) -> Matrix:
    """A finite float64 copy of `value`: CSR if it was sparse, else a NumPy array."""
    if not sp.issparse(value):
        return as_float(value, what)
    matrix = sp.csr_array(value, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all():
        entry = int(np.argmin(np.isfinite(matrix.data)))
        row = np.searchsorted(matrix.indptr, entry, side="right") - 1
        raise DataError(f"{what} must be finite, but row {row} holds {matrix.data[entry]}")
    return matrix


def require(holds: Any, values: Array, rule: str) -> None:
    """Raise `DataError` with `rule` and the first entry of `values` that breaks it."""
    if np.all(holds):
        return
    holds, values = np.broadcast_arrays(holds, values)
    first = np.unravel_index(np.argmin(holds), holds.shape)
    where = f"entry {', '.join(map(str, first))}" if first else "it"
    others = np.count_nonzero(~holds) - 1
    more = f" (and {others} more)" if others else ""
    raise DataError(f"{rule}, but {where} is {values[first]:g}{more}")


def require_count(value: Any, what: str, least: int = 1) -> int:
    """`value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ModelError(f"{what} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def dense(matrix: Matrix) -> Array:
    """`matrix` as a NumPy array."""
    return matrix.toarray() if sp.issparse(matrix) else matrix


def kernel_argument(values: Any, shape: tuple[int, ...]) -> Array:
    """Contiguous, writable float64: all such have one numba type, so a kernel compiles once."""
    values = values if np.shape(values) == shape else np.broadcast_to(values, shape)
    return np.require(values, float, ["C", "W"])


def variances(covs: Array) -> Array:
    """The diagonal of each matrix in a stack."""
    return np.einsum("...ii->...i", covs)


def namespace(*arrays: Any) -> tuple[ModuleType, ModuleType]:
    """(`numpy`, `scipy.special`), or JAX's versions of them if any array is JAX's."""
    if all(isinstance(array, np.ndarray | np.generic | float | int) for array in arrays):
        import scipy.special

        return np, scipy.special
    import jax.numpy
    import jax.scipy.special

    return jax.numpy, jax.scipy.special
