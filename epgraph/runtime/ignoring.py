"""Silencing a library's warnings, while other threads may change the filters."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def ignoring(module: str, category: type[Warning] = Warning) -> Iterator[None]:
    """By one filter of its own: `catch_warnings` would undo what other threads set meanwhile."""
    warnings.filterwarnings("ignore", category=category, module=module)
    filters: Any = warnings.filters
    own = filters[0]
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):  # the user has reset the filters
            filters.remove(own)
