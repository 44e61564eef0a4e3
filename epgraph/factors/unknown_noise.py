"""Gaussian noise whose covariance or precision is unknown: its density in JAX, for samplers."""

from typing import Any

import numpy as np

from epgraph.arrays import LOG_2PI, dense
from epgraph.factors.noise import Noise
from epgraph.graph import Expression
from epgraph.graph.deferred import Call
from epgraph.graph.unknown import Assignment, given, unknowns_in


def as_multiple(
    call: Call, name: str, values: Assignment, rank: Any = None
) -> tuple[Any, Noise] | None:
    """If this precision is a number times a known matrix: the number, and that matrix's noise."""
    precision = call.arguments.get(name)
    if not isinstance(precision, Expression) or not (multiple := precision.as_multiple()):
        return None
    if name not in call.kept:
        what = f"{call.kind.__name__}: {name}"
        call.kept[name] = Noise(what, multiple[1].shape[0], precision=multiple[1], rank=rank)
    return multiple[0].given(values), call.kept[name]


def value_of(call: Call, name: str, values: Assignment, default: Any = None) -> Any:
    """An argument, as one of JAX's arrays."""
    import jax.numpy as jnp

    value = given(call.arguments.get(name, default), values)
    return jnp.asarray(
        dense(value) if unknowns_in(call.arguments.get(name)) else np.asarray(dense(value), float)
    )


def traced_log_density(
    rows: Any, call: Call, values: Assignment, cov: str, precision: str, rank: Any = None
) -> Any:
    """Of each row, under whichever of the arguments named `cov` and `precision` was given."""
    import jax.numpy as jnp
    from jax.scipy.linalg import solve_triangular

    if multiple := as_multiple(call, precision, values, rank):
        scale, unit = multiple
        return unit.log_density(rows * jnp.sqrt(scale)) + unit.rank / 2 * jnp.log(scale)
    name = precision if call.arguments.get(cov) is None else cov
    size, sign = rows.shape[1], 1 if name == precision else -1
    if not unknowns_in(known := call.arguments[name]):
        given_as = {"precision" if name == precision else "cov": known}
        return Noise(f"{call.kind.__name__}: {name}", size, rank=rank, **given_as).log_density(rows)
    matrix = value_of(call, name, values)
    if matrix.ndim < 2:
        return 0.5 * (sign * jnp.log(matrix) - LOG_2PI - rows**2 * matrix**sign).sum(axis=1)
    if rank is not None and rank < size:
        log_determinant = jnp.log(jnp.linalg.eigvalsh(matrix)[-rank:]).sum()
        return 0.5 * (log_determinant - rank * LOG_2PI - (rows * (rows @ matrix)).sum(axis=1))
    root = jnp.linalg.cholesky(matrix)
    white = rows @ root if name == precision else solve_triangular(root, rows.T, lower=True).T
    return sign * jnp.log(root.diagonal()).sum() - 0.5 * (white**2 + LOG_2PI).sum(axis=1)
