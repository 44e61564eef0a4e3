"""What a variational step costs: q(states) q(parameters) leaves out how each depends on the other.

A parameter then gets about the spread that it would have if the states were known, which is too
small by however much the data leave them open (Wang and Titterington, 2005).
"""

from collections.abc import Iterable

from epgraph.structure.parts import Parts


def too_narrow(names: Iterable[str], parts: Parts) -> list[str]:
    """The doubt about these parameters of a model, if there are any."""
    if not (listed := ", ".join(f"'{name}'" for name in names)):
        return []
    remedy = "use HMC"
    if any(factor.as_spike_and_slab() for factor in parts.others):
        remedy = "give the coefficients that were found Normal priors, and use HMC"
    return [
        f"the intervals of {listed} are too narrow, since a variational step takes parameters to "
        f"be independent of the states: {remedy}"
    ]
