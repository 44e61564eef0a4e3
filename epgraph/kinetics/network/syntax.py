"""The two small languages of a network: equations ("X + Y -> 2 Y") and formulas ("v*X/(K+X)").

Both are read by the parsers here. No text of a user's reaches Python's own compiler.
"""

import contextlib
import difflib
import math
import re
from collections.abc import Collection, Iterator

from epgraph.errors import ModelError
from epgraph.kinetics.network import expressions
from epgraph.kinetics.network.expressions import TIME, Expression, apply, combine, name, number

NAME = r"[^\W\d]\w*"
_NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"{_NUMBER}|{NAME}|\*\*|[<>=!]=|\S")
_TERM = re.compile(rf"(?:([0-9]{{1,9}})\s*(?:\*\s*)?)?({NAME})")
_BOTH_WAYS = ("<->", "<=>", "↔", "⇌")
ARROW = re.compile("(" + "|".join((*_BOTH_WAYS, "-->", "->", "=>", "→")) + ")")
_NOTHING = ("", "0", "∅")

_ALIASES = {"ln": "log", "pow": "power", "min": "minimum", "max": "maximum"}
_FUNCTIONS = {function: function for function in (*expressions.UNARY, "where")} | _ALIASES
_COMPARISONS = dict(zip(("<", "<=", ">", ">=", "==", "!="), expressions.COMPARISONS, strict=True))
_MAX_CHARACTERS = 20 * expressions.MAX_SIZE  # room for the largest tree, with long names
_BUILT_IN = {"t": TIME, "time": TIME, "pi": number(math.pi)}

Side = dict[str, float]


@contextlib.contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """Put `culprit` at the head of any ModelError raised inside."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{culprit}: {error}") from None


def quoted(text: object) -> str:
    """A user's text, short and printable enough for a message."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def unknown(kind: str, word: object, known: Collection[str]) -> ModelError:
    """The error for a name that is not among `known`."""
    by_case = {choice.lower(): choice for choice in known}
    close = difflib.get_close_matches(str(word).lower()[:100], by_case, n=1)
    listed = ", ".join(list(known)[:12]) + (", ..." if len(known) > 12 else "")
    hint = f"did you mean '{by_case[close[0]]}'?" if close else f"known: {listed or 'none'}"
    return ModelError(f"unknown {kind} {quoted(word)} ({hint})")


def parse_equation(text: str) -> tuple[Side, Side, bool]:
    """Reactants, products, and whether the arrow points both ways."""
    parts = ARROW.split(text) if isinstance(text, str) else []
    if len(parts) != 3:
        raise ModelError("a reaction needs exactly one arrow, as in 'X + Y -> 2 Y'")
    reactants, products = _parse_side(parts[0]), _parse_side(parts[2])
    if not reactants and not products:
        raise ModelError("there is no species on either side of the arrow")
    return reactants, products, parts[1] in _BOTH_WAYS


def _parse_side(text: str) -> Side:
    side: Side = {}
    if text.strip() in _NOTHING:
        return side
    for term in text.split("+"):
        match = _TERM.fullmatch(term.strip())
        if not match or int(match[1] or 1) == 0:
            raise ModelError(
                f"cannot read the term {quoted(term.strip())}: write a species, after a "
                "positive whole number if there are several, and join terms with '+'"
            )
        side[match[2]] = side.get(match[2], 0) + int(match[1] or 1)
    return side


def write_equation(reactants: Side, products: Side) -> str:
    left, right = (
        " + ".join(species if n == 1 else f"{n:g} {species}" for species, n in side.items())
        for side in (reactants, products)
    )
    return f"{left} -> {right}".strip()


def parse_formula(text: str, known: Collection[str]) -> Expression:
    """A formula in the `known` names, the time `t`, and `pi`."""
    if len(text) > _MAX_CHARACTERS:
        raise ModelError(f"the formula is longer than {_MAX_CHARACTERS:,} characters, the limit")
    parser = _FormulaParser(text, known)
    formula = parser.comparison()
    if parser.tokens:
        raise parser.unexpected("an operator")
    return formula


class _FormulaParser:
    """Recursive descent, with one method for each level of precedence."""

    def __init__(self, text: str, known: Collection[str]) -> None:
        self.text, self.known = text, known
        self.tokens = _TOKEN.findall(text.replace("−", "-"))[::-1]
        self.depth = 0

    def take(self, *choices: str) -> str | None:
        return self.tokens.pop() if self.tokens and self.tokens[-1] in choices else None

    def unexpected(self, wanted: str) -> ModelError:
        found = quoted(self.tokens[-1]) if self.tokens else "the end"
        return ModelError(f"cannot read {quoted(self.text)}: expected {wanted}, and found {found}")

    def comparison(self) -> Expression:
        left = self.sum()
        sign = self.take(*_COMPARISONS)
        return apply(_COMPARISONS[sign], left, self.sum()) if sign else left

    def sum(self) -> Expression:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            term = self.product()
            terms.append(term if sign == "+" else apply("negative", term))
        return combine("add", terms)

    def product(self) -> Expression:
        result = self.signed()
        while sign := self.take("*", "/"):
            result = apply("multiply" if sign == "*" else "divide", result, self.signed())
        return result

    def signed(self) -> Expression:
        self.depth += 1
        expressions.require_shallow(self.depth)
        if sign := self.take("+", "-"):
            result = self.signed() if sign == "+" else apply("negative", self.signed())
        else:
            result = self.atom()
            if self.take("^", "**"):
                result = apply("power", result, self.signed())
        self.depth -= 1
        return result

    def atom(self) -> Expression:
        if self.take("("):
            return self.closed(self.comparison())
        token = self.tokens[-1] if self.tokens else ""
        if re.fullmatch(_NUMBER, token):
            return number(float(self.tokens.pop()))
        if not re.fullmatch(NAME, token):
            raise self.unexpected("a number, a name or '('")
        self.tokens.pop()
        if self.take("("):
            return self.call(token)
        if token in self.known:
            return name(token)
        if token in _BUILT_IN:
            return _BUILT_IN[token]
        raise unknown("species or parameter", token, self.known)

    def call(self, function: str) -> Expression:
        if function not in _FUNCTIONS:
            raise unknown("function", function, _FUNCTIONS)
        arguments = [self.comparison()]
        while self.take(","):
            arguments.append(self.comparison())
        if function in ("min", "max"):
            return self.closed(combine(_FUNCTIONS[function], arguments))
        return self.closed(apply(_FUNCTIONS[function], *arguments))

    def closed(self, inside: Expression) -> Expression:
        if not self.take(")"):
            raise self.unexpected("')'")
        return inside
