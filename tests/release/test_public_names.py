"""The public names and signatures are promises.

`public_names.txt` lists them. A line may be added, or gain an optional argument at its end; none
may go. After adding to the interface, run this file as a script to rewrite the list.
"""

import dataclasses
import functools
import importlib
import inspect
import re
from pathlib import Path

import click

from epgraph.cli import commands
from epgraph.graph.process import Process
from epgraph.posterior import Diagnostics, Marginal

PINNED = Path(__file__).with_name("public_names.txt")
PACKAGES = "factors families solvers lgcp kinetics mrf io io.datasets plot"
MODULES = ["", *(f".{name}" for name in PACKAGES.split())]
# Users meet these as results.
RETURNED = [Process, Marginal, Diagnostics]
# Subclasses of these keep their working parts to themselves.
ENGINE_ROLES = ("epgraph.factors", "epgraph.solvers", "epgraph.families")
BASES = {
    "Likelihood": (
        "log_density",
        "moments",
        "powered_moments",
        "averaged",
        "landmarks",
        "first_site",
    )
}
# The engine's parts use these among themselves. The API page leaves them out too.
INTERNAL = re.compile(
    "as_selection|batches|entries|offset|terms|declaration|describe|anchors|scatter|nearest|"
    "matern_log_determinant|project_geometry|log_kernel|bulk|is_negative"
)


def signature(function):
    def plain(parameter):
        default = parameter.default
        simple = default is parameter.empty or isinstance(
            default, bool | int | float | str | tuple | None
        )
        return parameter.replace(annotation=parameter.empty, default=default if simple else ...)

    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return ""
    return str(inspect.Signature([plain(p) for p in parameters if p.name != "self"]))


def members(name, cls, only=None):
    fields = (
        [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    for member in sorted({*dir(cls), *fields}):
        owner = next((base for base in cls.__mro__ if member in vars(base)), cls)
        if member.startswith("_") or not owner.__module__.startswith("epgraph"):
            continue
        if (only is None or member in only) and not (
            INTERNAL.fullmatch(member) and member not in fields
        ):
            value = getattr(cls, member, None)
            callable_ = inspect.isroutine(value) and not isinstance(
                value, functools.cached_property
            )
            yield f"{name}.{member}{signature(value) if callable_ else ''}"


def public_names():
    for suffix in MODULES:
        module = importlib.import_module(f"epgraph{suffix}")
        own = [
            k for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
        ]
        for name in sorted(getattr(module, "__all__", [k for k in own if k[0] != "_"])):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path + (signature(value) if callable(value) else "")
            if not inspect.isclass(value):
                continue
            if module.__name__ not in ENGINE_ROLES or name in (
                "Family",
                "ScalarFamily",
                "Parameters",
                "Filter",
            ):
                yield from members(path, value)
            else:
                yield from members(path, value, BASES.get(name, ("solve", "update")))
    for cls in RETURNED:
        yield from members(cls.__name__, cls)
    group = next(value for value in vars(commands).values() if isinstance(value, click.Group))
    for name, command in sorted(group.commands.items()):
        yield from (f"epgraph {name} {' '.join(parameter.opts)}" for parameter in command.params)


def test_the_public_names_are_those_promised():
    assert list(public_names()) == PINNED.read_text().splitlines()


if __name__ == "__main__":
    PINNED.write_text("\n".join(public_names()) + "\n")
