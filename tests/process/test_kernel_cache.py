"""Cached machine code is used only if it is whole, and compiled from the code that is loaded."""

import importlib
import sys

import pytest

HELPERS = """
from typing import NamedTuple
from numba.extending import overload
from epgraph.compiling.kernels import inlined

OFFSET = 100

class Pair(NamedTuple):
    first: int
    second: int

@inlined
def innermost(x):
    return 2 * x

@inlined
def helper(x):
    return innermost(x)

def overloaded(x): ...

@overload(overloaded)
def _implementation(x):
    return lambda x: 1000 * x

def unused():
    return 7
"""
KERNEL = """
from epgraph.compiling.kernels import kernel
from cached import helpers
from cached.helpers import OFFSET, overloaded

@kernel
def total(pair):
    return helpers.helper(pair.first) + OFFSET + overloaded(pair.second)
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Imports the package afresh: the kernel's result, and whether it came from the disk."""
    (package := tmp_path / "cached").mkdir()
    (package / "main.py").write_text(KERNEL)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")

    def run(helpers=HELPERS):
        (package / "helpers.py").write_text(helpers)
        importlib.invalidate_caches()
        try:
            main = importlib.import_module("cached.main")
            return main.total(main.helpers.Pair(1, 3)), bool(main.total.stats.cache_hits)
        finally:
            for name in ("cached", "cached.main", "cached.helpers"):
                del sys.modules[name]

    assert run() == (3102, False)
    return run


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("2 * x", "5 * x", 3105),
        ("OFFSET = 100", "OFFSET = 200", 3202),
        ("1000 * x", "2000 * x", 6102),
        ("first: int\n    second: int", "second: int\n    first: int", 1106),
    ],
)
def test_an_edit_to_what_a_kernel_uses_in_another_file_recompiles_it(run, old, new, expected):
    assert run(HELPERS.replace(old, new)) == (expected, False)


def test_other_edits_do_not(run):
    assert run("# A comment.\n" + HELPERS.replace("return 7", "return 8")) == (3102, True)


def test_a_damaged_file_is_replaced(run, tmp_path):
    (file,) = tmp_path.rglob("*.nb?")
    whole = file.read_bytes()
    middle = len(whole) // 2
    for damaged in b"", whole[:middle], whole[:middle] + b"\xaa" * 64 + whole[middle + 64 :]:
        file.write_bytes(damaged)
        assert run() == (3102, False)
    assert run() == (3102, True)
