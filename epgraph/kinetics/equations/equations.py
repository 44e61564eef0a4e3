"""The rate equations dx/dt = S a(t, x): what a network does when its noise is negligible."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from epgraph.arrays import Array
from epgraph.errors import DataError, ModelError
from epgraph.kinetics.equations import batches, path
from epgraph.kinetics.equations.system import System
from epgraph.kinetics.network.definition import WHOLE
from epgraph.kinetics.network.expressions import Expression, name
from epgraph.kinetics.network.syntax import blaming, parse_formula
from epgraph.limits import require_memory

if TYPE_CHECKING:
    from epgraph.kinetics.network.network import Network


class RateEquations:
    """The rate equations of a network, at its values of the parameters."""

    def __init__(self, network: Network) -> None:
        self._network, self._definition = network, network._definition

    @functools.cached_property
    def _system(self) -> System:
        network = self._network
        if not network._prepared:  # shared by the copies that differ only in parameters
            system = System(self._definition, network.propensities, network.stoichiometry)
            network._prepared.append(system)
        return network._prepared[0]

    @property
    def has_triggers(self) -> bool:
        """Whether there are events beyond `network.events`, which only paths and simulation run."""
        return bool(self._definition.triggers)

    @property
    def why_no_noise(self) -> str | None:
        """Why the network is not a jump process on numbers of molecules; None if it is one."""
        network = self._network
        if self._definition.why_no_jumps or network.size is not None:
            return self._definition.why_no_jumps
        if self._definition.in_moles:
            return "its amounts are in moles, and it has no size"
        fractional = abs(network.initial - np.round(network.initial)) > WHOLE
        for i in np.flatnonzero(fractional & network.stoichiometry.any(axis=1))[:1]:
            key, amount = network.species[i], network.initial[i]
            return f"{key} starts at {amount:g}, which is no whole number, and it has no size"
        return None

    @property
    def outputs(self) -> tuple[str, ...]:
        """The species that rules define, which are not in the state."""
        return self._definition.outputs

    def breaks(self, t0: float, t1: float) -> Array:
        """The sorted times, strictly between two, of timed events and of switches of a rate."""
        return self._system.breaks(float(t0), float(t1), self._network.parameters)

    def path(self, t0: float, t1: float, initial: ArrayLike | None = None) -> path.Path:
        """The solution from `initial`, or the network's own amounts, before any event at `t0`."""
        network = self._network
        if not -math.inf < t0 <= t1 < math.inf:
            raise DataError(f"a path runs forward between finite times, not from {t0} to {t1}")
        amounts = np.array(network.initial if initial is None else initial, dtype=float)
        if amounts.shape != network.initial.shape:
            raise ModelError(f"give one initial amount for each of {len(network.species)} species")
        self._require_known(np.isfinite(amounts))
        self._require_molecules(amounts)
        return path.solve(self._system, float(t0), float(t1), amounts, network.parameter_vector)

    def at_each(
        self, times: ArrayLike, t0: float, parameters: ArrayLike, initial: ArrayLike | None = None
    ) -> Array:
        """The amounts (points, times, species) for each row of parameters; NaN where one fails.

        Initial amounts follow the parameters, except where `initial` gives one that is not NaN.
        """
        network, points = self._network, np.asarray(parameters, dtype=float)
        if points.ndim != 2 or points.shape[1] != len(network.parameter_vector):
            raise ModelError(
                f"`parameters` has shape {points.shape}, not (points, {len(network.parameters)})"
            )
        distinct, order = np.unique(np.ravel(times).astype(float), return_inverse=True)
        for time in distinct[~(np.isfinite(distinct) & (distinct >= t0))][:1]:
            raise DataError(f"the time {time:g} is not a finite time from the start, {t0:g}, on")
        shape = len(points), len(order), len(network.species)
        require_memory(16.0 * math.prod(shape), "the paths", "take fewer points at once")
        if not math.prod(shape):
            return np.empty(shape)
        start = np.full(shape[::2], np.nan if initial is None else initial, dtype=float)
        self._require_known(~np.isnan(network.initial) | ~np.isnan(start).all(axis=0))
        values = dict(zip(network.parameters, points.T, strict=True))
        with np.errstate(all="ignore"):
            for key, formula in self._definition.initial.items():
                column = start[:, network.index(key)]
                np.copyto(column, formula.evaluate(values, 0.0), where=np.isnan(column))
        return batches.solve_each(self._system, distinct, float(t0), start, points)[:, order]

    def formula(self, text: str, *, as_in_sbml: bool = False) -> Expression:
        """A formula with its rule-defined names replaced: one in species, parameters and time.

        A species stands for its amount; with `as_in_sbml`, for what it does in the file's own
        formulas, which is usually its concentration.
        """
        definition, network = self._definition, self._network
        meanings = {**definition.derived, **(definition.concentrations if as_in_sbml else {})}
        parsed = parse_formula(
            text, dict.fromkeys([*network.species, *network.parameters, *meanings])
        )
        replacements = {}
        for key in parsed.names & meanings.keys():
            if isinstance(meaning := meanings[key], str):
                with blaming(f"'{key}'"):
                    raise ModelError(meaning)
            replacements[name(key)] = meaning
        return parsed.substitute(replacements)

    def evaluate(
        self,
        formula: str,
        times: ArrayLike,
        amounts: ArrayLike,
        parameters: ArrayLike | None = None,
        *,
        as_in_sbml: bool = False,
    ) -> Array:
        """A `formula` at amounts (..., times, species) and parameters (..., parameters).

        It is NaN or infinite where its arithmetic fails.
        """
        network, amounts = self._network, np.asarray(amounts, dtype=float)
        given = np.asarray(network.parameter_vector if parameters is None else parameters, float)
        given = given if given.ndim == 1 else given[..., None, :]
        values = dict(zip(network.species, np.moveaxis(amounts, -1, 0), strict=True))
        values |= dict(zip(network.parameters, np.moveaxis(given, -1, 0), strict=True))
        expression = self.formula(formula, as_in_sbml=as_in_sbml)
        with np.errstate(all="ignore"):
            return expression.evaluate(values, np.asarray(times, float)) + np.zeros(
                amounts.shape[:-1]
            )

    def _require_known(self, known: Array) -> None:
        if missing := [self._network.species[i] for i in np.flatnonzero(~known)]:
            raise ModelError(f"no initial amount for {', '.join(missing[:10])}")

    def _require_molecules(self, amounts: Array) -> None:
        """Mass action counts pairs as X(X − 1)/2, which is negative below one molecule."""
        network = self._network
        for reaction in self._definition.reactions:
            for key, count in reaction.reactants.items() if reaction.constant else ():
                if count > 1 and 0 < amounts[network.index(key)] * (network.size or 1) < 1:
                    raise ModelError(
                        f"reaction '{reaction.label}' counts combinations of molecules, and there "
                        f"is less than one of {key}: give the network a size, or write out the rate"
                    )
