"""Factors that are already members of their variable's family, and so are their own sites."""

from typing import Any

import numpy as np

from epgraph import families
from epgraph.arrays import Array
from epgraph.families.product import Joined
from epgraph.sites.product.arguments import Arguments
from epgraph.sites.product.base import Integral, ProductSites


class ConjugateSites(ProductSites):
    """Factors exp(log_constant + natural · statistics(x))."""

    fixed = exact = True

    def __init__(self, arguments: Arguments, natural: Any, log_constant: Array) -> None:
        super().__init__(arguments.batch, [arguments.entries[0].port])
        self.natural, self.log_constant = natural, log_constant

    def first_sites(self, proper: bool = False) -> Joined:
        return self.family.join([self.natural.copy()])

    def integrate(
        self, members: Array, real: None, cavities: list[Any], marginals: list[Any], power: float
    ) -> Integral:
        family, tilted = self.ports[0].family, cavities[0] + power * self.natural[members]
        log_z = power * self.log_constant[members] + family.log_partition(tilted)
        return Integral(log_z, [family.to_mean(tilted)])


def conjugate_sites(arguments: Arguments) -> ConjugateSites | None:
    """The batch's exact sites, if it has any."""
    if len(arguments.entries) != 1 or arguments.entries[0].offset.any():
        return None
    form, (entry,) = arguments.batch.as_conjugate(), arguments.entries
    family = type(entry.port.family)
    if form and family is families.Gamma and (entry.slope > 0).all():
        constant = form.log_constant + (form.a - 1) * np.log(entry.slope)
        return ConjugateSites(
            arguments, families.Gamma.natural(form.a, form.b * entry.slope), constant
        )
    if form and family is families.Beta and entry.is_plain:
        return ConjugateSites(arguments, families.Beta.natural(form.a, form.b), form.log_constant)
    return None
