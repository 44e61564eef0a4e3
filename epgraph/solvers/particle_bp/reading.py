"""Read a factor graph as a pairwise field.

Each entry of a variable is a node. But where a factor needs more than two entries at once, a
variable's short last axis is taken as one vector: the two coordinates of a sensor, say.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from epgraph.compiling import tracing
from epgraph.errors import ModelError
from epgraph.factors.likelihood import Likelihood
from epgraph.factors.noise import GaussianTerm
from epgraph.factors.nonlinear_dynamics import NonlinearDynamics
from epgraph.factors.potential import JointPotential, Potential
from epgraph.graph import Factor, FactorGraph, Layout, Variable, View
from epgraph.sites.product.gaussian import information_form
from epgraph.solvers.particle_bp.assembly import Term, assemble
from epgraph.solvers.particle_bp.field import DOMAINS, Field, Nodes

_LONGEST_VECTOR = 4


def read_field(graph: FactorGraph, solver: str) -> tuple[Field, Layout]:
    """The graph's nodes and edges, and the layout that the nodes' entries refer to."""
    for name in graph.processes:
        raise ModelError(f"{solver} cannot take the process '{name}': use EP")
    for name, variable in graph.variables.items():
        if variable.domain not in DOMAINS:
            raise ModelError(
                f"{solver} is for continuous variables, and '{name}' has states: use EP, "
                "which is belief propagation on those"
            )
    if not graph.variables:
        raise ModelError("the graph has no variables")
    layout, batches = Layout(graph.variables.values()), graph.batches()
    terms = [term for batch in batches for term in _terms(batch, layout, solver)]
    return assemble(_nodes(layout, _vector_variables(layout, batches, terms)), terms), layout


def _terms(batch: Factor, layout: Layout, solver: str) -> Iterator[Term]:
    if isinstance(batch, Likelihood):
        data = tuple(batch.data.values())
        yield _term(batch.scalar_log_density(), batch, batch.views, layout, data, _in_numpy(batch))
    elif isinstance(batch, JointPotential):
        flat = [view.reshape(batch.count, -1) for view in batch.views]
        scalars = [view[:, k] for view in flat for k in range(view.shape[1])]
        function = _on_scalars(batch.scalar_log_density(), batch.shapes)
        yield _term(function, batch, scalars, layout, batch.data)
    elif isinstance(batch, NonlinearDynamics) and not batch.noise.is_singular:
        yield _transitions(batch, layout)
    elif (gaussian := batch.gaussian()) is not None and not gaussian.noise.is_singular:
        yield from _gaussian_terms(gaussian, layout)
    else:
        raise ModelError(
            f"{solver} cannot take {batch.label}, which is not a product of node and edge "
            "densities: write it as a Potential, or use EP"
        )


def _term(
    function: Callable[..., Any],
    factor: Factor,
    views: Sequence[View],
    layout: Layout,
    data: tuple[np.ndarray, ...],
    in_numpy: bool = False,
) -> Term:
    matrices = [sparse.csr_array(layout.matrix(view)) for view in views]
    offsets = np.column_stack([view.offset for view in views])
    # A batch of several factors cannot go by the number of the first.
    alone = np.ptp(getattr(factor, "source", 0)) == 0
    label = factor.label if alone else f"a {type(factor).__name__}"
    return Term(function, label, matrices, offsets, data, in_numpy)


def _in_numpy(batch: Likelihood) -> bool:
    """Whether a user's subclass computes with NumPy, which JAX could not trace."""
    if isinstance(batch, Potential) or type(batch).log_density.__module__.startswith("epgraph."):
        return False
    with tracing.float64(), np.errstate(all="ignore"):
        value = batch.take(slice(0, 1)).log_density(*(np.ones(1) for _ in batch.views))
    return isinstance(value, np.ndarray | float)


def _on_scalars(function: Callable[..., Any], shapes: Sequence[tuple[int, ...]]) -> Any:
    def log_density(*arguments: Any) -> Any:
        import jax.numpy as jnp

        values, rest = [], arguments
        for shape in shapes:
            values.append(jnp.stack(rest[: math.prod(shape)]).reshape(shape))
            rest = rest[math.prod(shape) :]
        return function(*values, *rest)

    return log_density


