"""The model: variables, and the factors whose product is their joint density."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable
from html import escape
from typing import TYPE_CHECKING, Any, TypeVar

from epgraph.errors import ModelError
from epgraph.graph.factor import Factor, listed
from epgraph.graph.process import Process
from epgraph.graph.variable import SparseVariable, Variable

if TYPE_CHECKING:
    import networkx

_LISTED = 12


AnyFactor = TypeVar("AnyFactor", bound=Factor)


class FactorGraph:
    """A model. Declare its variables, add its factors, and pass it to `epgraph.infer`."""

    def __init__(self) -> None:
        self.variables: dict[str, Variable] = {}
        self.processes: dict[str, Process] = {}
        self.factors: list[Factor] = []

    def variable(
        self, name: str, shape: Any = (), domain: Any = "real", *, labels: Any = None
    ) -> Variable:
        """Declare an array of unknowns.

        `domain` is "real", "positive", "unit" (between 0 and 1), `(low, high)`, or a number of
        states; "ordered" or "simplex", along the last axis; or "covariance", on the last two.
        `labels` name the rows, for `x.loc[label]` and `post[name, label]`.
        """
        self.variables[name] = Variable(self, self._new_name(name), shape, domain, labels)
        return self.variables[name]

    def sparse_variable(self, name: str, pattern: Any) -> SparseVariable:
        """Declare a matrix with one unknown for each stored entry of a SciPy sparse `pattern`."""
        variable = self.variables[name] = SparseVariable(self, self._new_name(name), pattern)
        return variable

    def process(self, name: str, dim: int, t0: Any, t1: Any, *, unit: str | None = None) -> Process:
        """Declare a path of `dim` components, in continuous time from `t0` to `t1`.

        If the times are dates, `unit` (such as "D") is the unit of time of the model's rates.
        """
        options = {} if unit is None else {"unit": unit}
        self.processes[name] = Process(self, self._new_name(name), dim, t0, t1, **options)
        return self.processes[name]

    def _new_name(self, name: str) -> str:
        if not isinstance(name, str) or not name:
            raise ModelError(f"a variable's name must be a non-empty string, not {name!r}")
        if name in self.variables or name in self.processes:
            raise ModelError(f"this graph already has a variable named '{name}'")
        return name

    def __getitem__(self, name: str) -> Any:
        """The variable or process of this name."""
        if name not in self.variables and name not in self.processes:
            known = listed([*self.variables, *self.processes], _LISTED)
            raise UnknownName(f"there is no variable named {name!r}; the graph has: {known}")
        return self.variables[name] if name in self.variables else self.processes[name]

    def add(self, factor: AnyFactor) -> AnyFactor:
        """Multiply the joint density by `factor`, and return it."""
        if not isinstance(factor, Factor):
            raise ModelError(f"only a factor can be added to a graph, not {factor!r}")
        for variable in factor.variables:
            if variable.graph is not self:
                raise ModelError(f"{factor.label}: '{variable.name}' belongs to another graph")
        if factor.graph is not None:
            raise ModelError(f"{factor.label} is in the graph already; it would count twice")
        factor.graph, factor.position = self, len(self.factors)
        self.factors.append(factor)
        return factor

    def batches(self) -> list[Factor]:
        """The factors as solvers take them: merged by kind, without the unobserved entries."""
        return batched(self.factors)

    def to_networkx(self) -> networkx.Graph:
        """The bipartite graph of variable names and factor labels.

        Nodes have `kind` ("variable" or "factor"), `bipartite` (0 or 1) and `size`; a factor's
        node also has the `factor` itself.
        """
        import networkx

        graph = networkx.Graph()
        for name, variable in self.variables.items():
            graph.add_node(name, kind="variable", bipartite=0, size=variable.size)
        for name, process in self.processes.items():
            graph.add_node(name, kind="variable", bipartite=0, size=process.dim)
        for factor in self.factors:
            label = factor.label
            graph.add_node(label, kind="factor", bipartite=1, size=factor.count, factor=factor)
            graph.add_edges_from((label, variable.name) for variable in factor.variables)
        return graph

    def __repr__(self) -> str:
        variables = [repr(v) for v in (*self.variables.values(), *self.processes.values())]
        counts: Counter[str] = Counter()
        for factor in self.factors:
            names = listed([v.name for v in factor.variables], 4)
            counts[f"{factor._kind_name}({names})"] += factor.count
        factors = [kind + (f" × {n:,}" if n != 1 else "") for kind, n in counts.items()]
        return (
            f"FactorGraph\n  variables: {listed(variables, _LISTED)}"
            f"\n  factors: {listed(factors, _LISTED)}"
        )

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def batched(factors: Iterable[Factor]) -> list[Factor]:
    """Some factors of a graph, merged by kind."""
    kinds: dict[Any, list[Factor]] = defaultdict(list)
    for factor in factors:
        key = factor.batch_key()
        kinds[factor.position if key is None else (type(factor), key)].append(factor)
    batches = []
    for alike in kinds.values():
        batches.append(type(alike[0]).merged(alike))
        if len(alike) > 1:
            batches[-1].members = tuple(factor.position or 0 for factor in alike)
    return [batch for batch in batches if batch.count]


class UnknownName(ModelError, KeyError):
    """A name that no variable has."""

    __str__ = ModelError.__str__
