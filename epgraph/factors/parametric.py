"""Densities on a positive or unit variable, whose own parameters may be variables too."""

from typing import Any, ClassVar

from epgraph.arrays import as_float, require
from epgraph.errors import ModelError
from epgraph.factors.likelihood import Likelihood
from epgraph.graph import View


class Parametric(Likelihood):
    """A density on `domain`, with positive parameters that are each an array or a view."""

    domain: ClassVar[str]

    def __init__(self, x: View, **parameters: Any) -> None:
        unknown = {name: value for name, value in parameters.items() if isinstance(value, View)}
        self._attach((x, *unknown.values()))
        self.unknown = tuple(unknown)
        """The names of the parameters that are variables, in the order of `views[1:]`."""
        domains = [self.domain, *["positive"] * len(unknown)]
        for view, domain in zip(self.views, domains, strict=True):
            for variable in view.variables:
                if variable.domain != domain:
                    raise ModelError(
                        f"{self.label}: declare '{variable.name}' with domain={domain!r}, "
                        f"not {variable.domain!r}"
                    )
        known = {name: value for name, value in parameters.items() if name not in unknown}
        self._set_data({k: as_float(v, f"{self.label}: {k}", nan=True) for k, v in known.items()})
        for name, values in self.data.items():
            require(~(values <= 0), values, f"{self.label}: {name} must be positive")

    def _parameters(self, names: tuple[str, ...], values: tuple[Any, ...]) -> list[Any]:
        given = self.data | dict(zip(self.unknown, values, strict=True))
        return [given[name] for name in names]
