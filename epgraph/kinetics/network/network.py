"""The reaction network that users build, inspect and simulate."""

import copy
import dataclasses
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from epgraph.arrays import Matrix, as_float, dense
from epgraph.errors import ModelError
from epgraph.graph.applied import apply
from epgraph.graph.unknown import unknowns_in
from epgraph.kinetics.formats.sbml.reader import parse_sbml
from epgraph.kinetics.formats.text import parse_text, read_model_file
from epgraph.kinetics.network import variants
from epgraph.kinetics.network.definition import Definition, Draft, by_species, finite, require_few
from epgraph.kinetics.network.events import Event, schedule
from epgraph.kinetics.network.reactions import Propensities
from epgraph.kinetics.network.syntax import blaming, quoted, unknown, write_equation
from epgraph.runtime.progress import running

if TYPE_CHECKING:
    from epgraph.kinetics.equations.equations import RateEquations
    from epgraph.kinetics.equations.system import System

Pairs = Mapping[Any, Any] | Iterable[tuple[Any, Any]]


class Network:
    """Species, and the reactions that change their amounts.

    Args:
        reactions: Rates by equation, as in `{"X + Y -> 2 Y": 0.004}`, or a list of such pairs.
            A number is a mass-action constant, and becomes the parameter k1, k2, ... of its
            position. Mass action counts combinations: "2 X -> Y" fires at k·X(X−1)/2.
            A formula without species, such as "beta / N", is a mass-action constant too.
            A formula with species, such as "v * X / (K + X)", is the whole propensity.
            So is a function of (t, x) in `jax.numpy`. "A <-> B" takes a pair of rates.
        parameters: Values of the names in the formulas.
        initial: Amounts at the start, by name or in the order of the species.
        species: All species, in order. The default is the order of first appearance.
        events: New amounts by time, as in `{25: {"X": 50, "Y": "Y / 2"}}`.

    Attributes:
        species: The names of the species.
        reactions: A label for each reaction.
        stoichiometry: The change that each reaction makes, of shape (species, reactions).
        initial: The amounts at the start; NaN where none was stated.
        parameter_vector: The values of `parameters`, in their order.
        propensities: All rates, as a hashable JAX function of (t, x, parameter_vector).
        events: The timed events, in order.
    """

    species: tuple[str, ...]
    reactions: tuple[str, ...]
    stoichiometry: np.ndarray
    initial: np.ndarray
    parameter_vector: np.ndarray
    propensities: Propensities
    events: tuple[Event, ...]

    def __init__(
        self,
        reactions: Pairs,
        parameters: Mapping[str, float] | None = None,
        initial: Mapping[str, float | str] | ArrayLike | None = None,
        species: Sequence[str] | None = None,
        events: Pairs = (),
    ) -> None:
        draft = Draft(species)
        for equation, rate in _pairs(reactions, "reactions", "{'X -> Y': 0.1}"):
            draft.add_equation(equation, rate)
        for key, value in (parameters or {}).items():
            draft.add_parameter(key, value)
        if initial is not None:
            for key, amount in by_species(initial, list(draft.species)).items():
                draft.add_initial(key, amount)
        for time, changes in _pairs(events, "events", "{25: {'X': 50}}"):
            draft.add_event(time, changes)
        self._define(draft.finish())

    @classmethod
    def from_stoichiometry(
        cls,
        reactants: ArrayLike,
        products: ArrayLike,
        rates: Sequence[Any],
        species: Sequence[str] | None = None,
        **options: Any,
    ) -> Self:
        """From the counts consumed and produced, each of shape (species, reactions).

        Species are named X1, X2, ... by default. `options` are those of `Network`.
        """
        consumed, produced = _counts(reactants, "reactants"), _counts(products, "products")
        names = [f"X{i + 1}" for i in range(len(consumed))] if species is None else list(species)
        if not consumed.shape == produced.shape == (len(names), len(rates)):
            raise ModelError(
                f"reactants {consumed.shape} and products {produced.shape} must both have the "
                f"shape (species, reactions), here ({len(names)}, {len(rates)})"
            )
        equations = [
            write_equation(*({names[i]: side[i] for i in np.flatnonzero(side)} for side in sides))
            for sides in zip(consumed.T, produced.T, strict=True)
        ]
        return cls(zip(equations, rates, strict=True), species=names, **options)

    @classmethod
    def from_text(cls, text: str) -> Self:
        """From lines such as "X + Y -> 2 Y : beta", "beta = 0.004" and "X = 120"."""
        return cls._of(parse_text(text))

    @classmethod
    def from_sbml(cls, path: str | os.PathLike[str]) -> Self:
        """From an SBML file. What it says and epgraph cannot run is refused by name."""
        with blaming(str(path)):
            return cls._of(parse_sbml(read_model_file(Path(path))))

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Self:
        """From a file of either kind, SBML or plain text, told apart by its content."""
        with blaming(str(path)):
            text = read_model_file(Path(path))
            is_xml = text.lstrip().startswith("<") and not text.lstrip().startswith(("<-", "<="))
            return cls._of(parse_sbml(text) if is_xml else parse_text(text))

    @property
    def parameters(self) -> dict[str, float]:
        """The values of the parameters, by name."""
        return dict(zip(self.propensities.parameters, self.parameter_vector.tolist(), strict=True))

    @property
    def degree(self) -> int | None:
        """The highest degree of a rate in the amounts; None unless all are polynomial formulas."""
        return self.propensities.degree

    @property
    def size(self) -> float | None:
        """The number of molecules in one unit of amount, if `with_size` has given it."""
        return self._definition.size

    @property
    def equations(self) -> "RateEquations":
        """The rate equations, for the solvers."""
        from epgraph.kinetics.equations.equations import RateEquations

        return RateEquations(self)

    def index(self, species: str) -> int:
        """The position of a species in the state."""
        if species not in self.species:
            raise unknown("species", species, self.species)
        return self.species.index(species)

    def with_parameters(self, /, **values: Any) -> Self:
        """A copy with other values of some parameters. It needs no new compilation.

        If some are variables or expressions, the result is an expression for `Reactions`.
        """
        if unknowns_in([*values.values()]):
            self.with_parameters(**{key: self.parameters.get(key, 0.0) for key in values})
            return apply(partial(_with_parameters, self, [*values]), *values.values())  # type: ignore[return-value]
        parameters = self.parameters
        for key, value in values.items():
            if key not in parameters:
                raise unknown("parameter", key, parameters)
            parameters[key] = finite(value, f"the parameter '{key}'")
        network = copy.copy(self)
        network._prepared = self._prepared
        network._bind(parameters)
        return network

    def with_size(self, molecules_per_unit: float) -> Self:
        """A copy in which one unit of amount is so many molecules, which sets the noise.

        Amounts and rates stay in the model's own units. A reaction changes an amount by its
        stoichiometry over the size, and mass action for "2 X" becomes k·X(X − 1/size)/2.
        """
        size = finite(molecules_per_unit, "the size")
        if size <= 0:
            raise ModelError(f"the size is {size:g}; it counts molecules, so it must be positive")
        return self._of(variants.with_size(self._current(), size))

    def with_initial(self, /, **amounts: float) -> Self:
        """A copy in which some species start at these amounts."""
        return self._of(variants.with_initial(self._current(), by_species(amounts, self.species)))

    def counting(self, reaction: str | int, name: str, *, reset_after: ArrayLike = ()) -> Self:
        """A copy with a last species, `name`, that starts at 0 and counts a reaction's firings.

        `reaction` is its equation, its label in `reactions`, or its position there. Just after each
        time in `reset_after` the count starts again, so that at those times it is an incidence.
        """
        times = np.unique(as_float(reset_after, "reset_after"))
        return self._of(variants.with_counter(self._current(), reaction, name, times))

    def simulate(
        self,
        times: ArrayLike,
        initial: Mapping[str, float] | ArrayLike | None = None,
        runs: int | None = None,
        seed: int | None = 0,
        start: float = 0.0,
        max_steps: int = 100_000_000,
        *,
        progress: bool | str = "auto",
    ) -> np.ndarray:
        """Exact draws of the jump process at `times`, by Gillespie's direct method.

        Paths begin at time `start` from `initial`, or from the network's own initial amounts.
        The result has shape (times, species), or (runs, times, species) if `runs` is given.
        More than `max_steps` reactions between two times raise `InferenceError`.
        `progress` is as for `EP`.
        """
        from epgraph.kinetics.simulation.paths import simulate

        amounts = self.initial.copy()
        if initial is not None:
            for key, amount in by_species(initial, self.species).items():
                amounts[self.index(key)] = finite(amount, f"the initial amount of {key}")
        count = 1 if runs is None else runs
        with running("simulate", progress):
            paths = simulate(self, times, amounts, count, seed, start, max_steps)
        return paths[0] if runs is None else paths

    def __repr__(self) -> str:
        shown = "; ".join(self.reactions[:6]) + ("; ..." if len(self.reactions) > 6 else "")
        return f"<Network of {len(self.species)} species: {shown}>"

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_prepared": []}  # it may hold compiled functions

    @classmethod
    def _of(cls, definition: Definition) -> Self:
        network = cls.__new__(cls)
        network._define(definition)
        return network

    def _current(self) -> Definition:
        return dataclasses.replace(self._definition, parameters=self.parameters)

    def _define(self, definition: Definition) -> None:
        self._definition = definition
        self._prepared: list[System] = []
        self.species = definition.species
        self.reactions = tuple(reaction.label for reaction in definition.reactions)
        row = {key: i for i, key in enumerate(self.species)}
        self.stoichiometry = np.zeros((len(self.species), len(self.reactions)))
        for column, reaction in enumerate(definition.reactions):
            for sign, side in ((-1, reaction.reactants), (1, reaction.products)):
                for key, count in side.items():
                    self.stoichiometry[row[key], column] += sign * count
        self.stoichiometry.flags.writeable = False  # copies share it
        laws = tuple(reaction.law for reaction in definition.reactions)
        self.propensities = Propensities(self.species, tuple(definition.parameters), laws)
        self._bind(definition.parameters)

    def _bind(self, parameters: Mapping[str, float]) -> None:
        """Set, and check, all that depends on the values of the parameters."""
        initial, signed = dict.fromkeys(self.species, math.nan), self._definition.signed
        for key, formula in self._definition.initial.items():
            initial[key] = formula.number(parameters)
            if not math.isfinite(initial[key]) or (initial[key] < 0 and key not in signed):
                raise ModelError(
                    f"the initial amount of {key} is {initial[key]:g}; "
                    "it must be finite and not negative"
                )
        for reaction in self._definition.reactions:
            with blaming(f"reaction {quoted(reaction.label)}"):
                reaction.check_sign(parameters, initial)
        self.parameter_vector = np.array(list(parameters.values()), dtype=float)
        self.initial = np.array(list(initial.values()))
        self.events = schedule(self._definition.events, self.species, parameters)


def _with_parameters(network: Network, names: list[str], *values: float) -> Network:
    return network.with_parameters(**dict(zip(names, values, strict=True)))


def _pairs(given: Pairs, what: str, example: str) -> list[tuple[Any, Any]]:
    items = given.items() if isinstance(given, Mapping) else given
    pairs = list(items) if isinstance(items, Iterable) else [items]
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise ModelError(f"`{what}` must be a dict such as {example}, or a list of such pairs")
    return pairs


def _counts(matrix: Matrix, what: str) -> np.ndarray:
    if len(np.shape(matrix)) != 2:
        raise ModelError(f"`{what}` must be a matrix of shape (species, reactions)")
    require_few("species", np.shape(matrix)[0])
    require_few("reactions", np.shape(matrix)[1])
    counts = np.asarray(dense(matrix), dtype=float)
    wrong = ~np.isfinite(counts) | (counts < 0) | (counts != np.round(counts))
    for row, column in np.argwhere(wrong)[:1]:
        raise ModelError(
            f"{what}[{row}, {column}] is {counts[row, column]:g}; "
            "counts are whole numbers, and not negative"
        )
    return counts
