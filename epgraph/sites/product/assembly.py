"""Which family each variable gets, and which kind of site each factor gets."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from epgraph import factors, families
from epgraph.errors import ModelError
from epgraph.families.scalar import ScalarFamily
from epgraph.graph import Factor, FactorGraph, Variable
from epgraph.sites.product.arguments import Arguments
from epgraph.sites.product.base import PortedSites
from epgraph.sites.product.conjugate import conjugate_sites
from epgraph.sites.product.numerical import NumericalSites
from epgraph.sites.product.precision import PrecisionSites
from epgraph.sites.product.projection import project, unchanged
from epgraph.sites.product.stores import Store
from epgraph.sites.product.tables import TableSites

_USUAL = {"positive": families.Gamma(), "unit": families.Beta()}


def make_stores(graph: FactorGraph, chosen: Mapping[str, Any]) -> dict[str, Store]:
    """The store of every variable that is not Gaussian, by name."""
    for name, family in chosen.items():
        domain = graph[name].domain
        if not isinstance(family, ScalarFamily):
            raise ModelError(
                f"the family of '{name}' must be a ScalarFamily object, not {family!r}"
            )
        if family.domain != domain:
            raise ModelError(
                f"{type(family).__name__} is a family on the domain {family.domain!r}, "
                f"but '{name}' has the domain {domain!r}"
            )
    alike: dict[Any, list[Variable]] = defaultdict(list)
    for name, variable in graph.variables.items():
        if name in chosen or variable.domain != "real":
            alike[chosen.get(name) or _USUAL.get(variable.domain, variable.domain)].append(variable)  # type: ignore[arg-type]
    stores = [
        Store(families.Categorical(key) if isinstance(key, int) else key, variables)
        for key, variables in alike.items()
    ]
    return {name: store for store in stores for name in store.layout.slices}


def mixed_sites(batch: Factor, stores: Mapping[str, Store], diagonal: Store | None) -> PortedSites:
    """The sites of a batch that touches a variable in `stores`.

    Its real views go to the store `diagonal`; or, if there is none, to the joint Gaussian.
    """
    if not isinstance(batch, factors.Likelihood | factors.JointPotential | factors.Table):
        other = next(v.name for v in batch.variables if v.name in stores)
        raise ModelError(
            f"{batch.label} has no message for '{other}', which is not Gaussian: "
            "write the factor as a Potential"
        )
    arguments = Arguments(batch, stores)
    if not arguments.entries:
        raise ModelError(f"{batch.label} multiplies a variable by zero: leave the variable out")
    if not arguments.real:
        if all(entry.is_discrete for entry in arguments.entries):
            return TableSites(arguments)
        return conjugate_sites(arguments) or NumericalSites(arguments, None)
    width = len(arguments.real)
    if diagonal is None:
        real = unchanged(batch.count, width)
    else:
        real = project(diagonal, arguments.real_view(), width, batch.label)
    return (PrecisionSites if type(batch) is factors.Normal else NumericalSites)(arguments, real)
