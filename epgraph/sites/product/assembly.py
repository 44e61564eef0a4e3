"""Which family each variable gets, and which kind of site each factor gets."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from epgraph import families
from epgraph.errors import ModelError
from epgraph.factors.likelihood import Likelihood
from epgraph.families.scalar import ScalarFamily
from epgraph.families.stretched import Stretched
from epgraph.graph import Factor, Variable
from epgraph.graph.factor_graph import UnknownName, batched
from epgraph.sites.choose import as_integrand
from epgraph.sites.product.arguments import Arguments
from epgraph.sites.product.base import PortedSites
from epgraph.sites.product.conjugate import conjugate_sites
from epgraph.sites.product.multiplied import ScaledViewSites
from epgraph.sites.product.numerical import NumericalSites
from epgraph.sites.product.precision import PrecisionSites
from epgraph.sites.product.projection import Projection, Together, project, together, unchanged
from epgraph.sites.product.stores import Port, Store
from epgraph.sites.product.tables import TableSites

_OF_DOMAIN: dict[type, Any] = {int: families.Categorical, tuple: Stretched}
_USUAL: dict[Any, ScalarFamily] = {"positive": families.Gamma(), "unit": families.Beta()}


def make_stores(variables: Mapping[str, Variable], chosen: Mapping[str, Any]) -> dict[str, Store]:
    """The store of each of these variables, by name. Some have a `chosen` family."""
    for name, family in chosen.items():
        if name not in variables:
            raise UnknownName(f"families= names {name!r}, and there is no variable of that name")
        domain = variables[name].domain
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
    for name, variable in variables.items():
        alike[chosen.get(name) or _USUAL.get(variable.domain, variable.domain)].append(variable)
    stores = [
        Store(_OF_DOMAIN.get(type(key), lambda family: family)(key), own)
        for key, own in alike.items()
    ]
    return {name: store for store in stores for name in store.layout.slices}


def by_store(batch: Factor, stores: Mapping[str, Store]) -> list[Factor]:
    """The batch, cut up if its factors are on variables of one domain but of several families."""

    def stores_of(factor: Factor) -> tuple[frozenset[Store | None], ...]:
        return tuple(frozenset(stores.get(v.name) for v in view.variables) for view in factor.views)

    if not batch.members or all(len(own) == 1 for own in stores_of(batch)):
        return [batch]
    alike: dict[Any, list[Factor]] = defaultdict(list)
    for factor in batch.originals:
        alike[stores_of(factor)].append(factor)
    return [piece for factors in alike.values() for piece in batched(factors)]


def mixed_sites(
    batch: Factor, stores: Mapping[str, Store], diagonal: Store | None, jointly: bool
) -> PortedSites:
    """The sites of a batch that touches a variable in `stores`.

    Its real views go to the store `diagonal`; or, if there is none, to the joint Gaussian, where
    they get one site `jointly`, or a site each.
    """
    if batch.as_shards() and not batch.has_log_density:
        raise ModelError(
            f"{batch.label} shares a variable that is not real: share its log or logit"
        )
    arguments = Arguments(batch if batch.as_table() is not None else as_integrand(batch), stores)
    if not arguments.entries:
        raise ModelError(f"{batch.label} multiplies a variable by zero: leave the variable out")
    if not arguments.real:
        if all(entry.is_discrete for entry in arguments.entries):
            return TableSites(arguments)
        return conjugate_sites(arguments) or NumericalSites(arguments, None)
    width = len(arguments.real)
    if (
        diagonal is None
        and jointly
        and width > 1
        and (one := together(arguments.real_view(), width))
    ):
        return _by_quadrature(arguments, one)
    if diagonal is None:
        real = unchanged(batch.count, width)
    else:
        real = project(diagonal, arguments.real_view(), width, batch.label)
    if list(arguments.real) == [0] and (noise := batch.as_scaled_noise()):
        return PrecisionSites(arguments, real, *noise)
    term = batch.as_scaled_gaussian() if isinstance(batch, Likelihood) else None
    if (
        term
        and term.power == 1
        and (term.unit.noise.given == 1).all()
        and list(arguments.real) == [0]
    ):
        return PrecisionSites(arguments, real, batch.views[0].offset - term.unit.residual.offset)
    return _by_quadrature(arguments, real)


def _by_quadrature(
    arguments: Arguments, real: tuple[Port, Projection | Together]
) -> NumericalSites:
    product = arguments.batch.as_partly_affine()
    if product and [entry.position for entry in arguments.entries] == [product.multiplier]:
        return ScaledViewSites(arguments, real, product)
    return NumericalSites(arguments, real)
