"""Messages for a variable between bounds: a Gamma or a Beta, moved and scaled to fit them."""

from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.families.beta import Beta
from epgraph.families.family import Parameters
from epgraph.families.gamma import Gamma
from epgraph.families.scalar import ScalarFamily
from epgraph.numerics.transforms import standard_form


class Stretched(ScalarFamily):
    """x = origin + unit × a member of the family of "positive" or "unit"."""

    def __init__(self, domain: tuple[float, float]) -> None:
        named, self._origin, self._unit = standard_form(domain)
        self._base = Gamma() if named == "positive" else Beta()
        vars(self)["domain"] = domain

    def statistics(self, x: Array) -> tuple[Array, ...]:
        return self._base.statistics((x - self._origin) / self._unit)

    def log_partition(self, natural: Parameters) -> Array:
        return self._base.log_partition(natural) + np.log(self._unit)

    def distribution(self, natural: Parameters) -> Any:
        base = self._base.distribution(natural)
        return base.dist(*base.args, loc=self._origin, scale=self._unit * base.kwds.get("scale", 1))

    def typical(self) -> tuple[float, ...]:
        return self._base.typical()

    def is_proper(self, natural: Parameters) -> Array:
        return self._base.is_proper(natural)

    def to_mean(self, natural: Parameters) -> Parameters:
        return self._base.to_mean(natural)

    def to_natural(self, moments: Parameters) -> Parameters:
        return self._base.to_natural(moments)

    def bulk(self, natural: Parameters) -> tuple[Array, Array]:
        return self._base.bulk(natural)
