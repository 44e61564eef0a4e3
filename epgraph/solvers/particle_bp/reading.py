"""Read a factor graph as a pairwise field.

Each entry of a variable is a node. But where a factor needs more than two entries at once, a
variable's short last axis is taken as one vector: the two coordinates of a sensor, say.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular

from epgraph.arrays import Array, Matrix
from epgraph.errors import ModelError
from epgraph.factors.integrand import Integrand
from epgraph.factors.likelihood import Likelihood
from epgraph.factors.noise import GaussianTerm
from epgraph.factors.potential import WholeFactor
from epgraph.factors.transition import Transition
from epgraph.graph import Factor, FactorGraph, Layout, View
from epgraph.numerics.weights import TIE
from epgraph.solvers.particle_bp.assembly import Elements, assemble
from epgraph.solvers.particle_bp.field import DOMAINS, NodeLayout, PairwiseField
from epgraph.solvers.particle_bp.potentials import LogPotential, traced_part
from epgraph.structure.refusals import require_factors

_LONGEST_VECTOR = 4  # the particles needed grow exponentially with a node's dimension
_MOST_ARGUMENTS = 64  # each is traced apart; a factor with more is refused before that cost


def read_field(graph: FactorGraph, solver: str) -> PairwiseField:
    """The graph's nodes and edges, with their potentials."""
    for name in graph.processes:
        raise ModelError(f"{solver} cannot take the process '{name}': use EP")
    for name, variable in graph.variables.items():
        if variable.domain not in DOMAINS:
            raise ModelError(
                f"{solver} is for continuous variables, and '{name}' has states: use EP, "
                "which is belief propagation on those"
            )
    require_factors(graph)
    layout, batches = Layout(graph.variables.values()), graph.batches()
    terms = [term for batch in batches for term in _terms(batch, layout, solver)]
    return assemble(NodeLayout(layout, _vector_variables(layout, batches, terms)), terms)


def _terms(batch: Factor, layout: Layout, solver: str) -> Iterator[Elements]:
    transition, arguments = batch.as_transition(), sum(view.size for view in batch.views)
    if isinstance(batch, Integrand):
        yield _members(batch, layout)
    elif (gaussian := batch.gaussian()) and not gaussian.noise.is_singular:
        yield from _gaussian_terms(gaussian, layout)
    elif transition and not transition.unknown and not transition.noise.is_singular:
        yield _transitions(transition, layout)
    elif batch.has_log_density and not (gaussian or transition) and arguments <= _MOST_ARGUMENTS:
        yield _members(WholeFactor(batch), layout)
    else:
        raise ModelError(
            f"{solver} cannot take {batch.label}, which is not a product of node and edge "
            "densities: write it as a Potential, or use EP"
        )


def _members(batch: Integrand, layout: Layout) -> Elements:
    function, scalars, shapes = batch.scalar_log_density(), list(batch.views), batch.member_shapes
    if any(shapes):
        flat = [view.reshape(batch.count, -1) for view in batch.views]
        scalars = [view[:, k] for view in flat for k in range(view.shape[1])]
        function = _on_scalars(function, shapes)
    # A batch of several factors cannot go by the number of the first.
    label = batch.label if np.ptp(batch.source) == 0 else f"a {type(batch).__name__}"
    try:
        function = traced_part(function, len(scalars), batch.member_data, label)
    except Exception:  # a likelihood that is written in NumPy is called as it is
        if not isinstance(batch, Likelihood) or batch.is_written_in_jax():
            raise
    return Elements(function, label, *_affine(scalars, layout), batch.member_data)


def _affine(views: Sequence[View], layout: Layout) -> tuple[list[sparse.csr_array], Array]:
    matrices = [sparse.csr_array(layout.matrix(view)) for view in views]
    return matrices, np.column_stack([view.offset for view in views])


def _on_scalars(function: LogPotential, shapes: Sequence[tuple[int, ...]]) -> LogPotential:
    def log_density(*arguments: Any) -> Any:
        import jax.numpy as jnp

        values, rest = [], arguments
        for shape in shapes:
            values.append(jnp.stack(rest[: math.prod(shape)]).reshape(shape))
            rest = rest[math.prod(shape) :]
        return function(*values, *rest)

    return log_density


