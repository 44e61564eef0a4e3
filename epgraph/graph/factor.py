"""A factor: one term of the joint density, and what it declares about itself.

Solvers never ask for a factor's class. They ask for a *form*: `gaussian()`, `as_transition()` and
so on, each of which is None unless the factor has it. `log_density` is the definition, and every
form is only a faster way to the same density. So a subclass that overrides `log_density` loses the
forms that it inherited, and keeps those that it writes itself.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

from epgraph.errors import ModelError
from epgraph.graph.view import View

if TYPE_CHECKING:
    from epgraph.arrays import Array
    from epgraph.factors import forms
    from epgraph.factors.diffusion import ProcessLaw
    from epgraph.factors.noise import GaussianTerm
    from epgraph.factors.path_loss import PathLoss
    from epgraph.factors.stationary_field import StationaryField
    from epgraph.factors.transition import Transition
    from epgraph.graph.factor_graph import FactorGraph


def _of_any_arity(method: Callable[..., Any]) -> Callable[..., Any]:
    """Tells a type checker that each subclass has its own number of arguments."""
    return method


class Factor:
    """One term of the joint density. A subclass sets `views`, and writes `log_density`."""

    views: tuple[View, ...] = ()
    graph: FactorGraph | None = None
    position: int | None = None
    """Its place in `graph.factors`."""
    members: tuple[int, ...] = ()
    """For a batch of several factors, the places of them all."""
    is_smooth: ClassVar[bool] = True
    """False if the density has a corner or an edge, where it has no curvature."""
    is_log_concave: ClassVar[bool] = False
    """True if that is known, so that the factor cannot give the posterior a second mode."""
    _closed_forms: ClassVar[tuple[str, ...]] = ("gaussian", "is_log_concave")
    """With the `as_` methods, what this class can do by itself if a subclass's density is new."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        bases = [base for base in cls.__mro__[1:] if issubclass(base, Factor)]
        replaced = [b for b in bases if b.log_density not in (cls.log_density, Factor.log_density)]
        general = dict.fromkeys((name for name in vars(Factor) if name.startswith("as_")), Factor)
        del general["as_shards"]  # it says where the density is integrated, not what it is
        for base in reversed(bases):
            general |= dict.fromkeys(vars(base).get("_closed_forms", ()), base)
        for name, owner in general.items():
            inherited = any(getattr(cls, name) is getattr(base, name, None) for base in replaced)
            if inherited and name not in vars(cls):
                setattr(cls, name, getattr(owner, name))

    @property
    def variables(self) -> tuple[Any, ...]:
        """The graph's variables and processes that this factor touches."""
        touched = (v for view in self.views for v in view.variables)
        return tuple(dict.fromkeys(getattr(v, "process", v) for v in touched))

    @property
    def label(self) -> str:
        """Its name in messages and diagnostics, such as `Poisson#2(x)`."""
        places = self.members or ([] if self.position is None else [self.position])
        number = listed([f"#{place}" for place in places[:7]], 6, len(places)) if places else ""
        return f"{type(self).__name__}{number}({listed([v.name for v in self.variables], 4)})"

    @property
    def count(self) -> int:
        """How many factors of the mathematical graph this object stands for."""
        return 1

    def __repr__(self) -> str:
        return self.label + (f" × {self.count}" if self.count != 1 else "")

    @_of_any_arity
    def log_density(self, *values: Any) -> Any:
        """The log of the factor at these values of its views, which may be NumPy's or JAX's.

        The result may be an array: its sum is the factor's share of the joint log density.
        """
        raise ModelError(f"{self.label} has no log_density, which this computation needs")

    @property
    def has_log_density(self) -> bool:
        """Whether `log_density` answers."""
        return type(self).log_density is not Factor.log_density and not self.as_spike_and_slab()

    # Forms. The names are long so that they cannot meet those of a likelihood's data.

    def gaussian(self) -> GaussianTerm | None:
        """The factor as Gaussian noise on an affine residual."""
        transition = self.as_transition()
        return transition.gaussian() if transition else None

    def as_transition(self) -> Transition | None:
        """The factor as the steps of a Markov chain, with Gaussian noise."""
        return None

    def as_scaled_gaussian(self) -> forms.ScaledTerm | None:
        """The factor as Gaussian noise whose precision or variance is a variable."""
        return None

    def as_conjugate(self) -> forms.Conjugate | None:
        """The factor as a member of its variable's own family."""
        return None

    def as_spike_and_slab(self) -> forms.Spike | None:
        """The factor as a point mass at zero and a Gaussian, on its one view."""
        return None

    def as_bounds(self) -> tuple[Array, Array] | None:
        """The factor as the indicator that its one view lies between a low and a high bound."""
        return None

    def as_table(self) -> Array | None:
        """The factor's log values, with a first axis over a batch and then one for each view."""
        return None

    def as_energy(self) -> forms.Energy | None:
        """Minus the log density, as terms whose event times the bouncy sampler knows."""
        return None

    def as_shards(self) -> forms.Sharded | None:
        """The factor as parts whose moments are found elsewhere, each by a model of its own."""
        return None

    def as_stationary_field(self) -> StationaryField | None:
        """The factor as a field that an FFT makes from white noise."""
        return None

    def as_process_law(self) -> ProcessLaw | None:
        """The factor as the stochastic differential equation of a process."""
        return None

    def as_path_loss(self) -> PathLoss | None:
        """The factor as a loss that is integrated along a process."""
        return None

    # Batches.

    @property
    def originals(self) -> list[Factor]:
        """The factors, as the user added them, that this batch stands for."""
        return (
            [self.graph.factors[k] for k in self.members] if self.graph and self.members else [self]
        )

    def batch_key(self) -> Hashable:
        """Factors with equal keys are merged by `merged`; None keeps this one alone."""
        return None

    @classmethod
    def merged(cls, factors: Sequence[Self]) -> Self:
        """One factor that does the work of `factors`, which share a `batch_key`."""
        return factors[0]


def listed(names: list[str], most: int, total: int | None = None) -> str:
    """The first few of `names`, for a message."""
    total = total or len(names)
    more = f", and {total - most:,} more" if total > most else ""
    return ", ".join(names[:most]) + more if names else "none"
