"""Outside `factors/` and `structure/`, no code asks for a factor's class or a backbone's name."""

import ast
import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import epgraph
from epgraph import factors
from epgraph.graph import Factor

SOURCE = Path(epgraph.__file__).parent
ABSTRACT = {"Factor", "Integrand", "Likelihood"}
BACKBONE = re.compile(r"backbone|inner", re.IGNORECASE)


def concrete_factors():
    for module in pkgutil.iter_modules(factors.__path__, "epgraph.factors."):
        importlib.import_module(module.name)
    found, left = set(), [Factor]
    while left:
        left += (kind := left.pop()).__subclasses__()
        found |= {kind.__name__} if kind.__module__.startswith("epgraph.factors") else set()
    return found - ABSTRACT


def questions(source, kinds):
    """The lines that test for one of these classes, or for the name of a backbone."""
    tree = ast.parse(source)
    # `Gamma` and `Beta` are families too, and `Table` and `Laplace` have namesakes.
    others = {
        alias.asname or alias.name
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and not node.module.startswith("epgraph.factors")
        for alias in node.names
    }

    def mentions(node):
        return any(
            (isinstance(n, ast.Name) and n.id in kinds - others)
            or (
                isinstance(n, ast.Attribute)
                and n.attr in kinds
                and ast.unparse(n.value) != "families"
            )
            or (isinstance(n, ast.Constant) and n.value in kinds)
            for n in ast.walk(node)
        )

    def is_display_name(node):
        return isinstance(node, ast.Attribute) and (
            (node.attr == "name" and BACKBONE.search(ast.unparse(node.value)))
            or ast.unparse(node).endswith("diagnostics.backbone")
        )

    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
            asks = mentions(node.args[1])
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
            asks = is_display_name(node.func.value)
        elif isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            # A resumed run may compare its own backbone's name with the saved one.
            asks = mentions(node) or 0 < sum(bool(is_display_name(s)) for s in sides) < len(sides)
        else:
            asks = isinstance(node, ast.MatchClass) and mentions(node.cls)
        if asks:
            yield node.lineno


def test_no_such_question_is_asked():
    kinds = concrete_factors()
    assert {"Poisson", "LinearDynamics", "Shards", "JointPotential"} <= kinds
    asked = [
        f"{file.relative_to(SOURCE)}:{line}"
        for file in sorted(SOURCE.rglob("*.py"))
        if file.relative_to(SOURCE).parts[0] not in ("factors", "structure")
        for line in questions(file.read_text(), kinds)
    ]
    assert not asked


@pytest.mark.parametrize(
    "line",
    [
        "isinstance(factor, Poisson | Shards)",
        "isinstance(factor, factors.Gamma)",
        "type(factor) is Poisson",
        "type(factor).__name__ == 'Shards'",
        "run.backbone.name in ('sparse', 'chain')",
        "backbone.name.startswith('sliced')",
        "post.diagnostics.backbone == 'dense'",
    ],
)
def test_the_search_finds_each_way_of_asking(line):
    assert list(questions(line, {"Poisson", "Shards", "Gamma"})) == [1]
