"""Which correlations the messages between slices carry."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from scipy import sparse

from epgraph.backbones.sliced.precision import Transition, ones
from epgraph.errors import ModelError
from epgraph.limits import require_memory
from epgraph.linalg.chordal import ORDERINGS, ChordalPattern


@dataclass(frozen=True)
class Chordal:
    """Messages on a chordal completion of the graph of the dynamics.

    `ordering` is the elimination order that completes it: "amd" (minimum degree), "nd" (nested
    dissection), "rcm" (reverse Cuthill-McKee) or "none" (the nodes as numbered).
    """

    ordering: str = "amd"

    def __post_init__(self) -> None:
        if self.ordering not in list(ORDERINGS):
            raise ModelError(f"Chordal: ordering {self.ordering!r} is not one of {list(ORDERINGS)}")

    def __str__(self) -> str:
        return f"chordal ({self.ordering})"


@dataclass(frozen=True)
class Banded:
    """Messages that join each state to those at most `bandwidth` places from it."""

    bandwidth: int

    def __post_init__(self) -> None:
        if not isinstance(self.bandwidth, Integral) or self.bandwidth < 0:
            raise ModelError(f"Banded: the bandwidth is a whole number ≥ 0, not {self.bandwidth!r}")

    def __str__(self) -> str:
        return f"banded ({self.bandwidth})"


Structure = str | Chordal | Banded


def message_pattern(structure: Structure, transition: Transition) -> ChordalPattern:
    """The pattern of restricted messages other than diagonal ones."""

    def reserve(size: float) -> None:
        require_memory(size, f"the pattern of {structure} messages", 'use "tree" or "diag"')

    if structure == "tree":
        return ChordalPattern.spanning_tree(transition.strengths())
    if structure == "chordal" or isinstance(structure, Chordal):
        ordering = structure.ordering if isinstance(structure, Chordal) else Chordal().ordering
        graph = ones(transition.A) + ones(transition.Q)
        return ChordalPattern.completing(graph, ordering, reserve=reserve)
    if isinstance(structure, Banded):
        n = transition.n
        width = min(structure.bandwidth, n - 1)
        reserve(32.0 * (n - width) * width**2)
        band = sparse.dia_array((np.ones((width + 1, n)), np.arange(width + 1)), shape=(n, n))
        return ChordalPattern(band, np.arange(n))
    raise ModelError(
        f'messages={structure!r} is not one of "auto", "full", "diag", "tree", "chordal", '
        "Chordal(ordering) or Banded(bandwidth)"
    )
