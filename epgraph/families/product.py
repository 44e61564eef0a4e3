"""Sites on several variables at once: an independent message to each."""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from epgraph.arrays import Array
from epgraph.families.family import Family, Parameters


class Joined(Parameters):
    """The parameters of several families side by side, each part shaped (members, width, ...)."""

    kinds: ClassVar[tuple[tuple[type[Parameters], int], ...]]
    """Each family's class of parameters, and how many parts are its."""

    def split(self) -> list[Any]:
        """Each family's parameters, with `width` consecutive rows for each member."""
        flat = (part.reshape(len(part) * part.shape[1], *part.shape[2:]) for part in self.parts)
        return [kind(*(next(flat) for _ in range(count))) for kind, count in self.kinds]

    def _widths(self) -> list[int]:
        firsts = np.cumsum([0, *(count for _, count in self.kinds)])[:-1]
        return [self.parts[first].shape[1] for first in firsts]

    # Mean parameters may have arithmetic of their own, so each family does its share.

    def __add__(self, other: Self) -> Self:
        sums = [a + b for a, b in zip(self.split(), other.split(), strict=True)]
        return _join(sums, self._widths())

    def __sub__(self, other: Self) -> Self:
        gaps = [a - b for a, b in zip(self.split(), other.split(), strict=True)]
        return _join(gaps, self._widths())

    def __mul__(self, scale: Any) -> Self:
        widths = self._widths()
        scales = [np.repeat(scale, width) if np.ndim(scale) else scale for width in widths]
        return _join([a * s for a, s in zip(self.split(), scales, strict=True)], widths)


@functools.cache
def _joined_type(kinds: Any) -> type[Joined]:
    return type("Joined", (Joined,), {"kinds": kinds})


def _join(pieces: Sequence[Parameters], widths: Sequence[int]) -> Any:
    kinds: Any = tuple((type(piece), len(piece.parts)) for piece in pieces)
    parts: list[Array] = []
    for piece, width in zip(pieces, widths, strict=True):
        parts += [part.reshape(len(part) // width, width, *part.shape[1:]) for part in piece.parts]
    return _joined_type(kinds)(*parts)


class Product(Family[Joined, Joined]):
    """Each member is `widths[k]` independent members of `families[k]`, for every k."""

    def __init__(self, families: Sequence[Family], widths: Sequence[int]) -> None:
        self.families, self.widths = list(families), list(widths)

    def join(self, pieces: Sequence[Parameters]) -> Joined:
        """The inverse of `Joined.split`."""
        return _join(pieces, self.widths)

    def _each(self, method: str, *arguments: Joined) -> list[Any]:
        pieces = zip(self.families, *(argument.split() for argument in arguments), strict=True)
        return [getattr(family, method)(*own) for family, *own in pieces]

    def _by_member(self, flags: list[Array]) -> Any:
        return np.vstack([f.reshape(-1, w).T for f, w in zip(flags, self.widths, strict=True)])

    def flat(self, count: int) -> Joined:
        return self.join(
            [f.flat(count * w) for f, w in zip(self.families, self.widths, strict=True)]
        )

    def to_natural(self, moments: Joined) -> Joined:
        return self.join(self._each("to_natural", moments))

    def to_mean(self, natural: Joined) -> Joined:
        return self.join(self._each("to_mean", natural))

    def is_proper(self, natural: Joined) -> Array:
        return self._by_member(self._each("is_proper", natural)).all(axis=0)

    def is_negative(self, natural: Joined) -> Array:
        return self._by_member(self._each("is_negative", natural)).any(axis=0)

    def difference(self, moments: Joined, reference: Joined) -> Array:
        gaps = zip(self._each("difference", moments, reference), self.widths, strict=True)
        return np.vstack(
            [g.reshape(len(g), -1, w).swapaxes(1, 2).reshape(len(g) * w, -1) for g, w in gaps]
        )
