"""Which correlations the messages between slices carry."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from scipy import sparse

from epgraph.backbones.sliced.full import FullMessages
from epgraph.backbones.sliced.messages import PairMessages
from epgraph.backbones.sliced.precision import SlicedPrecision, StepPrecision, ones
from epgraph.backbones.sliced.restricted import RestrictedMessages
from epgraph.errors import ModelError
from epgraph.limits import memory_budget, require_memory
from epgraph.linalg.cholesky import analyse
from epgraph.linalg.chordal import ORDERINGS, ChordalPattern
from epgraph.linalg.entries import Entries

# Slices × states³ for full messages, and slices × states^1.5 for chordal ones on a mesh.
_FULL_WORK, _CHORDAL_WORK = 1e9, 3e6
_DENSE_STEP = 0.1  # the share of nonzeros from which a chordal completion is taken to be full
_SPARSER = 'use messages="tree" or "diag"'


@dataclass(frozen=True)
class Chordal:
    """Messages on a chordal completion of the graph of the dynamics.

    `ordering` is the elimination order that completes it: "amd" (multiple minimum degree), "nd"
    (nested dissection), "rcm" (reverse Cuthill-McKee) or "none" (the nodes as numbered).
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


def affordable(transition: StepPrecision, length: int) -> Structure:
    """The most accurate structure whose sweep takes no more than a second or two.

    Under correlated noise "diag" is far from exact, so there only memory rules out "chordal".
    """
    n = transition.n
    dense = transition.A.nnz + transition.Q.nnz > _DENSE_STEP * n**2
    fits = _message_bytes(length, n * (n + 1) / 2) < memory_budget() / 4
    if fits and (dense or length * n**3 <= _FULL_WORK):
        return "full"
    if transition.independent_noise:
        return "chordal" if length * n**1.5 <= _CHORDAL_WORK else "diag"
    entries = analyse(ones(transition.A) + ones(transition.A).T + ones(transition.Q)).size
    return "chordal" if _message_bytes(length, entries) < memory_budget() / 2 else "tree"


def _message_bytes(length: int, entries: float) -> float:
    """Two messages for each slice, and a copy of them; and the pattern's own index arrays."""
    return (32.0 * length + 400) * entries


def entries_of(structure: Structure, step: StepPrecision, length: int = 2) -> Entries:
    """Where the messages' precision has entries, if `length` slices of them fit in memory."""
    n = step.n

    def reserve(entries: float) -> None:
        what = f"passing {structure} messages between slices of {n:,} states"
        require_memory(_message_bytes(length, entries), what, _SPARSER)

    if structure == "diag":
        return step.remembered("diag", lambda: Entries(n))
    if structure == "full":
        reserve(n * (n + 1) / 2)
        return step.remembered("full", lambda: Entries(n, *np.tril_indices(n)))
    entries = _chordal(structure, step).entries
    reserve(len(entries))
    return entries


def messages_of(structure: Structure, precision: SlicedPrecision, tol: float) -> PairMessages:
    step = precision.transition
    entries = entries_of(structure, step, precision.shape[0])
    if structure == "full":
        return FullMessages(precision, entries)
    complete = np.reciprocal if structure == "diag" else _chordal(structure, step).precision
    return RestrictedMessages(precision, entries, complete, tol)


def _chordal(structure: Structure, step: StepPrecision) -> ChordalPattern:
    return step.remembered(("pattern", str(structure)), lambda: _pattern(structure, step))


def _pattern(structure: Structure, transition: StepPrecision) -> ChordalPattern:
    def reserve(size: float) -> None:
        require_memory(size, f"the pattern of {structure} messages", _SPARSER)

    if structure == "tree":
        return ChordalPattern.spanning_tree(transition.strengths())
    if structure == "chordal" or isinstance(structure, Chordal):
        ordering = structure.ordering if isinstance(structure, Chordal) else Chordal().ordering
        graph = ones(transition.A) + ones(transition.Q)
        return ChordalPattern.completing(graph, ordering, reserve=reserve)
    assert isinstance(structure, Banded)
    n, width = transition.n, min(structure.bandwidth, transition.n - 1)
    reserve(32.0 * (n - width) * width**2)
    band = sparse.dia_array((np.ones((width + 1, n)), np.arange(width + 1)), shape=(n, n))
    return ChordalPattern(band, np.arange(n))
