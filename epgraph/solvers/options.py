"""Settings of `EP` that belong to one backbone each."""

from epgraph.backbones.continuous import Cumulants
from epgraph.backbones.sliced import Banded, Chordal

__all__ = ["Banded", "Chordal", "Cumulants"]
