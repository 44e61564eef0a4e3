"""The model: variables, and the factors whose product is their joint density."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from html import escape
from typing import TYPE_CHECKING, Any, Self, TypeVar

from epgraph.errors import ModelError
from epgraph.graph.variable import SparseVariable, Variable
from epgraph.graph.view import View

if TYPE_CHECKING:
    import networkx

    from epgraph.graph.process import Process

_LISTED = 12


class Factor:
    """One term of the joint density, on one or more views."""

    views: tuple[View, ...] = ()
    graph: FactorGraph | None = None
    position: int | None = None
    """Its place in `graph.factors`."""
    members: tuple[int, ...] = ()
    """For a batch of several factors, the places of them all."""

    @property
    def variables(self) -> tuple[Any, ...]:
        """The graph's variables and processes that this factor touches."""
        touched = (v for view in self.views for v in view.variables)
        return tuple(dict.fromkeys(getattr(v, "process", v) for v in touched))

    @property
    def label(self) -> str:
        """Its name in messages and diagnostics, such as `Poisson#2(x)`."""
        places = self.members or ([] if self.position is None else [self.position])
        number = _listed([f"#{place}" for place in places[:7]], 6, len(places)) if places else ""
        return f"{type(self).__name__}{number}({_listed([v.name for v in self.variables], 4)})"

    @property
    def count(self) -> int:
        """How many factors of the mathematical graph this object stands for."""
        return 1

    def __repr__(self) -> str:
        return self.label + (f" × {self.count}" if self.count != 1 else "")

    def log_density(self, *values: Any) -> Any:
        """The log of the factor at these values of its views, which may be NumPy's or JAX's.

        The result may be an array: its sum is the factor's share of the joint log density.
        """
        raise ModelError(f"{self.label} has no log_density, which this computation needs")

    def gaussian(self) -> Any:
        """The factor as a `GaussianTerm`, or None if it is not exactly Gaussian."""
        return None

    def batch_key(self) -> Hashable:
        """Factors with equal keys are merged by `merged`; None keeps this one alone."""
        return None

    @classmethod
    def merged(cls, factors: Sequence[Self]) -> Self:
        """One factor that does the work of `factors`, which share a `batch_key`."""
        return factors[0]


AnyFactor = TypeVar("AnyFactor", bound=Factor)
AnyVariable = TypeVar("AnyVariable", bound=Variable)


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

        `domain` is "real", "positive", "unit" (between 0 and 1), or a number of states.
        `labels` name the rows, for `x.loc[label]` and `post[name, label]`.
        """
        return self._declared(Variable(self, self._new_name(name), shape, domain, labels))

    def sparse_variable(self, name: str, pattern: Any) -> SparseVariable:
        """Declare a matrix with one unknown for each stored entry of a SciPy sparse `pattern`."""
        return self._declared(SparseVariable(self, self._new_name(name), pattern))

    def process(self, name: str, dim: int, t0: Any, t1: Any, *, unit: str | None = None) -> Process:
        """Declare a path of `dim` components, in continuous time from `t0` to `t1`.

        If the times are dates, `unit` (such as "D") is the unit of time of the model's rates.
        """
        from epgraph.graph.process import Process

        options = {} if unit is None else {"unit": unit}
        self.processes[name] = Process(self, self._new_name(name), dim, t0, t1, **options)
        return self.processes[name]

    def _new_name(self, name: str) -> str:
        if not isinstance(name, str) or not name:
            raise ModelError(f"a variable's name must be a non-empty string, not {name!r}")
        if name in self.variables or name in self.processes:
            raise ModelError(f"this graph already has a variable named '{name}'")
        return name

    def _declared(self, variable: AnyVariable) -> AnyVariable:
        self.variables[variable.name] = variable
        return variable

    def __getitem__(self, name: str) -> Any:
        """The variable or process of this name."""
        if name not in self.variables and name not in self.processes:
            known = _listed([*self.variables, *self.processes], _LISTED)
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
        kinds: dict[Any, list[Factor]] = defaultdict(list)
        for factor in self.factors:
            key = factor.batch_key()
            kinds[factor.position if key is None else (type(factor), key)].append(factor)
        batches = []
        for factors in kinds.values():
            batches.append(type(factors[0]).merged(factors))
            if len(factors) > 1:
                batches[-1].members = tuple(factor.position or 0 for factor in factors)
        return [batch for batch in batches if batch.count]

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
            names = _listed([v.name for v in factor.variables], 4)
            counts[f"{type(factor).__name__}({names})"] += factor.count
        factors = [kind + (f" × {n:,}" if n != 1 else "") for kind, n in counts.items()]
        return (
            f"FactorGraph\n  variables: {_listed(variables, _LISTED)}"
            f"\n  factors: {_listed(factors, _LISTED)}"
        )

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


class UnknownName(ModelError, KeyError):
    """A name that no variable has."""

    __str__ = ModelError.__str__


def _listed(names: list[str], most: int, total: int | None = None) -> str:
    total = total or len(names)
    more = f", and {total - most:,} more" if total > most else ""
    return ", ".join(names[:most]) + more if names else "none"
