"""Settings of `EP` that belong to one backbone each."""

from epgraph.backbones.diffusion import Cumulants
from epgraph.backbones.sliced import Banded, Chordal

__all__ = ["Banded", "Chordal", "Cumulants"]
