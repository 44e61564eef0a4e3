"""The form of a likelihood on a product, such as `a * (theta - b)` or `np.exp(s) * x + c`."""

from collections.abc import Callable
from typing import NamedTuple

from epgraph.arrays import Array
from epgraph.factors.likelihood import Likelihood


class PartlyAffine(NamedTuple):
    """`likelihood` on c₀ + Σₖ cₖ xₖ, where the c are any functions of the view at `multiplier`.

    The xₖ are the other views, in their order, and are real. `likelihood` is a flat batch with the
    same members, whose own view is only a placeholder.
    """

    likelihood: Likelihood
    multiplier: int
    coefficients: Callable[[Array, Array], Array]
    """(members, values of the multiplier) -> c, along a new first axis."""
