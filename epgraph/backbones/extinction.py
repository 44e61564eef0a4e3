"""Whether a Gaussian path of counts has overlooked that a population may die out.

A *population* is a set of species that nothing makes once all of them are gone, such as the exposed
and the infectious. While it grows like a branching process, it is extinct with a chance of about
exp(−2 mean² / variance), as Feller's diffusion is. A Gaussian gives that outcome no weight.
"""

from typing import Any, NamedTuple

import numpy as np

from epgraph.arrays import Array, variances
from epgraph.compiling.tracing import float64
from epgraph.factors.diffusion import ProcessLaw

_POOR = 1.25**2 - 1  # of a variance: with this much more, an sd is off by a quarter
_LESS_THAN_ONE = 0.5  # molecules; the mean of a population that lives may dip a little below one
_FAR = 3.0  # sds above zero, where the chance of extinction is 1e-8
_MOST_TIMES = 200


class Risk(NamedTuple):
    """From `time` on the process's own clock, these `species` may all be gone."""

    time: float
    species: str


def last_observed(law: ProcessLaw) -> float:
    """The latest time of the process that any factor reads."""
    views = (view for factor in (law.graph.factors if law.graph else ()) for view in factor.views)
    read: list[Any] = [variable for view in views for variable in view.variables]
    own = (v.times.max() for v in read if getattr(v, "process", None) is law.process)
    return float(max(own, default=law.process.t0))


def molecules_per_unit(law: ProcessLaw) -> float:
    return float(getattr(getattr(law, "network", None), "size", None) or 1.0)


def risk_of_extinction(law: ProcessLaw, times: Array, mean: Array, cov: Array) -> Risk | None:
    """For the marginals of one process at rising times; None unless the risk makes them poor."""
    network, size = getattr(law, "network", None), molecules_per_unit(law)
    some = slice(None, None, 1 + len(times) // _MOST_TIMES)
    times, mean, cov = times[some], size * mean[some], size**2 * cov[some]
    var = np.abs(variances(cov))
    near_zero = ((mean < _FAR * np.sqrt(var) + 1) & (var > 0)).any(axis=0)
    if network is None or not near_zero.any():
        return None
    changes, state = network.stoichiometry, np.maximum(mean, 1e-3)
    rates, unseen = _rates(law, times, state), times >= last_observed(law)
    for species in np.flatnonzero(near_zero & (changes > 0).any(axis=1)):
        if (found := _population(law, int(species), times, state)) is None:
            continue
        members, silenced = found
        grows = rates @ changes[members].sum(axis=0) > 1e-9 * rates.sum(axis=1)
        total, spread = mean[:, members].sum(axis=1), cov[:, members][:, :, members].sum((1, 2))
        grows &= spread > 0
        names = " + ".join(np.array(network.species)[members])
        # Only extinction explains data that hold a growing population below one.
        if (held := grows & ~unseen & (total < _LESS_THAN_ONE)).any():
            return Risk(times[held.argmax()], names)
        if network.degree in (0, 1) or not (free := np.flatnonzero(grows & unseen)).size:
            continue
        chance = np.exp(-2 * (np.maximum(total[free], 0) ** 2 / spread[free]).min())
        first, moved = free[total[free].argmin()], changes[:, silenced].any(axis=1)
        # The closure understates the spread; so ask a branching process too, unless it is far off.
        flows = rates[first] * changes[members].sum(axis=0)
        ratio = -flows[flows < 0].sum() / flows[flows > 0].sum()
        chance = max(chance, min(ratio ** max(total[first], 0), np.sqrt(chance)))
        missed = chance * (1 - chance) * (mean[first:, moved] - mean[first, moved]) ** 2
        if (missed > _POOR * var[first:, moved] + 1).any():
            return Risk(times[first], names)
    return None


def _population(
    law: ProcessLaw, species: int, times: Array, state: Array
) -> tuple[Array, Array] | None:
    """The least one that holds this species, if it can die out; and the reactions that need it."""
    changes = law.network.stoichiometry  # type: ignore[attr-defined]
    members = np.arange(len(changes)) == species
    while True:
        fires: Any = _rates(law, times, np.where(members, 0.0, state)).any(axis=0)
        sources = changes[:, fires & (changes[members] > 0).any(axis=0)]
        if not sources.size:
            break
        used = (sources < 0) & ~members[:, None]
        if not used.any(axis=0).all():
            return None
        members |= used.any(axis=1)
    of_the_last = _rates(law, times, np.where(members, 1.0, state)).any(axis=0)
    return (members, ~fires) if (changes[members].sum(axis=0)[of_the_last] < 0).any() else None


def _rates(law: ProcessLaw, times: Array, counts: Array) -> Array:
    """Shaped (times, reactions), up to a factor."""
    network, amounts = law.network, counts / molecules_per_unit(law)  # type: ignore[attr-defined]
    if (formulas := network.propensities.formulas) is None:
        import jax

        with float64():
            rates = np.asarray(jax.vmap(law.noise)(times, amounts))
    else:
        values = dict(zip(network.species, amounts.T, strict=True))
        values |= zip(network.propensities.parameters, network.parameter_vector, strict=True)
        with np.errstate(all="ignore"):
            rates = np.array([f.evaluate(values, times) + 0 * times for f in formulas]).T
    return np.where(np.isfinite(rates) & (rates > 0), rates, 0.0)
