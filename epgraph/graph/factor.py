"""A factor: one term of the joint density, and what it declares about itself.

Solvers never ask for a factor's class. They ask for a *form*: `gaussian()`, `as_transition()` and
so on, each of which is None unless the factor has it. `log_density` is the definition, and every
form is only a faster way to the same density. So a subclass that overrides `log_density` loses the
forms that it inherited, and keeps those that it writes itself.
"""

from __future__ import annotations

import inspect
from abc import ABCMeta
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

from epgraph.errors import ModelError
from epgraph.graph.view import View

if TYPE_CHECKING:
    from epgraph.arrays import Array
    from epgraph.factors import forms
    from epgraph.factors.diffusion import ProcessLaw
    from epgraph.factors.gate import Gate
    from epgraph.factors.members import Members, Observations
    from epgraph.factors.noise import GaussianTerm
    from epgraph.factors.partly_affine import PartlyAffine
    from epgraph.factors.path_loss import PathLoss
    from epgraph.factors.stationary_field import StationaryField
    from epgraph.factors.transition import Transition
    from epgraph.graph.deferred import Call
    from epgraph.graph.factor_graph import FactorGraph
    from epgraph.graph.unknown import Assignment, Unknown
    from epgraph.graph.variable import Variable


def _of_any_arity(method: Callable[..., Any]) -> Callable[..., Any]:
    """Tells a type checker that each subclass has its own number of arguments."""
    return method


class _FactorType(ABCMeta):
    """Lets a factor class answer a call that has unknowns with a factor that waits for them."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        return cls._made(args, kwargs)  # type: ignore[attr-defined]

    @property
    def __signature__(cls) -> inspect.Signature:
        own = list(inspect.signature(cls.__init__).parameters.values())[1:]  # type: ignore[misc]
        return inspect.Signature([] if cls.__init__ is object.__init__ else own)  # type: ignore[misc]


class Factor(metaclass=_FactorType):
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

    _call: Call | None = None
    """How it was made, if `conditioned_on` must make it again."""
    _observations: Callable[[], Observations | None] | None = None
    """Left by the call that made it, which alone has seen the entries that are not observed."""
    _is_defined_by_views: ClassVar[bool] = False
    """Whether replacing its `views` is enough for `conditioned_on`."""
    _locations: ClassVar[tuple[str, ...]] = ()
    """The arguments that are subtracted from its view, and so may stay unknown."""
    prefers_log_messages: ClassVar[bool] = False
    """Whether its positive variables are better off with messages that are Gaussian in the log."""
    is_deferred: ClassVar[bool] = False
    """Whether it waits for values: an argument is an expression, or a view in place of numbers."""

    @classmethod
    def _made(cls, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Factor:
        from epgraph.graph.deferred import made

        return made(cls, args, kwargs)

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
        return f"{self._kind_name}{number}({listed([v.name for v in self.variables], 4)})"

    @property
    def _kind_name(self) -> str:
        return type(self).__name__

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

    # Unknown parameters.

    def conditioned_on(self, values: Mapping[str, Any]) -> Factor:
        """This factor on its other variables, once those in `values` are numbers."""
        from epgraph.graph.deferred import conditioned

        return conditioned(self, values)

    @property
    def has_plain_parameters(self) -> bool:
        """False if a parameter reaches it through a user's function, or one such as a sine."""
        return type(self).__module__.startswith("epgraph.") and not hasattr(self, "function")

    @property
    def calls_a_function(self) -> bool:
        """Whether an argument comes from `apply`, whose cost at each point is unknown."""
        return False

    def variables_to_fix(self, fixed: frozenset[Variable]) -> frozenset[Variable]:
        """`fixed`, and whichever others must have values before this is on views alone."""
        return fixed

    def precision_scale(self, parameters: Collection[str]) -> Unknown | None:
        """The number that multiplies its Gaussian precision, if these parameters do no more."""
        return None

    @classmethod
    def _precision_scale(cls, call: Call, parameters: Collection[str]) -> Unknown | None:
        """The same for a deferred call of this class."""
        return None

    def log_density_at_each(self, points: Assignment) -> Array:
        """A row of terms for each point, which has all its variables; NaN where it is undefined."""
        from epgraph.graph.deferred import at_each_in_turn

        return at_each_in_turn(self, points)

    @classmethod
    def _traced_log_density(cls, call: Call, values: Assignment) -> Any:
        """For a deferred call of this class, at JAX's values. None leaves it to differences."""

    def _adopt(self, call: Call, values: Assignment) -> None:
        """Take from the deferred call that this came from whatever need not be computed again."""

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

    def as_scaled_noise(self) -> forms.ScaledNoise | None:
        """A flat batch as Gaussian noise whose precision is any function of one other view."""
        return None

    def as_partly_affine(self) -> PartlyAffine | None:
        """A flat batch as a likelihood on a function that is affine in all its views but one."""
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

    def as_support(self) -> tuple[Array, Array] | None:
        """The bounds on its one view, outside which the factor is zero."""
        return self.as_bounds()

    def as_table(self) -> Array | None:
        """The factor's log values, with a first axis over a batch and then one for each view."""
        return None

    def as_members(self) -> Members | None:
        """The factor as like members, whose densities can be had apart."""
        return None

    def as_observations(self) -> Observations | None:
        """The factor as data, entry by entry or row by row, if it is not a likelihood."""
        return self._observations() if self._observations else None

    def as_gate(self) -> Gate | None:
        """The factor as others that hold only at one state of a discrete variable."""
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
