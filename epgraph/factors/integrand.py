"""What numerical methods need of a factor: a batch of like members, evaluated at many points."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

from epgraph.arrays import Array, Index
from epgraph.graph import Factor


class Integrand(Factor):
    """After `merged`, each view and each datum has a first axis over the members."""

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
