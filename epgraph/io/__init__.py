"""Files in and files out: tables as people save them, windows, covariates, CSV and GeoTIFF."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