def _transitions(dynamics: Transition, layout: Layout) -> Elements:
    f, noise, dim, steps = dynamics.predict, dynamics.noise, dynamics.dim, dynamics.steps - 1

    def log_density(before: Any, after: Any, t: Any, whitener: Any, constant: Any) -> Any:
        return constant - 0.5 * ((whitener @ (after - f(t, before))) ** 2).sum()

    views = [ends[:, k] for ends in (dynamics.states[:-1], dynamics.states[1:]) for k in range(dim)]
    whiteners = np.broadcast_to(noise.whitener, (steps, dim, dim))
    data = np.arange(steps), whiteners, np.full(steps, noise.log_constant)
    traced = traced_part(_on_scalars(log_density, [(dim,), (dim,)]), 2 * dim, data, dynamics.label)
    return Elements(traced, dynamics.label, *_affine(views, layout), data)


def _quadratic(value: Any, precision: Any, shift: Any, constant: Any) -> Any:
    return constant + value * (shift - 0.5 * precision * value)


def _gaussian_terms(gaussian: GaussianTerm, layout: Layout) -> Iterator[Elements]:
    def term(matrix: Matrix, offset: Array | float, *coefficients: Array | float) -> Elements:
        offset, *data = np.broadcast_arrays(np.zeros(matrix.shape[0]) + offset, *coefficients)
        label = gaussian.factor.label
        traced = traced_part(_quadratic, 1, data, label)
        return Elements(traced, label, [sparse.csr_array(matrix)], offset[:, None], tuple(data))

    noise, residual = gaussian.noise, gaussian.residual
    if not residual.size:
        return
    if noise.is_diagonal or noise.size <= _LONGEST_VECTOR:
        white = residual * noise.precision**0.5 if noise.is_diagonal else _whitened(gaussian)
        yield term(layout.matrix(white), white.offset, 1.0, 0.0, gaussian.log_constant / white.size)
        return
    # −J x y is −|J| (x ± y)² / 2 plus squares: in that form each message has a finite integral.
    precision, shift, constant = gaussian.information_form(layout)
    precision = sparse.csr_array(precision)
    if noise.by_covariance:  # what is left of a zero after inversion is no edge
        scale = sparse.diags_array(np.sqrt(precision.diagonal()))
        precision = precision.multiply(abs(precision) > TIE * scale @ (precision != 0) @ scale)
    rows, columns, couplings = sparse.find(sparse.triu(precision, 1))
    each = sparse.eye_array(layout.size, format="csr")
    own = 2 * precision.diagonal() - abs(precision).sum(axis=1)
    used = np.flatnonzero(precision.diagonal())
    yield term(each[used], 0.0, own[used], shift[used], constant / len(used))
    pairs = each[rows] + sparse.diags_array(np.sign(couplings)) @ each[columns]
    yield term(pairs, 0.0, np.abs(couplings), 0.0, 0.0)


def _whitened(gaussian: GaussianTerm) -> View:
    """Its zeros decide which nodes are joined, so they must not depend on pivots or on rounding."""
    noise = gaussian.noise
    if not noise.by_covariance:
        return gaussian.residual @ noise.whitener.T
    return gaussian.residual @ solve_triangular(cholesky(noise.given), np.eye(noise.size))


def _vector_variables(layout: Layout, batches: list[Factor], terms: list[Elements]) -> set[str]:
    crowded = np.zeros(layout.size, dtype=bool)
    for term in terms:
        counts = np.diff(term.touched.indptr)
        crowded[term.touched.indices[np.repeat(counts > 2, counts)]] = True
    names = {v.name for v in layout.variables if crowded[layout.slices[v.name]].any()}
    for batch in batches:
        if isinstance(batch, Integrand):
            for view, shape in zip(batch.views, batch.member_shapes, strict=True):
                names |= {v.name for v in view.variables if shape == v.shape[-1:]}
    return names & {v.name for v in layout.variables if v.shape and v.shape[-1] <= _LONGEST_VECTOR}