def _transitions(dynamics: NonlinearDynamics, layout: Layout) -> Term:
    f, noise, dim, steps = dynamics.f, dynamics.noise, dynamics.dim, dynamics.steps - 1

    def log_density(before: Any, after: Any, t: Any, whitener: Any, constant: Any) -> Any:
        return constant - 0.5 * ((whitener @ (after - f(t, before))) ** 2).sum()

    views = [ends[:, k] for ends in (dynamics.x[:-1], dynamics.x[1:]) for k in range(dim)]
    whiteners = np.broadcast_to(noise.whitener, (steps, dim, dim))
    data = np.arange(steps), whiteners, np.full(steps, noise.log_constant)
    return _term(_on_scalars(log_density, [(dim,), (dim,)]), dynamics, views, layout, data)


def _quadratic(value: Any, precision: Any, shift: Any, constant: Any) -> Any:
    return constant + value * (shift - 0.5 * precision * value)


def _gaussian_terms(gaussian: GaussianTerm, layout: Layout) -> Iterator[Term]:
    def term(matrix: Any, offset: Any, precision: Any, shift: Any, constant: float) -> Term:
        count = matrix.shape[0]
        offset, *data = np.broadcast_arrays(np.zeros(count) + offset, precision, shift, constant)
        label = gaussian.factor.label
        return Term(_quadratic, label, [sparse.csr_array(matrix)], offset[:, None], tuple(data))

    noise, residual = gaussian.noise, gaussian.residual
    if not residual.size:
        return
    if noise.is_diagonal or noise.size <= _LONGEST_VECTOR:
        white = (
            residual * noise.precision**0.5 if noise.is_diagonal else residual @ noise.whitener.T
        )
        yield term(layout.matrix(white), white.offset, 1.0, 0.0, gaussian.log_constant / white.size)
        return
    # −J x y is −|J| (x ± y)² / 2 plus squares: in that form each message has a finite integral.
    precision, shift, constant = information_form(gaussian, layout)
    rows, columns, couplings = sparse.find(sparse.triu(precision, 1))
    each = sparse.eye_array(layout.size, format="csr")
    own = 2 * precision.diagonal() - abs(precision).sum(axis=1)
    used = np.flatnonzero(precision.diagonal())
    yield term(each[used], 0.0, own[used], shift[used], constant / len(used))
    pairs = each[rows] + sparse.diags_array(np.sign(couplings)) @ each[columns]
    yield term(pairs, 0.0, np.abs(couplings), 0.0, 0.0)


def _vector_variables(layout: Layout, batches: list[Factor], terms: list[Term]) -> set[str]:
    crowded = np.zeros(layout.size, dtype=bool)
    for term in terms:
        counts = np.diff(term.touched.indptr)
        crowded[term.touched.indices[np.repeat(counts > 2, counts)]] = True
    names = {v.name for v in layout.variables if crowded[layout.slices[v.name]].any()}
    for batch in batches:
        if isinstance(batch, JointPotential):
            for view, shape in zip(batch.views, batch.shapes, strict=True):
                names |= {v.name for v in view.variables if shape == v.shape[-1:]}
    return names


def _nodes(layout: Layout, vectors: set[str]) -> Nodes:
    def dimension(variable: Variable) -> int:
        last = variable.shape[-1] if variable.shape else 1
        return last if variable.name in vectors and last <= _LONGEST_VECTOR else 1

    dimensions = [dimension(variable) for variable in layout.variables]
    counts = [variable.size // d for variable, d in zip(layout.variables, dimensions, strict=True)]
    owner, lengths = np.repeat(np.arange(len(counts)), counts), np.repeat(dimensions, counts)
    axes = np.arange(max(dimensions))
    entries = np.where(axes < lengths[:, None], (np.cumsum(lengths) - lengths)[:, None] + axes, -1)
    domain = np.array([DOMAINS.index(str(variable.domain)) for variable in layout.variables])

    def name(node: int) -> str:
        variable, skipped = layout.variables[owner[node]], sum(counts[: owner[node]])
        shape = variable.shape[:-1] if lengths[node] > 1 else variable.shape
        index = [int(i) for i in np.unravel_index(node - skipped, shape)]
        if index and variable.labels is not None:
            index[0] = variable.labels[index[0]]
        return variable.name + (str(index) if index else "")

    return Nodes(entries, domain[owner], name)
