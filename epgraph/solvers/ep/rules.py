"""Rules: how the moments of cavity × factor become the new site.

Write θ for the natural parameters of a member, μ(θ) for its mean parameters, and μ* for the tilted
moments. Every rule stops where μ(cavity + site) = μ*. They differ in where they damp, which matters
when μ* is noisy (Lienart, "Inference on Markov Random Fields", 6.2; Hasenclever et al., 2017).
"""

import copy
from collections.abc import Callable
from typing import Any, Protocol, Self

import numpy as np

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.families.family import Family, MeanT, NaturalT

_FIRST_SHARE = 0.2  # of the marginal: a proper start for a site, small beside its cavity


class Rule(Protocol):
    """Any object with this method is a rule."""

    def update(
        self, family: Family[NaturalT, MeanT], site: NaturalT, cavity: NaturalT, moments: MeanT
    ) -> NaturalT:
        """The new sites. `site` and `cavity` are natural parameters; `moments` are mean ones."""


def updated_sites(
    rule: Rule,
    family: Family[NaturalT, MeanT],
    site: NaturalT,
    cavity: NaturalT,
    moments: MeanT,
    power: float = 1.0,
) -> tuple[NaturalT, Array]:
    """The new sites; and those for which the rule had no finite answer, which stay as they were."""
    with np.errstate(all="ignore"):
        new = rule.update(family, site if power == 1 else power * site, cavity, moments)
    if type(new) is not type(site) or len(new) != len(site):
        raise ModelError(f"{type(rule).__name__}.update must return sites like those it gets")
    new = new if power == 1 else new / power
    skipped = ~new.is_finite()
    return site.where(skipped, new) if skipped.any() else new, skipped


def in_sweep(rule: Rule, sweep: int) -> Rule:
    """The rule as it is in one sweep. One whose step changes has the method `at`."""
    return rule.at(sweep) if hasattr(rule, "at") else rule


class Stepped:
    """A rule whose `step` is a number, or a function of the sweep, which counts from 0."""

    def __init__(self, step: float | Callable[[int], float] = 1.0) -> None:
        self.step: Any = step if callable(step) else self._checked(step)

    def _checked(self, step: Any) -> float:
        if not isinstance(step, int | float | np.number) or not 0 < step < np.inf:
            raise ModelError(f"{type(self).__name__}: step must be above 0, not {step!r}")
        return float(step)

    def at(self, sweep: int) -> Self:
        """This rule with the step that it takes in one sweep."""
        fixed = copy.copy(self)
        if callable(self.step):
            fixed.step = self._checked(self.step(sweep))
        return fixed

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.step!r})"


class Natural(Stepped):
    """Move the site's natural parameters by `step` of the way. Step 1 is plain EP."""

    def update(
        self, family: Family[NaturalT, MeanT], site: NaturalT, cavity: NaturalT, moments: MeanT
    ) -> NaturalT:
        return site + self.step * (family.to_natural(moments) - cavity - site)


class MeanParameter(Stepped):
    """Move the marginal's mean parameters by `step` of the way, and only then convert.

    The average of a noisy estimate and a valid marginal is still valid, so this suits sampling.
    """

    def update(
        self, family: Family[NaturalT, MeanT], site: NaturalT, cavity: NaturalT, moments: MeanT
    ) -> NaturalT:
        marginal = family.to_mean(cavity + site)
        return family.to_natural(marginal + self.step * (moments - marginal)) - cavity


class MirrorDescent(Stepped):
    """Move the site's own mean parameters by `step` times the mismatch (SNEP).

    Only a proper site has mean parameters, so a negative one is never reached. A flat one, as at
    the start, takes a natural step, or failing that begins as a share of its marginal.
    """

    def update(
        self, family: Family[NaturalT, MeanT], site: NaturalT, cavity: NaturalT, moments: MeanT
    ) -> NaturalT:
        mismatch = moments - family.to_mean(cavity + site)
        new = family.to_natural(family.to_mean(site) + self.step * mismatch)
        proper = family.is_proper(site)
        if proper.all():
            return new
        first = Natural(min(self.step, 1.0)).update(family, site, cavity, moments)
        return new.where(
            proper, first.where(family.is_proper(first), _FIRST_SHARE * (cavity + site))
        )
