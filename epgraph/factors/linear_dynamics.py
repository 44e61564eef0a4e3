"""Linear-Gaussian transitions between the rows of a variable."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import LOG_2PI, Array, Matrix, as_float, as_matrix, dense, namespace
from epgraph.errors import ModelError
from epgraph.factors.likelihood import require_views
from epgraph.factors.noise import GaussianTerm, Noise
from epgraph.graph import Factor, SparseVariable, View


class LinearDynamics(Factor):
    """x[t+1] = A x[t] + B inputs[t] + noise, for `x` of shape (T, n).

    `A` and the noise are each a number, a diagonal or a matrix, dense or sparse; `noise_cov` may
    be singular. `inputs` has T − 1 rows, or T with the last unused; without `B` it is added as it
    is. `A`, `B` and `noise_precision` may be variables. The prior on `x[0]` is a factor of its own.
    """

    def __init__(
        self,
        x: View,
        A: Any,
        noise_cov: Any = None,
        *,
        noise_precision: Any = None,
        inputs: Any = None,
        B: Any = None,
    ) -> None:
        require_views(self, (x,))
        dim = int(np.prod(x.shape[1:]))
        if isinstance(A, View) and not isinstance(A, SparseVariable) and A.shape in ((), (dim,)):
            A = A * np.eye(dim)
        parameters = {"A": A, "B": B, "noise_precision": noise_precision}
        self.unknown = {name: v for name, v in parameters.items() if isinstance(v, View)}
        """The parameters that are variables, by name, in the order of `views[1:]`."""
        self.views = (x, *self.unknown.values())
        if x.ndim not in (1, 2):
            raise ModelError(f"{self.label}: x must have shape (T, n), not {x.shape}")
        if (noise_cov is None) == (noise_precision is None):
            raise ModelError(f"{self.label} takes exactly one of noise_cov= and noise_precision=")
        if isinstance(noise_cov, View):
            raise ModelError(f"{self.label}: for unknown noise, give noise_precision=")
        self.x = x.reshape(len(x), -1)
        self.steps, self.dim = self.x.shape
        self.A: Any = self._transition(A)
        """An n by n matrix, dense or CSR, or a variable."""
        self.inputs, self.B = self._inputs(inputs, B)
        self.noise: Any = None
        """The `Noise`, or None if its precision is a variable."""
        if isinstance(noise_precision, View):
            self._check_unknown_precision(noise_precision)
        else:
            what = f"{self.label}: noise_{'precision' if noise_cov is None else 'cov'}"
            self.noise = Noise(what, self.dim, cov=noise_cov, precision=noise_precision)

    def _sized(self, value: Any, name: str, shape: tuple[int, int]) -> Any:
        found = value.pattern.shape if isinstance(value, SparseVariable) else value.shape
        if found != shape:
            raise ModelError(f"{self.label}: {name} has shape {found}, but must be {shape}")
        return value

    def _transition(self, A: Any) -> Any:
        if not isinstance(A, View):
            A = as_matrix(A, f"{self.label}: A")
            if A.shape in ((), (self.dim,)):
                A = sp.diags_array(np.broadcast_to(A, self.dim), format="csr")
        return self._sized(A, "A", (self.dim, self.dim))

    def _inputs(self, inputs: Any, B: Any) -> tuple[Array | None, Any]:
        if inputs is None:
            if B is not None:
                raise ModelError(f"{self.label}: B needs inputs=")
            return None, None
        inputs = as_float(inputs, f"{self.label}: inputs")
        if inputs.ndim not in (1, 2) or len(inputs) not in (self.steps - 1, self.steps):
            raise ModelError(
                f"{self.label}: inputs has shape {inputs.shape}, but must have a row for each "
                f"of the {self.steps - 1} transitions"
            )
        inputs = (inputs[:, None] if inputs.ndim == 1 else inputs)[: self.steps - 1]
        if B is None:
            return self._sized(inputs, "inputs, without B,", (self.steps - 1, self.dim)), None
        if not isinstance(B, View):
            B = as_matrix(B, f"{self.label}: B")
        if B.ndim < 2 and not isinstance(B, SparseVariable) and 1 in (self.dim, inputs.shape[1]):
            B = B.reshape(-1, 1) if inputs.shape[1] == 1 else B.reshape(1, -1)
        return inputs, self._sized(B, "B", (self.dim, inputs.shape[1]))

    def _check_unknown_precision(self, precision: View) -> None:
        positive = all(variable.domain == "positive" for variable in precision.variables)
        if not positive or precision.shape not in ((), (1,), (self.dim,)):
            raise ModelError(
                f"{self.label}: an unknown noise_precision must be a variable with "
                f"domain='positive', and shape () or ({self.dim},)"
            )

    @property
    def drive(self) -> Array:
        """B inputs[t] for each transition, shaped (T − 1, n), when B is known."""
        if self.inputs is None:
            return np.broadcast_to(0.0, (self.steps - 1, self.dim))
        return self.inputs if self.B is None else self.inputs @ self.B.T

    def gaussian(self) -> GaussianTerm | None:
        if self.unknown:
            return None
        return GaussianTerm(self, self.x[1:] - self.x[:-1] @ self.A.T - self.drive, self.noise)

    def log_density(self, x: Any, *parameters: Any) -> Any:  # type: ignore[override]
        xp, _ = namespace(x, *parameters)
        value = dict(zip(self.unknown, parameters, strict=True))
        x = x.reshape(self.steps, self.dim)
        residual = x[1:] - _rows_times(xp, x[:-1], self.A, value.get("A"))
        if "B" in value:
            residual -= _rows_times(xp, self.inputs, self.B, value["B"])
        else:
            residual -= self.drive
        if self.noise is not None:
            return self.noise.log_density(residual)
        precision = value["noise_precision"]
        return 0.5 * (xp.log(precision) - LOG_2PI - precision * residual**2).sum(axis=1)


def _rows_times(xp: Any, rows: Any, matrix: Matrix, value: Any) -> Any:
    """`rows @ matrix.T`, where `value` holds the entries of a matrix that is a variable."""
    if isinstance(matrix, SparseVariable):
        entries = matrix.pattern.tocoo()
    elif isinstance(matrix, View):
        return rows @ value.reshape(matrix.shape).T
    elif sp.issparse(matrix) and matrix.shape[0] > 16:
        entries = matrix.tocoo()
        value = entries.data
    else:
        return rows @ dense(matrix).T
    if xp is np:
        return rows @ sp.coo_array((value, (entries.row, entries.col)), entries.shape).T
    products = value * xp.asarray(rows)[:, entries.col]
    return xp.zeros((len(rows), entries.shape[0])).at[:, entries.row].add(products)
