"""The variables that a variational step learns: coefficients of dynamics, and scales of noise."""

from dataclasses import replace
from typing import NamedTuple, Self

from epgraph.arrays import Array
from epgraph.errors import ModelError
from epgraph.factors.forms import ScaledTerm
from epgraph.factors.likelihood import Likelihood
from epgraph.factors.transition import Transition
from epgraph.graph import Factor, Layout, View
from epgraph.graph.view import single_entries
from epgraph.structure.parts import Parts

_WAY_OUT = "make it a number and fit that with epgraph.learn, or use HMC"


def split_coefficients(parts: Parts) -> tuple[Transition, Parts, Parts]:
    """The transition that has unknowns; its coefficients with their priors; and all the rest."""
    learned, *others = sorted(parts.transitions, key=lambda chain: not chain.unknown)
    for other in others:
        if not other.is_gaussian:
            raise ModelError(
                f"{learned.label} can be learned beside known linear chains, and {other.label} is "
                "not one: stack their states under a block-diagonal A, or use HMC"
            )
    if learned.steps < 2:
        raise ModelError(f"{learned.label} has one step, so no transition to learn from")
    if "noise_precision" not in learned.unknown and learned.noise.is_singular:
        raise ModelError(
            f"the noise of {learned.label} is singular, which would pin its coefficients to "
            f"their first guess: make it positive definite, or for each coefficient, {_WAY_OUT}"
        )
    matrices = (view for name, view in learned.unknown.items() if name != "noise_precision")
    names = {variable.name for view in matrices for variable in view.variables}
    for name in names & {v.name for chain in parts.transitions for v in chain.states.variables}:
        raise ModelError(f"{learned.label}: the state '{name}' is a coefficient too")
    own, rest = parts.split(names)
    touching = [(factor, factor.variables) for batch in own.batches for factor in batch.originals]
    for factor, variables in touching + [
        (group.factor, group.view.variables) for group in own.messages
    ]:
        if any(variable.name not in names for variable in variables):
            raise ModelError(
                f"{factor.label} joins a coefficient of {learned.label} to a state, and they are "
                f"learned apart: for one of them, {_WAY_OUT}"
            )
    return learned, own, replace(rest, transitions=others)


class Picked(NamedTuple):
    """A view whose entries are `multiples * scales[entries]`."""

    entries: Array
    multiples: Array

    @classmethod
    def of(cls, view: View, scales: Layout, user: Factor) -> Self:
        own = all(variable.name in scales.slices for variable in view.variables)
        single = single_entries(scales.matrix(view)) if own else None
        if single is None or view.offset.any() or (single[1] <= 0).any():
            raise ModelError(
                f"{user.label}: under a variational step, each unknown scale must be one entry of "
                f"a positive variable, or a positive multiple of one: {_WAY_OUT}"
            )
        return cls(*single)


class Scales(NamedTuple):
    """The positive variables, if each only scales Gaussian noise and has priors of its own."""

    layout: Layout
    terms: list[tuple[ScaledTerm, Picked]]
    priors: list[tuple[Likelihood, Picked]]
    rest: Parts

    @classmethod
    def of(cls, parts: Parts) -> Self:
        """Raises `ModelError` for any other use of a positive variable."""
        own, rest = parts.split({k for k, v in parts.variables.items() if v.domain == "positive"})
        scales = cls(own.layout, [], [], rest)
        for batch in own.batches:
            conjugate = batch.as_conjugate()
            if isinstance(batch, Likelihood) and (conjugate or len(batch.views) == 1):
                view = conjugate.view if conjugate else batch.view
                scales.priors.append((batch, Picked.of(view, own.layout, batch)))
            elif (term := batch.as_scaled_gaussian()) and _is_real(term.unit.residual):
                scales.terms.append((term, Picked.of(term.scale, own.layout, batch)))
            else:
                raise ModelError(
                    f"{batch.label} joins a positive variable to another unknown, and is not "
                    f"Gaussian noise of that scale, as a variational step needs: {_WAY_OUT}"
                )
        return scales


def _is_real(view: View) -> bool:
    return all(variable.domain == "real" for variable in view.variables)
