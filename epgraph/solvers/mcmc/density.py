"""A graph's joint density and its gradient, in the form that other samplers take.

    density = joint_density(graph)
    blackjax.nuts(density.log_density, step_size, inverse_mass).init(density.initial)
    numpyro.infer.NUTS(potential_fn=density.potential)    # run(key, init_params=density.initial)
    density.constrain(draws)                              # the variables, by name

The position is one unconstrained vector. Positive, unit and truncated variables are transformed;
dense, singular and stationary Gaussian priors are written as functions of white noise. Jacobians
and constants are included, so exp(log_density) integrates to the evidence.
"""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, as_float
from epgraph.compiling.tracing import float64
from epgraph.errors import AccuracyWarning, ModelError
from epgraph.factors.interval import Interval
from epgraph.factors.noise import GaussianTerm
from epgraph.factors.stationary_field import TOLERATED_EXCESS, StationaryField
from epgraph.graph import Factor, FactorGraph, Layout
from epgraph.solvers.mcmc.coordinates import Field, Subspace, bounded_parts, leading_entries
from epgraph.solvers.mcmc.preconditioning import by_prior
from epgraph.solvers.mcmc.traced_views import as_slice, evaluate, half_square, over_rows
from epgraph.structure.refusals import refusal, require_density


class JointDensity:
    """The density of a graph's unknowns and data, over a vector of `size` free coordinates.

    `log_density` and `potential` are JAX functions, which compute in the caller's precision: wrap
    the sampler in `jax.enable_x64(True)`. The other methods take and give NumPy float64.
    """

    def __init__(self, graph: FactorGraph, solver: str = "joint_density") -> None:
        require_density(graph, solver)
        self.layout = Layout(graph.variables.values())
        self.factors = graph.batches()
        """The factors that no part stands in for."""
        self._solver = solver
        self.parts: list[Any] = self._choose_parts()
        ends = np.cumsum([part.size for part in self.parts])
        self.slices = [
            slice(end - part.size, end) for part, end in zip(self.parts, ends, strict=True)
        ]
        self.size = int(ends[-1])

    def log_density(self, position: Any) -> Any:
        """The log density at one position."""
        values, total = self._place(position)
        for factor in self.factors:
            total += self._log_factor(factor, values)
        return total

    def potential(self, position: Any) -> Any:
        """Minus the log density, as NumPyro's `potential_fn`."""
        return -self.log_density(position)

    @cached_property
    def initial(self) -> Array:
        """A position at the centre of the graph's Gaussian factors."""
        return by_prior(self).centre

    def value_and_gradient(self, position: Any) -> tuple[float, Array]:
        """The log density and its gradient, compiled."""
        with float64():
            value, gradient = self._gradient(self._positions(position))
        return float(value), np.array(gradient)

    def constrain(self, positions: Any) -> dict[str, Array]:
        """The variables by name, for positions stacked along the last axis."""
        return self.layout.split(self.stack(positions))

    def stack(self, positions: Any) -> Array:
        """The same, end to end along the last axis."""
        positions = self._positions(positions)
        return self._stack(positions.reshape(-1, self.size)).reshape(*positions.shape[:-1], -1)

    def stacked(self, position: Any) -> Any:
        """All the variables end to end, as a JAX function of one position."""
        import jax.numpy as jnp

        return jnp.concatenate([value.reshape(-1) for value in self._place(position)[0].values()])

    @cached_property
    def _stack(self) -> Callable[[Array], Array]:
        return over_rows(self.stacked, self.size)

    @cached_property
    def _gradient(self) -> Callable[..., Any]:
        import jax

        return jax.jit(jax.value_and_grad(self.log_density))

    def _positions(self, positions: Any) -> Array:
        positions = as_float(positions, "a position")
        if positions.shape[-1:] != (self.size,):
            raise ModelError(f"a position has {self.size} coordinates, not shape {positions.shape}")
        return positions

    def _place(self, position: Any) -> tuple[dict[str, Any], Any]:
        import jax.numpy as jnp

        position = jnp.asarray(position)
        x: Any = jnp.zeros(self.layout.size, position.dtype)
        total = 0.0
        for part, where in zip(self.parts, self.slices, strict=True):
            views = part.factor.views[1:] if isinstance(part, Field) else ()
            known = self.layout.split(x) if views else {}
            entries, share = part.place(position[where], *(evaluate(v, known) for v in views))
            x, total = x.at[as_slice(part.entries)].set(entries), total + share
        return self.layout.split(x), total

    def _log_factor(self, factor: Factor, values: dict[str, Any]) -> Any:
        import jax

        term = self.gaussian_terms.get(factor)
        if term is not None and sp.issparse(term.noise.given):
            residual = evaluate(term.residual, values).reshape(-1)
            return term.log_constant - half_square(term.precision())(residual)
        try:
            return jax.numpy.sum(factor.log_density(*(evaluate(v, values) for v in factor.views)))
        except jax.errors.JAXTypeError as error:
            reason = "its log density is not written with jax.numpy, so it has no gradient"
            raise refusal(self._solver, factor, reason, "EP, or rewrite it") from error

    def describe_fault(self, position: Array) -> str:
        """Which factor has no finite density or gradient at `position`."""
        import jax

        for factor in self.factors:
            with float64():
                value, gradient = jax.value_and_grad(
                    lambda u, factor=factor: self._log_factor(factor, self._place(u)[0])
                )(position)
            if not np.isfinite(value):
                return f"the log density of {factor.label} is {value}"
            if not np.isfinite(gradient).all():
                return f"the gradient of {factor.label} is not finite"
        return "a variable overflows"

    def check_embeddings(self, draws: Array) -> dict[str, int]:
        """How many of 100 draws of the variables dropped eigenvalues of a field; warns if many."""
        rows = draws.reshape(-1, self.layout.size)
        tried = [self.layout.split(row) for row in rows[:: max(1, len(rows) // 100)]]
        repairs = {}
        for part in [part for part in self.parts if isinstance(part, Field)]:
            field = part.factor
            cases = [[view.evaluate(values) for view in field.views[1:]] for values in tried]
            cases = cases[:1] if field.has_fixed_correlation else cases
            excess = np.array([field.excess(part.torus, *case) for case in cases])
            if dropped := int(np.count_nonzero(excess > 1e-12)):
                repairs[f"{field.label}: negative eigenvalues dropped, of {len(cases)} draws"] = (
                    dropped
                )
            if excess.mean() > 10 * TOLERATED_EXCESS:
                complaint = field.complaint(part.torus, *cases[int(excess.argmax())])
                warnings.warn(f"at some draws, {complaint}", AccuracyWarning, stacklevel=4)
        return repairs

    # Choosing the coordinates.

    @cached_property
    def gaussian_terms(self) -> dict[Factor, GaussianTerm]:
        plain = (f for f in self.factors if not isinstance(f, StationaryField))
        return {factor: term for factor in plain if (term := factor.gaussian()) is not None}

    def _choose_parts(self) -> list[Any]:
        low, high = np.full((2, self.layout.size), [[-np.inf], [np.inf]])
        for variable in self.layout.variables:
            if variable.domain != "real":
                low[self.layout.slices[variable.name]] = 0.0
                high[self.layout.slices[variable.name]] = (
                    1.0 if variable.domain == "unit" else np.inf
                )
        open_ = np.isinf(low)
        fields = self._fields(open_)
        self._add_intervals(low, high)
        generated: list[Any] = [*self._subspaces(open_, np.isinf(low) & np.isinf(high)), *fields]
        rest = np.ones(self.layout.size, bool)
        for part in generated:
            rest[part.entries] = False
        return [*bounded_parts(np.flatnonzero(rest), low, high), *generated]

    def _fields(self, open_: Array) -> list[Field]:
        """Each field takes its entries out of `open_`, and needs its hyperparameters first."""
        fields, read = [], np.zeros(self.layout.size, bool)
        for factor in [f for f in self.factors if isinstance(f, StationaryField)]:
            for view in factor.views[1:]:
                read[sp.csr_array(self.layout.matrix(view)).indices] = True
            entries = leading_entries(factor.views[0], self.layout)
            plain = factor.views[0].as_selection() and entries is not None
            if plain and open_[entries].all() and not read[entries].any():
                assert entries is not None
                fields.append(Field(factor, entries))
                open_[entries] = False
                self.factors.remove(factor)
        return fields

    def _add_intervals(self, low: Array, high: Array) -> None:
        """An `Interval` on a single entry is a bound; one on a combination stays a wall."""
        for factor in [f for f in self.factors if isinstance(f, Interval)]:
            matrix = sp.csr_array(self.layout.matrix(factor.view))
            rows = np.flatnonzero(np.diff(matrix.indptr) == 1)
            rows = rows[matrix.data[matrix.indptr[rows]] != 0]
            first = matrix.indptr[rows]
            ends = (np.array([factor.low, factor.high]) - factor.view.offset)[:, rows]
            ends = np.sort(ends / matrix.data[first], axis=0)
            np.maximum.at(low, matrix.indices[first], ends[0])
            np.minimum.at(high, matrix.indices[first], ends[1])
            if (low >= high).any():
                name = self.layout.describe(int(np.argmax(low >= high)))
                raise ModelError(f"{factor.label} leaves no value for {name}")

    def _subspaces(self, open_: Array, unbounded: Array) -> list[Subspace]:
        chosen = []
        for factor, term in self.gaussian_terms.items():
            noise = term.noise
            if noise.is_singular or (
                noise.by_covariance and not noise.is_diagonal and term.residual.shape[0] == 1
            ):
                entries = sp.csr_array(self.layout.matrix(term.residual)).indices
                if noise.is_singular and not open_[entries].all():
                    reason = "it is singular, on entries that are constrained or under a field"
                    raise refusal(self._solver, factor, reason, "EP")
                own = leading_entries(term.residual, self.layout)
                if noise.is_singular or (own is not None and (open_ & unbounded)[entries].all()):
                    chosen.append(term)
        if not chosen:
            return []
        subspace = Subspace.build(chosen, self.layout)
        self.factors = [factor for factor in self.factors if factor not in subspace.factors]
        return [subspace]


def joint_density(graph: FactorGraph) -> JointDensity:
    """The graph's joint density, for BlackJAX, NumPyro or an optimiser."""
    return JointDensity(graph)
