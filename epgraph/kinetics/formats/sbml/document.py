"""Opening an SBML document that may come from anywhere.

The XML is screened before libSBML sees it. With no document type there are no entities, so the
file can neither refer to another file nor expand itself; and bounded nesting keeps libSBML's
recursive reader within its stack.
"""

import re
from typing import Any
from xml.parsers import expat

from epgraph.errors import ModelError, import_extra

MAX_NESTING = 200  # twice the depth that an expression may have
MAX_OPERANDS = 1_000  # libSBML nests a long sum, so operands cost stack as levels do
_DRAWING = re.compile(r"\bpackage '?(layout|render)", re.IGNORECASE)  # libSBML blames core


def open_document(text: str) -> Any:
    """The libSBML document, which has a model and no errors."""
    # The text is decoded already, whatever encoding its declaration names.
    text = re.sub(r"\A\s*<\?xml[^>]*\?>", "", text)
    text = '<?xml version="1.0" encoding="UTF-8"?>' + text
    _screen(text)
    libsbml = import_extra("libsbml", "sbml")
    document = libsbml.readSBMLFromString(text)
    for i in range(document.getNumErrors()):
        error = document.getError(i)
        is_drawing = error.getPackage() in ("layout", "render") or _DRAWING.search(
            error.getMessage()
        )
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not is_drawing:
            message = " ".join(error.getMessage().strip().splitlines()[-1].split())
            raise ModelError(
                f"line {error.getLine()}: not valid SBML ({error.getShortMessage()}): {message}"
            )
    if document.getModel() is None:
        raise ModelError("the SBML document has no model")
    return document


def _screen(text: str) -> None:
    parser = expat.ParserCreate(namespace_separator=" ")
    # For each open element: is it a formula, and its operands so far with those around it.
    opened: list[tuple[bool, int]] = []

    def refuse(problem: str) -> None:
        raise ModelError(f"line {parser.CurrentLineNumber}: {problem}")

    def start(tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(" ")[2]
        if not opened:
            _check_root(tag, attributes)
        in_formula, operands = opened[-1] if opened else (False, 0)
        if in_formula:
            operands += 1
            opened[-1] = True, operands
        opened.append((tag in ("apply", "piecewise", "lambda"), operands))
        if operands > MAX_OPERANDS:
            refuse(f"a formula has more than {MAX_OPERANDS:,} operands, the limit")
        if len(opened) > MAX_NESTING:
            refuse(f"the XML is nested more than {MAX_NESTING} deep, the limit")

    parser.StartElementHandler, parser.EndElementHandler = start, lambda tag: opened.pop()
    parser.StartDoctypeDeclHandler = lambda *_: refuse(
        "SBML has no use for a DOCTYPE or for entities, and they are refused: remove it"
    )
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ModelError(f"it is not well-formed XML ({error})") from None


def _check_root(tag: str, attributes: dict[str, str]) -> None:
    if tag != "sbml":
        raise ModelError(f"it is XML but not SBML: its outermost element is <{tag[:40]}>")
    for attribute, value in attributes.items():
        namespace, _, key = attribute.rpartition(" ")
        is_fbc = "/fbc/" in namespace  # never marked as required, but its models have no kinetics
        if key == "required" and (value in ("true", "1") or is_fbc):
            package = namespace.rstrip("/").split("/")[-2:][0]
            raise ModelError(f"the SBML package '{package}' is not supported: export core SBML")
