"""The sparse backbone: one joint Gaussian with a sparse precision, for fields on grids and meshes.

The pattern holds every term and every site, so it is analysed once; a refresh adds the sites'
precisions, factorises, and reads the marginals from the selected inverse (Cseke and Heskes, 2011).
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from epgraph.arrays import LOG_2PI, Array, Matrix
from epgraph.backbones.gaussian.base import StackedBackbone, dense_bytes
from epgraph.backbones.gaussian.local import LocalGaussian, Visit
from epgraph.compiling.kernels import chunks
from epgraph.errors import Improper
from epgraph.factors.noise import GaussianTerm
from epgraph.families import GaussianMoments, GaussianNatural
from epgraph.graph import Layout
from epgraph.graph.view import picking, scale_rows
from epgraph.limits import require_memory
from epgraph.linalg import pair_table, row_pairs
from epgraph.linalg.cholesky import NotPositiveDefinite, analyse
from epgraph.posterior.beliefs.sparse import SparseBelief
from epgraph.sites.base import GaussianSites

# A row with more entries than this, such as a sum over a field, is kept out of the pattern.
_WIDE = 200
_MOST_WIDE_ROWS = 200  # each costs a solve in every sweep
_SEQUENTIAL_BLOCK = 128  # sites between factorisations; an update costs its square
_BYTES_AN_ENTRY = 60  # of the precision: its indices and values, in the pattern and in products
_WEAK_PIVOT = 1e-7  # below it, the wide rows are what makes the matrix definite


def wide_rows(matrix: Matrix) -> Array:
    """The rows of a CSR matrix that are cheaper as rank-one terms than as entries."""
    wide = np.diff(matrix.indptr) > _WIDE
    return wide & (wide.sum() <= _MOST_WIDE_ROWS)


class SparseBackbone(StackedBackbone):
    name = "sparse"
    joint: SparseBelief

    def __init__(
        self, layout: Layout, terms: Sequence[GaussianTerm], groups: Sequence[GaussianSites]
    ) -> None:
        super().__init__(layout, terms, groups)
        self.dense_bytes = dense_bytes(layout, terms, groups)
        self._wide_sites = [
            wide_rows(matrix) if group.width == 1 else np.zeros(group.count, dtype=bool)
            for matrix, group in zip(self.matrices, groups, strict=True)
        ]
        exact, wide, self._exact_weights = self._exact_precision()
        site_rows = zip(self.matrices, self._wide_sites, strict=True)
        wide += [matrix[np.flatnonzero(mask)].toarray() for matrix, mask in site_rows]
        self._wide = np.vstack([np.empty((0, layout.size)), *wide])
        structures = list(map(self._structure, range(len(groups))))
        self._analysis = analyse(self._pattern(exact, structures))
        self._tables = {
            k: pair_table.places(s, self._analysis) for k, s in enumerate(structures) if s
        }
        self._starts, self._columns, values = row_pairs.as_rows(self._analysis.pattern)
        self._exact = self._on_pattern(exact, np.zeros(len(values)))
        self._rows = [row_pairs.as_rows(matrix) for matrix in self.matrices]

    def _exact_precision(self) -> tuple[Matrix, list[Array], list[Array]]:
        """The terms' precision; and the wide rows that are left out of it, with their weights."""
        total = sp.csr_array((self.layout.size,) * 2)
        rows, weights = [], []
        for term, (_, matrix, *_) in zip(self.terms, self._linear, strict=True):
            precision = term.precision()
            if term.noise.is_diagonal and (wide := wide_rows(matrix)).any():
                rows.append(matrix[np.flatnonzero(wide)].toarray())
                weights.append(precision.diagonal()[wide])
                narrow = np.flatnonzero(~wide)
                matrix, precision = matrix[narrow], precision[narrow][:, narrow]
            self._require_room(matrix, term.factor.label)
            total = total + matrix.T @ (precision @ matrix)
        return sp.csr_array(total), rows, weights

    def _require_room(self, matrix: Matrix, label: str) -> None:
        """Refuse rows whose products would fill too much of the precision."""
        lengths = np.diff(matrix.indptr).astype(float)
        entries = min((lengths**2).sum(), float(np.count_nonzero(np.bincount(matrix.indices))) ** 2)
        require_memory(
            _BYTES_AN_ENTRY * entries, f"the precision that {label} adds", "use sparser views"
        )

    def _structure(self, k: int) -> pair_table.Structure | None:
        self.matrices[k].eliminate_zeros()
        plain = self.groups[k].width == 1 and not self._wide_sites[k].any()
        return pair_table.structure_of(self.matrices[k]) if plain else None

    def _pattern(self, exact: Matrix, structures: list[pair_table.Structure | None]) -> Matrix:
        pattern = abs(exact) + sp.eye_array(self.layout.size, format="csr")
        for group, matrix, wide, structure in zip(
            self.groups, self.matrices, self._wide_sites, structures, strict=True
        ):
            if structure:
                pattern = pattern + pair_table.products(structure)
                continue
            if group.width == 1 and np.diff(matrix.indptr).max() <= 1:
                continue
            members = picking(np.repeat(np.arange(group.count), group.width), group.count).T
            touched = sp.csr_array(members @ abs(matrix).sign())[np.flatnonzero(~wide)]
            self._require_room(touched, group.factor.label)
            pattern = pattern + touched.T @ touched
        return sp.csr_array(pattern + pattern.T)

    def _on_pattern(self, matrix: Matrix, values: Array) -> Array:
        """Add `matrix`, as the pairs of rows of the identity that its entries name."""
        entries, identity = matrix.tocoo(), sp.eye_array(self.layout.size, format="csr")
        entries.eliminate_zeros()
        rows, columns = entries.row.astype(np.int64), entries.col.astype(np.int64)
        target = self._starts, self._columns, values
        row_pairs.scatter(target, row_pairs.as_rows(identity), rows, columns, entries.data)
        return values

    def _solve(self, sites: list[GaussianNatural]) -> tuple[SparseBelief, float]:
        values, weights = self._exact.copy(), list(self._exact_weights)
        for k, site in enumerate(sites):
            group, rows, wide = self.groups[k], self._rows[k], self._wide_sites[k]
            precision = np.array(site.precision).reshape(-1)
            if k in self._tables:
                pair_table.scatter(values, self._tables[k], rows, precision)
                continue
            left, right = row_pairs.pairs_within(group.count, group.width)
            if wide.any():
                weights.append(precision[wide])
                left, right, precision = left[~wide], right[~wide], precision[~wide]
            row_pairs.scatter((self._starts, self._columns, values), rows, left, right, precision)
        joint = self._factorised(values, np.concatenate([np.empty(0), *weights]))
        self.lost_digits = max(0.0, -float(np.log10(joint.factor.weakest_pivot)))
        # Newton steps from the last mean, on residuals, so that a large mean costs no digits.
        for _ in range(1 if self._mean.any() and not len(joint.weights) else 3):
            joint.mean = joint.mean + joint.solve(self._gradient(sites, joint.mean))
        self._mean = joint.mean
        log_volume = 0.5 * (self.layout.size * LOG_2PI - joint.log_det)
        return joint, self._exact_part(joint.mean)[1] + log_volume

    def _moments(self, group: int) -> GaussianMoments:
        if group not in self._tables or len(self.joint.weights):
            return super()._moments(group)
        covariances = row_pairs.as_rows(self.joint.selected_inverse)[2]
        var = pair_table.gather(covariances, self._tables[group], self._rows[group])
        return self.groups[group].moments(self.view_mean(group), var[:, None, None])

    def _factorised(self, values: Array, weights: Array) -> SparseBelief:
        wide, pattern = self._wide, self._analysis.pattern
        precision = sp.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)
        # The wide rows may be all that makes the rest definite. So pin one entry of each, and
        # take the pins out again as negative rank-one terms.
        for pinned in (False, True)[: 1 + bool(len(wide))]:
            if pinned:
                pins = self._pins()
                size = np.maximum(np.abs(precision.diagonal()[pins]), 1e-300)
                units = picking(pins, self.layout.size)
                self._on_pattern(units.T @ scale_rows(size, units), precision.data)
                wide, weights = np.vstack([wide, units.toarray()]), np.append(weights, -size)
            try:
                joint = SparseBelief(
                    self.layout, self._mean, precision, wide, weights, self._analysis
                )
            except NotPositiveDefinite as failure:
                culprit = failure.index
            else:
                if pinned or not len(wide) or joint.factor.weakest_pivot > _WEAK_PIVOT:
                    return joint
        raise Improper(f"'{self.layout.describe(culprit)}'")

    def _pins(self) -> Array:
        """For each wide row, a different entry that it holds, spread along its support."""
        pins = []
        for k, row in enumerate(self._wide):
            support = np.flatnonzero(row)
            pins.append(support[(2 * k + 1) * len(support) // (2 * len(self._wide))])
        return np.unique(pins)

    def _visits(self, schedule: str) -> Iterator[Visit]:
        for k, group in enumerate(self.groups):
            width = group.width
            for block in chunks(group.count, max(1, _SEQUENTIAL_BLOCK // width)):
                matrix = self.matrices[k][block.start * width : block.stop * width]
                values, vectors = np.linalg.eigh(self.joint.covariance(matrix))
                root = vectors * np.sqrt(np.maximum(values, 0.0))
                local = LocalGaussian(matrix @ self.joint.mean, root)
                units = np.eye(len(root)).reshape(-1, width, len(root))
                for site, rows in zip(range(block.start, block.stop), units, strict=True):
                    yield self._visit_to(k, site, local, rows)
                self.catch_up()
