"""The public names and signatures are promises.

Each release has a frozen list, held by its digest in `RELEASES`. Every line of it must still hold:
a signature may only gain defaults, and optional arguments at its end or keyword-only. What has been
added since the last release is listed by hand in `public_names_unreleased.txt`.
"""

import ast
import dataclasses
import functools
import hashlib
import importlib
import inspect
import re
from pathlib import Path

import click
import pytest

from epgraph.cli import commands
from epgraph.graph.process import Process
from epgraph.posterior import Diagnostics, Marginal

FOLDER = Path(__file__).parent
RELEASES = {"public_names.txt": "99a522ef33c5f653bb2f319714fc47bf2db12a2c22fbdfc3071f6d2487d9a248"}
UNRELEASED = "public_names_unreleased.txt"
PACKAGES = "extend effects factors families solvers lgcp kinetics mrf io io.datasets plot"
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
        "draw_observations",
    )
}
# The members of `epgraph.extend` that a plug-in may rely on. The API page lists the same.
EXTEND = {
    "Backbone": "name groups holds_dynamics residual stationary begin refresh stages marginal "
    "update log_normaliser belief filtered_belief state details doubts",
    "Belief": "marginal sample to_arrays from_arrays",
    "Factor": "views label is_smooth is_log_concave log_density gaussian as_transition",
    "GaussianTerm": "factor residual noise information_form",
    "Layout": "matrix split describe",
    "Parts": "of variables processes layout terms transitions all_terms others groups",
    "Patch": "group index",
    "Rule": "update",
    "SiteGroup": "tilt first_sites",
    "Tilted": "moments log_site log_z",
    "Transition": "log_density predict",
}
# The engine's parts use these among themselves. The API page leaves them out too.
INTERNAL = re.compile(
    "as_selection|batches|entries|offset|terms|declaration|describe|anchors|scatter|nearest|"
    "matern_log_determinant|project_geometry|log_kernel|bulk|is_negative|"
    "equations|given|at_each|needs|lies_in|is_discrete"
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
            if suffix == ".extend":
                yield from members(path, value, EXTEND.get(name, "").split())
            elif module.__name__ not in ENGINE_ROLES or name in (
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


def listed(file):
    lines = (FOLDER / file).read_text().splitlines()
    return [line for line in lines if line and not line.startswith("#")]


def name_of(line):
    """A command's option is known by its last spelling, so that it may gain a short one."""
    words = line.partition("(")[0].split()
    return " ".join([*words[:2], *words[2:][-1:]])


def arguments(line):
    """The positional arguments, the keyword-only ones, and which of * and ** are taken."""
    spec = ast.parse(f"def f({line.partition('(')[2]}: ...").body[0].args
    names = [f"{a.arg}/" for a in spec.posonlyargs] + [a.arg for a in spec.args]
    defaults = [None] * (len(names) - len(spec.defaults)) + [*map(ast.unparse, spec.defaults)]
    keywords = zip(spec.kwonlyargs, spec.kw_defaults, strict=True)
    return (
        list(zip(names, defaults, strict=True)),
        {(a.arg, default and ast.unparse(default)) for a, default in keywords},
        {star for star, taken in (("*", spec.vararg), ("**", spec.kwarg)) if taken},
    )


def keeps(promise, line):
    """Whether every call that `promise` allowed means the same under `line`."""
    if "(" not in promise or "(" not in line:
        return set(promise.split()) <= set(line.split())
    old, old_keywords, old_stars = arguments(promise)
    new, new_keywords, new_stars = arguments(line)
    appended = new[len(old) :]
    added = {*appended, *new_keywords}
    return (
        len(new) >= len(old)
        and all(was in (now, (now[0], None)) for was, now in zip(old, new, strict=False))
        and old_keywords <= added
        and all(default is not None for _, default in added - old_keywords)
        and old_stars <= new_stars
        and not (appended and "*" in old_stars)  # it would take the first of the rest
    )


def broken(promises, lines):
    now = {name_of(line): line for line in lines}
    return [p for p in promises if name_of(p) not in now or not keeps(p, now[name_of(p)])]


@pytest.mark.parametrize("file", RELEASES)
def test_a_release_s_list_is_frozen_and_still_holds(file):
    # As text, so that a checkout's line endings do not count.
    assert hashlib.sha256((FOLDER / file).read_text().encode()).hexdigest() == RELEASES[file]
    assert broken(listed(file), public_names()) == []


def test_whatever_was_added_since_is_listed():
    added = set(public_names()).difference(*map(listed, RELEASES))
    assert sorted(added) == sorted(listed(UNRELEASED))


@pytest.mark.parametrize(
    ("promise", "line"),
    [
        ("f(a, b=1)", "f(a, b=1)"),
        ("f(a, b)", "f(a, b=None)"),
        ("f(a, b=1)", "f(a, b=1, c=None)"),
        ("f(a, *, b=1)", "f(a, c=(), *, d='x', b=1)"),
        ("f(a, *, b=1)", "f(a, b=1)"),
        ("f(*views)", "f(*views, data=Ellipsis, **more)"),
        ("epgraph demo --out", "epgraph demo -o --out"),
    ],
)
def test_the_comparison_allows_optional_additions(promise, line):
    assert broken([promise], [line, "g(x)"]) == []


@pytest.mark.parametrize(
    ("promise", "line"),
    [
        pytest.param("f(a)", "g(a)", id="name removed"),
        pytest.param("f(a, b=1)", "f(a)", id="argument removed"),
        pytest.param("f(a, b=1)", "f(a, c=1)", id="argument renamed"),
        pytest.param("f(a=1, b=1)", "f(b=1, a=1)", id="arguments reordered"),
        pytest.param("f(a, b=1)", "f(a, c=0, b=1)", id="argument inserted"),
        pytest.param("f(a, b=1)", "f(a, b=2)", id="default changed"),
        pytest.param("f(a, b=None)", "f(a, b)", id="default removed"),
        pytest.param("f(a)", "f(a, b)", id="required argument added"),
        pytest.param("f(a)", "f(a, *, b)", id="required keyword added"),
        pytest.param("f(*, a=1)", "f(*, b=1)", id="keyword renamed"),
        pytest.param("f(*, a=1)", "f(*, a=2)", id="keyword's default changed"),
        pytest.param("f(a, b=1)", "f(a, *, b=1)", id="made keyword-only"),
        pytest.param("f(a)", "f(a, /)", id="made positional-only"),
        pytest.param("f(a, **data)", "f(a)", id="keywords no longer taken"),
        pytest.param("f(*views)", "f(a=1, *views)", id="argument before the rest"),
        pytest.param("C.x", "C.x()", id="property made a method"),
        pytest.param("C.x()", "C.x", id="method made a property"),
        pytest.param("epgraph demo --out", "epgraph demo --output", id="flag renamed"),
        pytest.param("epgraph demo -q --quiet", "epgraph demo --quiet", id="short flag removed"),
    ],
)
def test_the_comparison_finds_a_broken_promise(promise, line):
    assert broken([promise], [line]) == [promise]
