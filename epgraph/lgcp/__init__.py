"""Log-Gaussian Cox processes, in space and in space-time.

Events are a Poisson process whose log intensity is a Gaussian field. A `Grid` or a `Mesh` gives
the field by its values at nodes; `spatial` and `dynamic` turn events into a factor graph on those
values, and `Intensity` reads maps, counts and forecasts off its posterior. `fit` does all three,
and learns the field's mean, variance and range: start there.

    >>> from epgraph import lgcp
    >>> from epgraph.io import datasets
    >>> fit = lgcp.fit(datasets.brambles(), lgcp.Grid((0, 0, 1, 1), 32))
    >>> print("{:.2f} to {:.2f}".format(*fit.interval("range")))
    0.06 to 0.10

Sources: Møller, Syversveen and Waagepetersen (1998); Cseke, Zammit-Mangion, Heskes and
Sanguinetti (2016), section 2.
"""

import lazy_loader

# The names are listed in __init__.pyi, and each is imported on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
