"""Loopy belief propagation on continuous variables, with weighted points for messages.

`reading` turns a graph into nodes and edges, `messages` passes messages between the nodes' points,
and a `Placement` says where those points go. That last choice is all that the solvers differ in.
"""

from epgraph.solvers.particle_bp.mesh import MeshBP
from epgraph.solvers.particle_bp.solvers import EPBP, NBP, PBP

__all__ = ["EPBP", "NBP", "PBP", "MeshBP"]
