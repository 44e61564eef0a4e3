"""Exponential families: the form that every message takes.

A member has natural parameters, which add when densities multiply, and mean parameters, the
expectations that EP matches. Everything here works on a batch of members at once.
"""

from abc import ABC, abstractmethod
from typing import Any, Generic, Self, TypeVar

import numpy as np

from epgraph.arrays import Array, Index


class Parameters:
    """A batch of parameter vectors, held as arrays whose first axis runs over the batch.

    They add, subtract, and scale by a number or by one number for each member.
    """

    __array_ufunc__ = None

    def __init__(self, *parts: Array) -> None:
        self.parts = parts

    def __len__(self) -> int:
        return len(self.parts[0])

    def __repr__(self) -> str:
        return f"{type(self).__name__}{self.parts!r}"

    def __add__(self, other: Self) -> Self:
        return type(self)(*(a + b for a, b in zip(self.parts, other.parts, strict=True)))

    def __sub__(self, other: Self) -> Self:
        return type(self)(*(a - b for a, b in zip(self.parts, other.parts, strict=True)))

    def __mul__(self, scale: float | Array) -> Self:
        return type(self)(*(per_member(scale, part) * part for part in self.parts))

    def __rmul__(self, scale: float | Array) -> Self:
        return self * scale

    def __truediv__(self, scale: float | Array) -> Self:
        return self * (1 / scale)

    def __neg__(self) -> Self:
        return self * -1.0

    def __getitem__(self, index: Index) -> Self:
        return type(self)(*(part[index] for part in self.parts))

    def __setitem__(self, index: Index, other: Self) -> None:
        for part, new in zip(self.parts, other.parts, strict=True):
            part[index] = new

    def copy(self) -> Self:
        """A copy that shares no memory."""
        return type(self)(*(np.array(part) for part in self.parts))

    def frozen(self) -> Self:
        """A copy that will only be read."""
        return type(self)(*(part if not any(part.strides) else part.copy() for part in self.parts))

    def where(self, keep: Array, other: Self) -> Self:
        """These parameters for the members in `keep`, and `other`'s for the rest."""
        pairs = zip(self.parts, other.parts, strict=True)
        return type(self)(*(np.where(per_member(keep, a), a, b) for a, b in pairs))

    def is_finite(self) -> Array:
        """Which members have no NaN and no infinity."""
        finite = [np.isfinite(part).all(axis=tuple(range(1, part.ndim))) for part in self.parts]
        return np.logical_and.reduce(finite)


def per_member(values: Any, part: Array) -> Any:
    """A number, or one for each member, shaped to broadcast against `part`."""
    if np.ndim(values) == 0:
        return values
    return np.reshape(values, (-1,) + (1,) * (part.ndim - 1))


NaturalT = TypeVar("NaturalT", bound=Parameters)
MeanT = TypeVar("MeanT", bound=Parameters)


class Family(ABC, Generic[NaturalT, MeanT]):
    """An exponential family. A conversion gives NaN for a member outside the family."""

    @abstractmethod
    def flat(self, count: int) -> NaturalT:
        """The natural parameters of `count` constant messages."""

    @abstractmethod
    def to_natural(self, moments: MeanT) -> NaturalT:
        """Natural parameters from mean parameters."""

    @abstractmethod
    def to_mean(self, natural: NaturalT) -> MeanT:
        """Mean parameters from natural parameters."""

    @abstractmethod
    def is_proper(self, natural: NaturalT) -> Array:
        """Which members can be normalised."""

    @abstractmethod
    def difference(self, moments: MeanT, reference: MeanT) -> Array:
        """Signed gaps in `reference`'s standard deviations, shaped (features, members)."""

    def distance(self, moments: MeanT, reference: MeanT) -> Array:
        """The largest gap of each member, in `reference`'s standard deviations."""
        return np.abs(self.difference(moments, reference)).max(axis=0)

    def is_negative(self, natural: NaturalT) -> Array:
        """Which sites widen the posterior, and so may make another site's cavity improper."""
        return np.zeros(len(natural), dtype=bool)
