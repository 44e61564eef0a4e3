"""Several variables laid end to end in one vector."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import Array, Matrix
from epgraph.errors import ModelError
from epgraph.graph.variable import Variable
from epgraph.graph.view import View


class Layout:
    """Where each variable's entries lie in the stacked vector. Variables are known by name."""

    def __init__(self, variables: Iterable[Variable]) -> None:
        self.variables = list(variables)
        self._starts = np.cumsum([0, *(variable.size for variable in self.variables)])
        self.slices = {
            variable.name: slice(int(start), int(start) + variable.size)
            for variable, start in zip(self.variables, self._starts, strict=False)
        }
        self.size = int(self._starts[-1])

    def matrix(self, view: View) -> Matrix:
        """B such that the flattened view is `B @ vector + view.offset`.

        Dense only if the view is one dense term on the whole vector; else CSR.
        """
        total = None
        for variable, term in view.terms.items():
            if variable.name not in self.slices:
                raise ModelError(f"'{variable.name}' is not among the variables of this Gaussian")
            if variable.size != self.size:
                term = sp.csr_array(term)
                columns = term.indices.astype(np.int64) + self.slices[variable.name].start
                term = sp.csr_array((term.data, columns, term.indptr), (view.size, self.size))
            total = term if total is None else total + term
        return total

    def split(self, vectors: Array) -> dict[str, Array]:
        """Each variable's part of `vectors` (stacked along the last axis), in its own shape."""
        return {
            v.name: vectors[..., self.slices[v.name]].reshape(vectors.shape[:-1] + v.shape)
            for v in self.variables
        }

    def describe(self, position: int) -> str:
        """The name of one entry of the vector, such as `x[3, 1]`."""
        which = int(np.searchsorted(self._starts, position, side="right")) - 1
        variable = self.variables[which]
        index = np.unravel_index(position - self._starts[which], variable.shape)
        return f"{variable.name}[{', '.join(map(str, index))}]" if index else variable.name
