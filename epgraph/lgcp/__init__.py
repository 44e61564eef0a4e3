"""Log-Gaussian Cox processes, in space and in space-time."""

from epgraph.lgcp.grid import Grid
from epgraph.lgcp.mesh import Mesh
from epgraph.lgcp.space import Space
from epgraph.lgcp.window import Window

__all__ = ["Grid", "Mesh", "Space", "Window"]
