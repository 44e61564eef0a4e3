"""Variables, views and expressions of them, and the factor graph."""

from epgraph.graph.expression import Expression
from epgraph.graph.factor import Factor
from epgraph.graph.factor_graph import FactorGraph
from epgraph.graph.layout import Layout
from epgraph.graph.stacking import concatenate
from epgraph.graph.unknown import Unknown
from epgraph.graph.variable import SparseVariable, Variable
from epgraph.graph.view import View

__all__ = [
    "Expression",
    "Factor",
    "FactorGraph",
    "Layout",
    "SparseVariable",
    "Unknown",
    "Variable",
    "View",
    "concatenate",
]
