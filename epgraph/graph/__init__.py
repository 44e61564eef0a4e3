"""Variables, affine views of them, and the factor graph."""

from epgraph.graph.factor import Factor
from epgraph.graph.factor_graph import FactorGraph
from epgraph.graph.layout import Layout
from epgraph.graph.stacking import concatenate
from epgraph.graph.variable import SparseVariable, Variable
from epgraph.graph.view import View

__all__ = ["Factor", "FactorGraph", "Layout", "SparseVariable", "Variable", "View", "concatenate"]
