"""A graph's joint density and its gradient, in the form that other samplers take.

    density = joint_density(graph)
    blackjax.nuts(density.log_density, step_size, inverse_mass).init(density.initial)
    numpyro.infer.NUTS(potential_fn=density.potential)    # run(key, init_params=density.initial)
    density.constrain(draws)                              # the variables, by name

The position is one unconstrained vector. Positive, unit and truncated variables are transformed;
dense, singular and stationary Gaussian priors are written as functions of white noise. Discrete
variables are summed out. Jacobians and constants are included, so exp(log_density) integrates to
the evidence.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, as_float
from epgraph.compiling.tracing import float64
from epgraph.errors import AccuracyWarning, ModelError, warn
from epgraph.factors.noise import GaussianTerm
from epgraph.factors.stationary_field import TOLERATED_EXCESS
from epgraph.graph import Factor, FactorGraph, Layout
from epgraph.graph.domains import bounds, couples_entries, transform_of
from epgraph.graph.factor import listed
from epgraph.graph.factor_graph import batched
from epgraph.solvers.mcmc import coordinates
from epgraph.solvers.mcmc.coordinates import Block, Coupled, FieldNoise, Subspace, entries_of
from epgraph.solvers.mcmc.preconditioning import by_prior
from epgraph.solvers.mcmc.sums import Sum, sums_of
from epgraph.solvers.mcmc.traced_views import as_slice, evaluate, half_square, over_rows
from epgraph.structure.labels import has_labels
from epgraph.structure.refusals import refusal, require_density

if TYPE_CHECKING:
    import jax
    from numpy.typing import ArrayLike

_CHECKED_DRAWS = 100  # each check of a field's embedding costs an FFT
_NO_EXCESS = 1e-12  # of the variance: below this, negative eigenvalues are the FFT's rounding


class JointDensity:
    """The density of a graph's unknowns and data, over a vector of `size` free coordinates.

    `log_density` and `potential` are JAX functions, which compute in the caller's precision: wrap
    the sampler in `jax.enable_x64(True)`. The other methods take and give NumPy float64.
    """

    def __init__(self, graph: FactorGraph, solver: str = "joint_density") -> None:
        require_density(graph, solver, sums_labels=True)
        self.layout = Layout(v for v in graph.variables.values() if not v.is_discrete)
        self.factors = batched(factor for factor in graph.factors if not has_labels(factor))
        """The factors that no block stands in for, and that are in none of the `sums`."""
        self.sums = sums_of(graph, solver)
        self._solver = solver
        self.low, self.high = np.full((2, self.layout.size), [[-np.inf], [np.inf]])
        """The bounds of each entry of the stacked variables."""
        self.blocks: list[tuple[Block, slice]] = []
        """Each with the place of its coordinates in a position."""
        self.size = 0
        for block in self._choose_blocks():
            self.blocks.append((block, slice(self.size, self.size + block.size)))
            self.size += block.size

    def log_density(self, position: ArrayLike) -> jax.Array:
        """The log density at one position."""
        values, total = self._place(position)
        for _, term in self._terms():
            total += term(values)
        return total

    def potential(self, position: ArrayLike) -> jax.Array:
        """Minus the log density, as NumPyro's `potential_fn`."""
        return -self.log_density(position)

    @cached_property
    def initial(self) -> Array:
        """A position at the centre of the graph's Gaussian factors."""
        return by_prior(self).centre

    def value_and_gradient(self, position: ArrayLike) -> tuple[float, Array]:
        """The log density and its gradient, compiled."""
        with float64():
            value, gradient = self._gradient(self._positions(position))
        return float(value), np.array(gradient)

    def constrain(self, positions: ArrayLike) -> dict[str, Array]:
        """The variables by name, for positions stacked along the last axis."""
        return self.layout.split(self.stack(positions))

    def stack(self, positions: ArrayLike) -> Array:
        """The same, end to end along the last axis."""
        positions = self._positions(positions)
        return self._stack(positions.reshape(-1, self.size)).reshape(*positions.shape[:-1], -1)

    def stacked(self, position: ArrayLike) -> jax.Array:
        """All the variables end to end, as a JAX function of one position."""
        import jax.numpy as jnp

        return jnp.concatenate([value.reshape(-1) for value in self._place(position)[0].values()])

    @cached_property
    def _stack(self) -> Callable[[Array], Array]:
        return over_rows(self.stacked, self.size)

    @cached_property
    def _gradient(self) -> Callable[[Array], tuple[jax.Array, jax.Array]]:
        import jax

        from epgraph.compiling.traced_function import compiled, trace

        return compiled(jax.value_and_grad, trace(self.log_density, np.zeros(self.size)))

    def _positions(self, positions: ArrayLike) -> Array:
        positions = as_float(positions, "a position")
        if positions.shape[-1:] != (self.size,):
            raise ModelError(f"a position has {self.size} coordinates, not shape {positions.shape}")
        return positions

    def _place(self, position: ArrayLike) -> tuple[dict[str, Any], Any]:
        import jax.numpy as jnp

        position = jnp.asarray(position)
        x: Any = jnp.zeros(self.layout.size, position.dtype)
        total = 0.0
        for block, where in self.blocks:
            views = block.field.views[1:] if isinstance(block, FieldNoise) else ()
            known = self.layout.split(x) if views else {}
            entries, share = block.place(position[where], *(evaluate(v, known) for v in views))
            x, total = x.at[as_slice(block.entries)].set(entries), total + share
        return self.layout.split(x), total

    def _terms(self) -> Iterator[tuple[str, Callable[[dict[str, Any]], Any]]]:
        """The shares of the log density beside those of the blocks, each with its name."""
        for factor in self.factors:
            yield factor.label, partial(self._log_factor, factor)
        for own in self.sums:
            name = f"the sum over {listed([factor.label for factor in own.factors], 4)}"
            yield name, partial(self._log_sum, own)

    def _log_sum(self, own: Sum, values: dict[str, jax.Array]) -> jax.Array:
        import jax

        try:
            return own.log_sum(values)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            names = listed([factor.label for factor in own.factors], 4)
            raise ModelError(
                f"{self._solver} cannot take {names}: a log density among them is not written with "
                "jax.numpy, so it has no gradient. Use EP, or rewrite it"
            ) from error

    def _log_factor(self, factor: Factor, values: dict[str, jax.Array]) -> jax.Array:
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

        for name, term in self._terms():
            with float64():
                value, gradient = jax.value_and_grad(lambda u, term=term: term(self._place(u)[0]))(
                    position
                )
            if not np.isfinite(value):
                return f"the log density of {name} is {value}"
            if not np.isfinite(gradient).all():
                return f"the gradient of {name} is not finite"
        return "a variable overflows"

    def check_embeddings(self, draws: Array) -> dict[str, int]:
        """At how many draws a field's embedding dropped eigenvalues; warns if that matters."""
        rows = draws.reshape(-1, self.layout.size)
        tried = [self.layout.split(row) for row in rows[:: max(1, len(rows) // _CHECKED_DRAWS)]]
        repairs = {}
        for field, torus in ((block.field, block.torus) for block in self.fields):
            cases = [[view.evaluate(values) for view in field.views[1:]] for values in tried]
            cases = cases[:1] if field.has_fixed_correlation else cases
            excess = np.array([field.excess(torus, *case) for case in cases])
            if count := int(np.count_nonzero(excess > _NO_EXCESS)):
                what = f"{field.label}: negative eigenvalues dropped, of {len(cases)} draws"
                repairs[what] = count
            if excess.mean() > 10 * TOLERATED_EXCESS:  # 0.1%: still below a run's Monte Carlo error
                complaint = field.complaint(torus, *cases[int(excess.argmax())])
                warn(f"at some draws, {complaint}", AccuracyWarning)
        return repairs

    # Choosing the coordinates.

    @cached_property
    def gaussian_terms(self) -> dict[Factor, GaussianTerm]:
        plain = (factor for factor in self.factors if not factor.as_stationary_field())
        return {factor: term for factor in plain if (term := factor.gaussian()) is not None}

    def _choose_blocks(self) -> list[Block]:
        coupled, available = [], np.ones(self.layout.size, bool)
        for variable in self.layout.variables:
            where = self.layout.slices[variable.name]
            self.low[where], self.high[where] = bounds(variable.domain)
            available[where] = variable.domain == "real"
            if couples_entries(variable.domain):
                transform = transform_of(variable.domain, variable.shape)
                rows = math.prod(variable.shape[: -2 if variable.domain == "covariance" else -1])
                coupled.append(Coupled(np.arange(where.start, where.stop), transform, rows))
        self.fields = self._fields(available)
        self._add_bounds()
        blocks: list[Block] = [*coupled, *self._subspaces(available), *self.fields]
        rest = np.ones(self.layout.size, bool)
        for block in blocks:
            rest[block.entries] = False
        return [*coordinates.entrywise(np.flatnonzero(rest), self.low, self.high), *blocks]

    def _fields(self, available: Array) -> list[FieldNoise]:
        """Each field takes its entries out of `available`, and needs its hyperparameters first."""
        blocks, read = [], np.zeros(self.layout.size, bool)
        for factor in list(self.factors):
            if (field := factor.as_stationary_field()) is None:
                continue
            for view in field.views[1:]:
                read[entries_of(view, self.layout)] = True
            own = coordinates.leading_entries(field.views[0], self.layout)
            if own is not None and field.views[0].as_selection() and (available & ~read)[own].all():
                blocks.append(FieldNoise(field, own))
                available[own] = False
                self.factors.remove(factor)
        return blocks

    def _add_bounds(self) -> None:
        """Bounds on a single entry go into its transform; those on a combination stay a wall."""
        for factor in self.factors:
            if (support := factor.as_support()) is None:
                continue
            view = factor.views[0]
            matrix = sp.csr_array(self.layout.matrix(view))
            rows = np.flatnonzero(np.diff(matrix.indptr) == 1)
            rows = rows[matrix.data[matrix.indptr[rows]] != 0]
            first = matrix.indptr[rows]
            ends = np.array([np.broadcast_to(end, view.shape).ravel() for end in support])
            ends = np.sort((ends - view.offset)[:, rows] / matrix.data[first], axis=0)
            np.maximum.at(self.low, matrix.indices[first], ends[0])
            np.minimum.at(self.high, matrix.indices[first], ends[1])
            if (empty := self.low >= self.high).any():
                name = self.layout.describe(int(empty.argmax()))
                raise ModelError(f"{factor.label} leaves no value for {name}")

    def _subspaces(self, available: Array) -> list[Subspace]:
        """One block for the singular terms, and the dense covariances on unbounded entries."""
        chosen, unbounded = {}, available & np.isinf(self.low) & np.isinf(self.high)
        for factor, term in self.gaussian_terms.items():
            noise, residual = term.noise, term.residual
            if noise.is_singular:
                if not available[entries_of(residual, self.layout)].all():
                    reason = "it is singular, on entries that are constrained or under a field"
                    raise refusal(self._solver, factor, reason, "EP")
                chosen[factor] = term
            elif noise.by_covariance and not noise.is_diagonal and len(residual) == 1:
                own = coordinates.leading_entries(residual, self.layout)
                if own is not None and unbounded[entries_of(residual, self.layout)].all():
                    chosen[factor] = term
        self.factors = [factor for factor in self.factors if factor not in chosen]
        return [Subspace(list(chosen.values()), self.layout)] if chosen else []


def joint_density(graph: FactorGraph) -> JointDensity:
    """The graph's joint density, for BlackJAX, NumPyro or an optimiser."""
    return JointDensity(graph)
