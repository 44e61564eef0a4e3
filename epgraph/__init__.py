"""Expectation propagation on factor graphs, in discrete and continuous time."""

import lazy_loader

from epgraph.runtime import forks as _forks  # noqa: F401  (it must see a fork before any other use)

# The names are listed in __init__.pyi, and each is imported on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.1.0"
