"""What numerical methods need of a factor: a batch of like members, evaluated at many points."""

from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from epgraph.arrays import Array, Index
from epgraph.graph import Factor

if TYPE_CHECKING:
    from epgraph.compiling.traced_function import TracedFunction


class Traces(dict[tuple[np.dtype, ...], "TracedFunction"]):
    """A batch's log density by the types of its values. A pickled copy traces afresh."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Traces, ()


class Integrand(Factor):
    """After `merged`, each view and each datum has a first axis over the members."""

    _traces: Traces | None = None
    """Only a batch has these. It is made for one solve, so none outlives what it has read."""
    source: Array
    """The position in the graph of the factor that each member came from."""

    @property
    @abstractmethod
    def member_shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shape of one member's part of each view."""

    @property
    @abstractmethod
    def member_data(self) -> tuple[Array, ...]:
        """The data, in the order that `scalar_log_density` takes them."""

    @abstractmethod
    def take(self, index: Index) -> Self:
        """Some members."""

    @abstractmethod
    def describe(self, member: int) -> str:
        """The name of one member, as the user added it."""

    @abstractmethod
    def scalar_log_density(self) -> Callable[..., Any]:
        """`log_density` as a pure function of one member's values and then its data."""

    @abstractmethod
    def evaluate(self, *values: Array) -> Array:
        """The log factor at NumPy `values`, each shaped (points, members, *its member's shape)."""

    def traced_log_density(self, *types: np.dtype) -> "TracedFunction":
        """`scalar_log_density`, traced once for a batch and its parts. Values default to floats."""
        traces = Traces() if self._traces is None else self._traces
        types = types or (np.dtype(float),) * len(self.member_shapes)
        if types not in traces:
            from epgraph.compiling.traced_function import trace

            data = (np.zeros(datum.shape[1:], datum.dtype) for datum in self.member_data)
            values = map(np.zeros, self.member_shapes, types)
            what = f"{self.label}: log_density"
            traces[types] = trace(self.scalar_log_density(), *values, *data, what=what)
        return traces[types]

    def _compiled_rows(self, *columns: Array) -> Array:
        """The log density of each row of the values, and then the data."""
        import jax

        from epgraph.compiling.batching import map_rows
        from epgraph.compiling.traced_function import compiled

        types = (column.dtype for column in columns[: len(self.member_shapes)])
        return map_rows(compiled(jax.vmap, self.traced_log_density(*types)), *columns)
