"""Choosing how the moment equations are closed."""

from dataclasses import dataclass

from epgraph.arrays import require_count


@dataclass(frozen=True)
class Cumulants:
    """The closure that neglects every cumulant above `order`. Order 2 is `"gaussian"`.

    Orders 3 to 5 follow the skew of the marginals, and give their means and the evidence more
    accurately, at several times the cost. They are for a few components only.
    """

    order: int

    def __post_init__(self) -> None:
        require_count(self.order, "the order of Cumulants", least=2)
