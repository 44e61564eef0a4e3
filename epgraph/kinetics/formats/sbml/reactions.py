"""SBML's reactions and rate rules as the reactions of a network.

A net rate says too little about the noise, so it is split into a forward and a backward one. What
is no jump at all becomes a signed term of the rate equations, and the network says why.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping

from epgraph.errors import DataWarning, ModelError, warn
from epgraph.kinetics.formats.sbml.events import Stepwise
from epgraph.kinetics.formats.sbml.symbols import Symbols
from epgraph.kinetics.network.calculus import product, total
from epgraph.kinetics.network.expressions import Expression, apply, number
from epgraph.kinetics.network.reactions import Reaction
from epgraph.kinetics.network.syntax import Side, blaming

_Split = tuple[Expression, Expression]


def read_reactions(
    symbols: Symbols, initial: Mapping[str, Expression], stepwise: Stepwise
) -> tuple[tuple[Reaction, ...], str | None]:
    """The reactions, and the first reason why they are not a jump process."""
    start = dict.fromkeys(symbols.state, math.nan)
    start |= {key: amount.number(symbols.parameters) for key, amount in initial.items()}
    reactions: list[Reaction] = []
    reasons = []

    def add_term(label: str, key: str, slope: Expression, reason: str) -> None:
        reactions.append(Reaction(label, {}, {key: 1}, slope.substitute(stepwise), signed=True))
        reasons.append(reason)

    for element in symbols.model.getListOfReactions():
        label = element.getId()
        with blaming(f"reaction '{label}'"):
            law = symbols.meaning(label, False)
            sides = [
                {key: count.substitute(stepwise) for key, count in side.items()}
                for side in symbols.changes(label)
            ]
            whole = Reaction(label, _fixed(sides[0]), _fixed(sides[1]), law)
            for choice in _readings(whole, law, element.getReversible(), frozenset(start)):
                timed = [_with_steps(each, stepwise) for each in choice]
                if all(_is_rate(each, symbols.parameters, start) for each in timed):
                    reactions += timed
                    if len(timed) > 1 and not element.getReversible():
                        message = f"reaction '{label}' has a net rate, so it is read as reversible"
                        warn(message, DataWarning)
                    break
            else:
                reactions.append(dataclasses.replace(_with_steps(whole, stepwise), signed=True))
                reasons.append(
                    f"the rate of reaction '{label}' may be negative or undefined, and is not a "
                    "forward rate minus a backward one"
                )
            for sign, side in zip((-1, 1), sides, strict=True):
                for key in [key for key, count in side.items() if not _is_fixed(count)]:
                    reason = f"reaction '{label}' changes {key} by a formula"
                    add_term(f"{label} ({key})", key, product(number(sign), side[key], law), reason)
    for key in symbols.rate_rules:
        with blaming(label := f"the rate rule for '{key}'"):
            add_term(label, key, symbols.slope(key), f"{key} follows a rate rule")
    return tuple(reactions), next(iter(reasons), None)


def _is_fixed(count: Expression) -> bool:
    return not count.names and "time" not in count.operations and math.isfinite(count.number({}))


def _fixed(side: Mapping[str, Expression]) -> Side:
    return {key: count.number({}) for key, count in side.items() if _is_fixed(count)}


def _with_steps(reaction: Reaction, stepwise: Stepwise) -> Reaction:
    assert isinstance(reaction.law, Expression)
    return dataclasses.replace(reaction, law=reaction.law.substitute(stepwise))


def _is_rate(reaction: Reaction, values: Mapping[str, float], start: Mapping[str, float]) -> bool:
    try:
        reaction.check_sign(values, start)
    except ModelError:
        return False
    return True


def _readings(
    whole: Reaction, law: Expression, reversible: bool, state: frozenset[str]
) -> Iterator[list[Reaction]]:
    """The ways to read a reaction as jumps, the best first."""
    left, right = whole.reactants, whole.products
    made = {key for key in right if right[key] > left.get(key, 0)}
    used = {key for key in left if left[key] > right.get(key, 0)}
    for forward, backward in _splits(law):
        if reversible:
            # In k·X·(X − 1) the difference is no backward rate: that must depend on a product.
            fits = not right or bool(backward.names & right.keys())
        else:  # against the file's word, so only where each rate reads its own side alone
            fits = bool(forward.names & used and backward.names & made)
            fits = fits and not (forward.names & made or backward.names & used)
        if fits:
            reverse = Reaction(f"{whole.label} (backward)", right, left, backward)
            yield [Reaction(whole.label, left, right, forward), reverse]
    minuses = [node for node in law.walk() if node.operation in ("subtract", "negative")]
    if not reversible or not any(node.names & state for node in minuses):
        yield [whole]


def _splits(law: Expression) -> Iterator[_Split]:
    """The ways to write a law as a difference, which may be scaled or divided."""
    operation, parts = law.operation, law.arguments
    if operation == "subtract":
        yield parts[0], parts[1]
    if operation in ("add", "subtract"):
        terms = list(_terms(law, 1))
        gains, losses = ([term for sign, term in terms if sign == each] for each in (1, -1))
        if gains and losses:
            yield total(gains), total(losses)
    elif operation == "negative":
        yield from ((backward, forward) for forward, backward in _splits(parts[0]))
    for place in {"multiply": (0, 1), "divide": (0,)}.get(operation, ()):
        sign, other = _unsigned(parts[1 - place])
        for split in _splits(parts[place]):
            forward, backward = split[::sign]
            yield apply(operation, forward, other), apply(operation, backward, other)


def _terms(law: Expression, sign: int) -> Iterator[tuple[int, Expression]]:
    if law.operation in ("add", "subtract"):
        yield from _terms(law.arguments[0], sign)
        yield from _terms(law.arguments[1], sign if law.operation == "add" else -sign)
    else:
        own, term = _unsigned(law)
        yield sign * own, term


def _unsigned(term: Expression) -> tuple[int, Expression]:
    """The sign that is written in a product, and the product without it."""
    if term.operation == "number" and term.value < 0:
        return -1, number(-term.value)
    if term.operation not in ("negative", "multiply", "divide"):
        return 1, term
    signs, parts = zip(*map(_unsigned, term.arguments), strict=True)
    if term.operation == "negative":
        return -signs[0], parts[0]
    return math.prod(signs), apply(term.operation, *parts)
