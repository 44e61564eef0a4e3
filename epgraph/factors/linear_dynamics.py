"""Linear-Gaussian transitions between the rows of a variable."""

from typing import Any

import numpy as np

from epgraph.arrays import Matrix, as_float, as_matrix
from epgraph.errors import ModelError
from epgraph.factors.likelihood import require_views
from epgraph.factors.noise import Noise
from epgraph.factors.transition import Transition, as_rows, require_shape, scalar_of
from epgraph.factors.unknown_noise import traced_log_density, value_of
from epgraph.graph import Factor, SparseVariable, View
from epgraph.graph.deferred import Call
from epgraph.graph.unknown import Assignment


class LinearDynamics(Factor):
    """x[t+1] = A x[t] + B inputs[t] + noise, for `x` of shape (T, n).

    `A` and the noise are each a number, a diagonal or a matrix, dense or sparse; `noise_cov` may
    be singular. `inputs` has T − 1 rows, or T with the last unused; without `B` it is added as it
    is. Any of them may be unknown. The prior on `x[0]` is a factor of its own.

    `times` gives each row's time, for steps of unequal length. `A` is then one positive number,
    and it and the noise are for one unit of time, as if the field were seen only now and then.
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
        times: Any = None,
    ) -> None:
        require_views(self, (x,))
        for unknown in (v for v in (A, B, noise_precision) if isinstance(v, View)):
            if times is not None:
                unknown._refuse()
        dim = int(np.prod(x.shape[1:]))
        if isinstance(A, View) and not isinstance(A, SparseVariable) and A.shape in ((), (dim,)):
            A = A * np.eye(dim)
        self.views = (x, *(v for v in (A, B, noise_precision) if isinstance(v, View)))
        self.x = as_rows(self, x)
        self.steps, self.dim = self.x.shape
        noise = self._noise(noise_cov, noise_precision)
        self._transition = Transition(
            self, self.x, noise, A=A, gaps=self._gaps(times), **self._forcing(inputs, B)
        )
        self.A: Matrix = self._transition.A
        """An n by n matrix, dense or CSR, or a variable."""
        self.noise = None if isinstance(noise, View) else noise
        if times is not None and not (scalar_of(self.A) or 0.0) > 0:
            raise ModelError(f"{self.label}: with times=, A must be one positive number")

    def _gaps(self, times: Any) -> Any:
        if times is None:
            return None
        times = as_float(times, f"{self.label}: times")
        if times.shape != (self.steps,):
            raise ModelError(
                f"{self.label}: times has shape {times.shape}, but x has {self.steps} rows"
            )
        for row in np.flatnonzero(np.diff(times) <= 0)[:1]:
            raise ModelError(
                f"{self.label}: times must increase, but row {row + 1} is {times[row + 1]:g}, "
                f"after {times[row]:g}"
            )
        return np.diff(times)

    def _noise(self, cov: Any, precision: Any) -> Noise | View:
        if (cov is None) == (precision is None):
            raise ModelError(f"{self.label} takes exactly one of noise_cov= and noise_precision=")
        if isinstance(cov, View):
            cov._refuse()
        if not isinstance(precision, View):
            what = f"{self.label}: noise_{'precision' if cov is None else 'cov'}"
            return Noise(what, self.dim, cov=cov, precision=precision)
        positive = all(variable.domain == "positive" for variable in precision.variables)
        if precision.shape not in ((), (1,), (self.dim,), (self.dim, self.dim)):
            raise ModelError(
                f"{self.label}: noise_precision has shape {precision.shape}, but must be a number, "
                f"a diagonal or a matrix on {self.dim} states"
            )
        if not positive or precision.ndim == 2:
            precision._refuse()
        return precision

    def _forcing(self, inputs: Any, B: Any) -> dict[str, Any]:
        """B inputs[t], as the arguments of a `Transition`."""
        if inputs is None:
            if B is not None:
                raise ModelError(f"{self.label}: B needs inputs=")
            return {}
        inputs, count = as_float(inputs, f"{self.label}: inputs"), self.steps - 1
        if inputs.ndim not in (1, 2) or len(inputs) not in (count, self.steps):
            raise ModelError(
                f"{self.label}: inputs has shape {inputs.shape}, but must have a row for each "
                f"of the {count} transitions"
            )
        inputs = (inputs[:, None] if inputs.ndim == 1 else inputs)[:count]
        if B is None:
            return {"drive": require_shape(self, inputs, "inputs, without B,", (count, self.dim))}
        if not isinstance(B, View):
            B = as_matrix(B, f"{self.label}: B")
        if B.ndim < 2 and not isinstance(B, SparseVariable) and 1 in (self.dim, inputs.shape[1]):
            B = B.reshape(-1, 1) if inputs.shape[1] == 1 else B.reshape(1, -1)
        require_shape(self, B, "B", (self.dim, inputs.shape[1]))
        return {"B": B, "inputs": inputs} if isinstance(B, View) else {"drive": inputs @ B.T}

    @classmethod
    def _traced_log_density(cls, call: Call, values: Assignment) -> Any:
        if (
            cls is not LinearDynamics
            or call.arguments.get("times") is not None
            or any(isinstance(a, SparseVariable) for a in call.arguments.values())
        ):
            return None
        x, A = value_of(call, "x", values), value_of(call, "A", values)
        x = x.reshape(len(x), -1)
        residual = x[1:] - (x[:-1] @ A.T if A.ndim == 2 else x[:-1] * A)
        if call.arguments.get("inputs") is not None:
            drive = value_of(call, "inputs", values)[: len(residual)].reshape(len(residual), -1)
            if call.arguments.get("B") is not None:
                drive = drive @ value_of(call, "B", values).reshape(x.shape[1], -1).T
            residual -= drive
        return traced_log_density(residual, call, values, "noise_cov", "noise_precision")

    def as_transition(self) -> Transition:
        return self._transition

    def log_density(self, *values: Any) -> Any:
        return self._transition.log_density(*values)
