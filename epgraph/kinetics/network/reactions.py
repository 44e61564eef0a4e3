"""One reaction and its rate law; and all the laws of a network as one function for JAX."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from epgraph.errors import ModelError
from epgraph.kinetics.network.expressions import Expression, apply, combine, name, number
from epgraph.kinetics.network.syntax import Side

MAX_ORDER = 20  # each reactant adds a factor to the law; real reactions have two or three
_MONOMIAL = frozenset({"number", "name", "multiply", "divide", "power"})

Law = Expression | Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Reaction:
    """`law` is the whole propensity. Under mass action, `constant` is its rate constant.

    A `signed` law is only a term of the rate equations, and may be negative.
    """

    label: str
    reactants: Side
    products: Side
    law: Law
    constant: Expression | None = None
    signed: bool = False

    def check_sign(self, parameters: Mapping[str, float], initial: Mapping[str, float]) -> None:
        """Refuse a rate that is negative or not finite, wherever that can be told beforehand."""
        law = self.constant or self.law
        if self.signed or not isinstance(law, Expression) or "time" in law.operations:
            return
        amounts = {species: initial[species] for species in law.names if species in initial}
        if law.operations <= _MONOMIAL:
            amounts = dict.fromkeys(amounts, 1.0)  # its sign is the same at all positive amounts
        if any(math.isnan(amount) for amount in amounts.values()):
            return
        values = {key: parameters[key] for key in sorted(law.names - amounts.keys())}
        rate = law.number(values | amounts)
        if not 0 <= rate < math.inf:
            at = ", ".join(f"{key} = {value:g}" for key, value in (values | amounts).items())
            raise ModelError(
                f"the rate is {rate:g}{f' (at {at})' if at else ''}; "
                "a rate must be finite and not negative"
            )


def mass_action(
    label: str, reactants: Side, products: Side, constant: Expression, molecule: float = 1.0
) -> Reaction:
    """The constant times the number of ways to choose the reactants, of `molecule` units each."""
    if sum(reactants.values()) > MAX_ORDER:
        raise ModelError(f"mass action takes at most {MAX_ORDER} reactants: write out a rate law")
    factors = [constant]
    for species, count in reactants.items():
        factors.append(name(species))
        for taken in range(1, int(count)):
            left = apply("subtract", name(species), number(taken * molecule))
            factors.append(apply("divide", left, number(taken + 1)))
    return Reaction(label, reactants, products, combine("multiply", factors), constant)


@dataclass(frozen=True)
class Propensities:
    """The rates of all reactions at (t, x, parameter vector), in jax.numpy.

    It holds no parameter values, and compares by structure. As the static argument of a
    compiled function, it therefore compiles once for all values of the parameters.
    """

    species: tuple[str, ...]
    parameters: tuple[str, ...]
    laws: tuple[Law, ...]

    def __call__(self, t: Any, x: Any, parameters: Any) -> Any:
        import jax.numpy as jnp

        x = jnp.asarray(x, dtype=float)
        values = {key: x[i] for i, key in enumerate(self.species)}
        values |= {key: parameters[i] for i, key in enumerate(self.parameters)}
        rates = [
            law.evaluate(values, t, jnp) if isinstance(law, Expression) else law(t, x)
            for law in self.laws
        ]
        for position, rate in enumerate(rates, start=1):
            if jnp.shape(rate) != ():
                raise ModelError(
                    f"the rate function of reaction {position} returned shape {jnp.shape(rate)}: "
                    "it must return one number"
                )
        return jnp.stack([jnp.asarray(rate, dtype=x.dtype) for rate in rates]) if rates else x[:0]

    @functools.cached_property
    def formulas(self) -> tuple[Expression, ...] | None:
        """The laws, if none of them is an opaque function."""
        formulas = tuple(law for law in self.laws if isinstance(law, Expression))
        return formulas if len(formulas) == len(self.laws) else None

    @functools.cached_property
    def degree(self) -> int | None:
        species = frozenset(self.species)
        degrees = [formula.degree(species) for formula in self.formulas or ()]
        return None if None in degrees else max((degree or 0 for degree in degrees), default=None)
