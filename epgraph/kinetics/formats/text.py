"""A network as plain text, one statement to a line.

S + I -> 2 I : beta / N      # a reaction and its rate
beta = 1.7                   # a parameter
S = 762                      # a species' name: its initial amount
at 5: S = S / 2, I = 0       # a timed event
"""

import codecs
import re
from pathlib import Path

from epgraph.errors import DataWarning, ModelError, warn
from epgraph.kinetics.network.definition import Definition, Draft, require_few
from epgraph.kinetics.network.expressions import Expression
from epgraph.kinetics.network.syntax import ARROW, NAME, blaming, parse_formula, quoted

MAX_BYTES = 20_000_000  # two thousand for each of the most reactions that a network may have
_ASSIGNMENT = re.compile(rf"({NAME})\s*=(?!=)(.*)")
_EVENT = re.compile(r"at\s([^:]*):(.*)", re.IGNORECASE)


def read_model_file(path: Path) -> str:
    """The text of a file, in whichever encoding an editor saved it."""
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ModelError(f"it cannot be read ({error.strerror})") from None
    require_short(len(content))
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ("utf-16",) if wide else ("utf-8-sig", "cp1252"):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise ModelError("it is not a text file: give SBML, or reactions as plain text")


def require_short(length: int) -> None:
    if length > MAX_BYTES:
        raise ModelError(f"it is larger than {MAX_BYTES // 10**6} MB, the limit for a network")


def parse_text(text: str) -> Definition:
    require_short(len(text))
    assignments: dict[str, tuple[int, str]] = {}
    reactions, events = [], []
    for line, written in enumerate(text.removeprefix("\ufeff").splitlines(), start=1):
        statement = written.partition("#")[0].strip().removesuffix(";")
        with blaming(f"line {line}"):
            if ARROW.search(statement):
                reactions.append((line, *_split_reaction(statement)))
                require_few("reactions", len(reactions))
            elif match := _EVENT.fullmatch(statement):
                events.append((line, match[1].strip(), _split_changes(match[2])))
            elif statement:
                key, formula = _split_assignment(statement)
                if key in assignments:
                    raise ModelError(f"'{key}' was already set on line {assignments[key][0]}")
                assignments[key] = (line, formula)
    draft = Draft()
    for line, equation, rate in reactions:
        draft.add_equation(equation, rate, f"line {line}: ")
    _assign(draft, assignments)
    for line, time, changes in events:
        draft.add_event(time, changes, f"line {line}: ")
    definition = draft.finish()
    _warn_of_unused(definition, assignments)
    return definition


def _split_reaction(statement: str) -> tuple[str, object]:
    equation, _, text = statement.partition(":")
    if not text.strip():
        raise ModelError("the reaction has no rate: write it after a colon, as in 'X -> Y : 0.1'")
    rates = [_number_or_formula(part) for part in _split_commas(text)]
    arrow = ARROW.search(equation)
    if len(rates) > 1 and arrow and arrow[0] in ("-->", "->", "=>", "→"):
        raise ModelError(
            f"the reaction takes one rate, not {quoted(text.strip())}: write decimals with a point"
        )
    return equation.strip(), rates[0] if len(rates) == 1 else rates


def _number_or_formula(text: str) -> float | str:
    return float(text) if re.fullmatch(r"[-+]?([0-9]*\.)?[0-9]+([eE][-+]?[0-9]+)?", text) else text


def _split_commas(text: str) -> list[str]:
    """The parts between commas that are outside all brackets."""
    parts, depth, start = [], 0, 0
    for mark in re.finditer(r"[(),]", text):
        depth += {"(": 1, ")": -1, ",": 0}[mark[0]]
        if mark[0] == "," and depth == 0:
            parts.append(text[start : mark.start()].strip())
            start = mark.end()
    return [*parts, text[start:].strip()]


def _split_assignment(statement: str) -> tuple[str, str]:
    match = _ASSIGNMENT.fullmatch(statement)
    if not match:
        raise ModelError(
            f"cannot read {quoted(statement)}: expected a reaction ('X -> Y : 0.1'), "
            "a value ('X = 100') or an event ('at 25: X = 50')"
        )
    return match[1], match[2].strip()


def _split_changes(text: str) -> dict[str, str]:
    changes = [_split_assignment(part) for part in _split_commas(text)]
    if len(dict(changes)) < len(changes):
        raise ModelError("the event sets a species twice")
    return dict(changes)


def _assign(draft: Draft, assignments: dict[str, tuple[int, str]]) -> None:
    """Parameters first, so that an initial amount can use one that is set below it."""
    for key in sorted(assignments, key=lambda key: key in draft.species):
        line, text = assignments[key]
        with blaming(f"line {line}"):
            if key in draft.species:
                draft.add_initial(key, text)
                continue
            formula = parse_formula(text, assignments)
            if formula.names or "time" in formula.operations:
                raise ModelError(
                    f"the parameter '{key}' must be a number: write its formula where it is used"
                )
            draft.add_parameter(key, formula.number({}))


def _warn_of_unused(definition: Definition, assignments: dict[str, tuple[int, str]]) -> None:
    """A value that nothing reads is usually a misspelt species."""
    formulas = [*definition.initial.values(), *(each.law for each in definition.reactions)]
    for event in definition.events:
        formulas += [event.time, *event.assignments.values()]
    used = set(definition.species).union(*(f.names for f in formulas if isinstance(f, Expression)))
    unused = [f"'{key}' (line {line})" for key, (line, _) in assignments.items() if key not in used]
    if unused:
        warn(f"set but never used: {', '.join(unused[:10])}; check the spelling", DataWarning)
