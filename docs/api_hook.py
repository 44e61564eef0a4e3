"""A MkDocs hook. Packages export their names lazily, so mkdocstrings must be told what they are."""

import importlib
import inspect
import re
from typing import Any


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(r"^::: (\S+) exports\n(    options:\n)?", _listed, markdown, flags=re.MULTILINE)


def _listed(match: re.Match[str]) -> str:
    package = importlib.import_module(match[1])
    names = [name for name in package.__all__ if not inspect.ismodule(getattr(package, name))]
    return f"::: {match[1]}\n    options:\n      members: [{', '.join(names)}]\n"
