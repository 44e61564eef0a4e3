"""The log normaliser of labels in chains and trees, in JAX (Pearl, 1988; Rabiner, 1989).

A scan from the leaves gives the value. Its gradient is the labels' posterior, which a scan from the
roots gives: differentiating the first scan would copy every node at each step.
"""

from typing import Any

import jax
import jax.numpy as jnp

from epgraph.numerics.forest import Forest


def log_normaliser(forest: Forest, scores: Any, log_tables: Any) -> Any:
    """`scores` are log potentials (nodes, states), and `log_tables` are as the forest has them."""
    if not len(forest.parents):
        return _log_sum(scores).sum()
    both = jnp.concatenate([log_tables, log_tables.mT])
    tables = both[forest.tables + forest.flipped * len(log_tables)]
    return _over_trees(scores, tables, forest.parents, forest.children, forest.roots)


def _log_sum(logs: Any) -> Any:
    return jax.nn.logsumexp(logs, axis=-1)


def _from_leaves(scores: Any, tables: Any, parents: Any, children: Any) -> Any:
    """For each node and state, the log likelihood of its subtree."""

    def step(below: Any, edge: Any) -> Any:
        table, parent, child = edge
        own = below[parent] + _log_sum(table + below[child])
        return jax.lax.dynamic_update_index_in_dim(below, own, parent, 0), None

    return jax.lax.scan(step, scores, (tables, parents, children), reverse=True)[0]


@jax.custom_jvp
def _over_trees(scores: Any, tables: Any, parents: Any, children: Any, roots: Any) -> Any:
    return _log_sum(_from_leaves(scores, tables, parents, children)[roots]).sum()


@_over_trees.defjvp
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    scores, tables, parents, children, roots = map(jnp.asarray, primals)
    below = _from_leaves(scores, tables, parents, children)
    joint = tables + below[children][:, None]
    given_parent = jnp.where(joint == -jnp.inf, 0.0, jax.nn.softmax(joint))

    def step(shares: Any, edge: Any) -> Any:
        table, parent, child = edge
        own = (shares[parent][:, None] * table).sum(axis=0)
        return jax.lax.dynamic_update_index_in_dim(shares, own, child, 0), None

    shares = jnp.zeros_like(below).at[roots].set(jax.nn.softmax(below[roots]))
    shares = jax.lax.scan(step, shares, (given_parent, parents, children))[0]
    pairs = shares[parents][..., None] * given_parent
    slope = (shares * tangents[0]).sum() + (pairs * tangents[1]).sum()
    return _log_sum(below[roots]).sum(), slope
