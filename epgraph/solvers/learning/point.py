"""What the search needs to know of the function that it maximises."""

from typing import Protocol, Self

import numpy as np


class Failed(Exception):
    """The function has no value at this position."""


class Point(Protocol):
    """A position, and the function there. Both `gradient` and `moved` may raise `Failed`."""

    position: np.ndarray
    value: float

    @property
    def gradient(self) -> np.ndarray: ...

    def moved(self, step: np.ndarray) -> Self:
        """The point one step away, worked out from this one."""
        ...
