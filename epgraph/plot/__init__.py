"""Pictures of models and results. Each function draws on `ax` or a new figure, and returns it."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
