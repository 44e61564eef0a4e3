"""Densities on a positive or unit variable, whose own parameters may be variables too."""

from typing import Any, ClassVar

from epgraph.errors import ModelError
from epgraph.factors.likelihood import Likelihood
from epgraph.graph import View


class Parametric(Likelihood):
    """A density on `domain`, with positive parameters that are each an array or a view."""

    domain: ClassVar[str]

    def __init__(self, x: View, **parameters: Any) -> None:
        unknown = {
            name: value
            for name, value in parameters.items()
            if isinstance(value, View) and all(v.lies_in("positive") for v in value.variables)
        }
        self._attach((x, *unknown.values()))
        self.unknown = tuple(unknown)
        """The names of the parameters that are variables, in the order of `views[1:]`."""
        for variable in x.variables if isinstance(x, View) else ():
            if not variable.lies_in(self.domain):
                raise ModelError(
                    f"{self.label}: declare '{variable.name}' with domain={self.domain!r}, "
                    f"not {variable.domain!r}"
                )
        self._set_parameters(
            {k: self._datum(k, v) for k, v in parameters.items() if k not in unknown}
        )

    def _set_parameters(self, data: dict[str, Any]) -> None:
        self._set_data(data)
        for name, values in self.data.items():
            self._require(name, ~(values <= 0), "be positive")

    def _take_in_constant_views(self) -> None:
        views = dict(zip(self.unknown, self.views[1:], strict=True))
        if known := {name: view.given({}) for name, view in views.items() if not view.variables}:
            self.unknown = tuple(name for name in views if name not in known)
            self._views = self.views[0], *(views[name] for name in self.unknown)
            self._set_parameters(self.data | known)

    def _parameters(self, names: tuple[str, ...], values: tuple[Any, ...]) -> list[Any]:
        given = self.data | dict(zip(self.unknown, values, strict=True))
        return [given[name] for name in names]
