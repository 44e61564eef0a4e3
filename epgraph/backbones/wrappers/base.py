"""A backbone around another, to which it leaves whatever it does not do itself."""

from collections.abc import Callable, Iterable
from typing import Any

from epgraph.arrays import Array
from epgraph.backbones.base import Backbone, Changes, Patch, State
from epgraph.families.family import MeanT, NaturalT
from epgraph.posterior import Belief
from epgraph.structure.parts import Parts

Make = Callable[[Parts], Backbone]
"""Builds the inner backbone, from the parts that a wrapper leaves to it."""


class _FromInner:
    """An attribute that is the inner backbone's, unless the wrapper sets its own."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, wrapper: "Wrapper", owner: type) -> Any:
        return self if wrapper is None else getattr(wrapper.inner, self._name)


def _from_inner() -> Any:
    return _FromInner()


class Wrapper(Backbone[NaturalT, MeanT]):
    inner: Backbone
    groups = _from_inner()
    sites = _from_inner()
    residual = _from_inner()
    stationary = _from_inner()
    starts_with_marginals = _from_inner()
    threaded_blas = _from_inner()
    lost_digits = _from_inner()

    def move_to(self, point: dict[str, Array], hold: float) -> None:
        self.inner.move_to(point, hold)

    def refresh(self, sites: list[NaturalT]) -> None:
        self.inner.refresh(sites)

    def stages(self, schedule: str) -> Iterable[list[Patch]]:
        return self.inner.stages(schedule)

    def marginal(self, patch: Patch) -> MeanT:
        return self.inner.marginal(patch)

    def update(self, changes: Changes[NaturalT]) -> None:
        self.inner.update(changes)

    def belief(self) -> Belief:
        return self.inner.belief()

    def filtered_belief(self) -> Belief:
        return self.inner.filtered_belief()

    def state(self) -> State:
        return self.inner.state()

    def close(self) -> None:
        self.inner.close()

    def details(self) -> dict[str, Any]:
        return self.inner.details()

    def doubts(self) -> list[str]:
        return self.inner.doubts()

    def repairs(self) -> dict[str, int]:
        return self.inner.repairs()
