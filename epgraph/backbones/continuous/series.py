"""Power series in several variables, cut off at a total degree.

A series is the vector of its coefficients, with monomials in order of degree, so a shorter
series is a prefix of a longer one. The index tables are NumPy; the arithmetic is JAX.
"""

import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def length(dim: int, degree: int) -> int:
    """How many monomials there are, up to this degree."""
    return math.comb(dim + degree, degree)


class Series:
    """Operations on series in `dim` variables, up to `degree`."""

    def __init__(self, dim: int, degree: int) -> None:
        self.dim, self.degree = dim, degree
        # A monomial is the sorted tuple of its variables: (0, 0, 2) is θ₀² θ₂.
        self.monomials = [
            monomial
            for k in range(degree + 1)
            for monomial in itertools.combinations_with_replacement(range(dim), k)
        ]
        self._index = {monomial: i for i, monomial in enumerate(self.monomials)}
        self.powers = np.array([[m.count(i) for i in range(dim)] for m in self.monomials])
        self.degrees = self.powers.sum(1)
        self.factorials = np.array([math.prod(map(math.factorial, p)) for p in self.powers], float)

    def index(self, monomial: tuple[int, ...]) -> int:
        return self._index[tuple(sorted(monomial))]

    def sums(self, left: int, right: int) -> np.ndarray:
        """The index of each product of a monomial up to degree `left` and one up to `right`."""
        first, second = (self.monomials[: length(self.dim, k)] for k in (left, right))
        return np.array([[self.index(a + b) for b in second] for a in first])

    def layout(self, degree: int) -> np.ndarray:
        """The monomial of each entry of a symmetric tensor with `degree` axes."""
        entries = itertools.product(range(self.dim), repeat=degree)
        return np.array([self.index(entry) for entry in entries]).reshape((self.dim,) * degree)

    @functools.cached_property
    def _pairs(self) -> np.ndarray:
        products = [
            (i, j, self.index(a + b))
            for i, a in enumerate(self.monomials)
            for j, b in enumerate(self.monomials[: length(self.dim, self.degree - len(a))])
        ]
        return np.array(products).T

    def multiply(self, left: Array, right: Array) -> Array:
        i, j, k = self._pairs
        return jnp.zeros(len(self.monomials)).at[k].add(left[i] * right[j])

    def exp(self, series: Array) -> Array:
        """The exponential of a series that starts at degree two; it may be a shorter one."""
        series = jnp.pad(series, (0, len(self.monomials) - len(series)))
        one = jnp.zeros_like(series).at[0].set(1.0)
        terms = self.degree // 2
        total = one + series / terms
        for k in range(terms - 1, 0, -1):
            total = one + self.multiply(series, total) / k
        return total

    def gradient(self, series: Array) -> Array:
        """The derivative in each variable, shaped (..., dim, monomials)."""
        raised = self.sums(1, self.degree - 1)[1:]
        values = series[..., raised] * (self.powers[: raised.shape[1]].T + 1)
        padding = [(0, 0)] * series.ndim + [(0, len(self.monomials) - raised.shape[1])]
        return jnp.pad(values, padding)

    def substitute(self, series: Array, matrix: Array) -> Array:
        """The series of θ ↦ f(matrix θ)."""
        derivatives, parts = series * self.factorials, [series[:1]]
        for k in range(1, self.degree + 1):
            tensor = derivatives[self.layout(k)]
            for _ in range(k):
                tensor = jnp.tensordot(tensor, matrix, (0, 0))
            parts.append(self._distinct(tensor, k))
        return jnp.concatenate(parts)

    def taylor(self, function: Callable[[Array], Array], x: Array, degree: int) -> Array:
        """The Taylor coefficients of a vector function about x, shaped (outputs, monomials)."""
        parts = [function(x)[:, None]]
        for k in range(1, degree + 1):
            function = jax.jacfwd(function)
            parts.append(self._distinct(function(x), k))
        return jnp.concatenate(parts, axis=1)

    def _distinct(self, tensor: Array, degree: int) -> Array:
        chosen = np.flatnonzero(self.degrees == degree)
        entries = np.array([self.monomials[i] for i in chosen]).T
        return tensor[(..., *entries)] / self.factorials[chosen]


series = functools.cache(Series)
