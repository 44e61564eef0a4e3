"""The trapezoid rule on a lattice in the frame of a mode, filled outward while there is mass.

Its error falls exponentially with the spacing. Cells widen away from the mode, so heavy tails take
few of them. Within a cell the log density is a parabola along each axis, which gives the quantiles.
"""

import numpy as np
from scipy.special import logsumexp, softmax

from epgraph.arrays import Array
from epgraph.numerics.quasi_random import uniform_points
from epgraph.solvers.integration.integral import FINE_POINTS, Integral, failures_as_zero
from epgraph.solvers.integration.modes import Mode
from epgraph.solvers.integration.target import Target

SPACINGS = {1: 0.65, 2: 1.0, 3: 1.25}  # sds, by the number of parameters
_STRETCH = 4.0  # sds, beyond which cells grow in proportion to their distance
_DEPTH = 6.0  # nats below the top, at which a cell's share of the variance no longer counts
_MOST_LEVERAGE = 1000.0  # a tail that would count for more has no variance to find
_SHARPEST, _MOST_UNRESOLVED = 4.0, 0.03
"""A second difference of the log density that is resolved, and the mass that may have more."""
_MOST_CELLS = 3000

Cell = tuple[int, ...]


def on_a_lattice(target: Target, mode: Mode) -> Integral | None:
    """None if even a finer lattice does not resolve the density, as at a wall."""
    spacing, logs = SPACINGS[target.size], dict[Cell, float]()
    for _ in range(4 - target.size + target.is_cheap):
        lattice = _Lattice(target, mode, spacing, logs)
        if not lattice.fill():
            return None
        if lattice.is_resolved():
            return lattice.integral()
        if np.isnan([*logs.values()]).any() and (rough := lattice.integral()).is_spoilt():
            return rough
        spacing, logs = spacing / 2, {tuple(2 * k for k in cell): log for cell, log in logs.items()}
    return None


class _Lattice:
    def __init__(self, target: Target, mode: Mode, spacing: float, logs: dict[Cell, float]) -> None:
        self.target, self.mode, self.spacing, self.logs = target, mode, spacing, logs
        self._moves = np.vstack([np.eye(target.size, dtype=int), -np.eye(target.size, dtype=int)])

    def _positions(self, cells: Array) -> Array:
        # Not a matrix product, whose rounding may depend on the number of rows.
        scores = _STRETCH * np.sinh(cells * self.spacing / _STRETCH)
        return self.mode.centre + (scores[:, None] * self.mode.axes).sum(axis=2)

    def _log_volumes(self, cells: Array) -> Array:
        widths = self.spacing * np.cosh(cells * self.spacing / _STRETCH)
        return np.log(widths).sum(axis=1) + np.linalg.slogdet(self.mode.axes)[1]

    def _masses(self) -> tuple[Array, Array]:
        """The cells, and the logs of their masses."""
        cells, logs = np.array([*self.logs]), np.array([*self.logs.values()])
        return cells, failures_as_zero(logs) + self._log_volumes(cells)

    def fill(self) -> bool:
        """False if that takes too many cells."""
        coordinates, centre = self.target.coordinates, self.mode.centre
        usual = coordinates.stacked(centre[None])
        sds = (
            np.linalg.norm(coordinates.stacked(centre + 0.01 * self.mode.axes.T) - usual, axis=0)
            * 100
        )
        live = np.zeros((1, self.target.size), int)
        if self.target.has_spare_room and not self.logs:  # all that a Gaussian would need
            reach = _STRETCH * np.arcsinh(np.sqrt(2 * _DEPTH) / _STRETCH) / self.spacing
            live = np.indices([2 * int(reach) + 1] * len(centre)).reshape(len(centre), -1).T - int(
                reach
            )
            live = live[np.linalg.norm(live, axis=1) <= reach]
        while True:
            if new := self._unknown_around(live):
                self.logs.update(zip(new, self.target(self._positions(np.array(new))), strict=True))
            if len(self.logs) > _MOST_CELLS:
                return False
            cells, masses = self._masses()
            with np.errstate(all="ignore"):
                leverage = np.nanmax(
                    ((coordinates.stacked(self._positions(cells)) - usual) / sds) ** 2,
                    axis=1,
                    initial=0.0,
                )
            was, live = (
                live,
                cells[
                    masses + np.log1p(np.minimum(leverage / 4, _MOST_LEVERAGE))
                    > masses.max() - _DEPTH
                ],
            )
            if not new and np.array_equal(was, live):
                return bool(np.isfinite(masses.max()))

    def _unknown_around(self, live: Array) -> list[Cell]:
        """On a line, one more at each end saves a call for the price of a point."""
        moves = np.vstack([0 * self._moves[:1], self._moves])
        new = {*map(tuple, np.vstack(live + moves[:, None]).tolist())} - self.logs.keys()
        if new and self.target.size == 1 and self.target.has_spare_room:
            new |= {(k + int(np.sign(k)),) for (k,) in new} - self.logs.keys()
        return sorted(new)

    def _neighbours(self, cells: Array, masses: Array) -> tuple[Array, Array]:
        """How much higher the next cells are, ahead and behind on each axis; NaN if not known."""
        known = dict(zip(map(tuple, cells.tolist()), masses, strict=True))
        around = (cells[:, None] + self._moves).tolist()
        with np.errstate(invalid="ignore"):
            rises = (
                np.array([[known.get(tuple(c), np.nan) for c in row] for row in around])
                - masses[:, None]
            )
        return rises[:, : self.target.size], rises[:, self.target.size :]

    def is_resolved(self) -> bool:
        cells, masses = self._masses()
        ahead, behind = self._neighbours(cells, masses)
        with np.errstate(invalid="ignore"):
            rough = (np.abs(ahead + behind) > _SHARPEST).any(axis=1)
        return bool(softmax(masses) @ rough < _MOST_UNRESOLVED)

    def integral(self) -> Integral:
        cells, masses = self._masses()
        nodes, logs = self._positions(cells), np.array([*self.logs.values()])
        points, weights = self._within_cells(cells, masses)
        return Integral(
            "lattice",
            float(logsumexp(masses)),
            points,
            weights,
            nodes,
            logs,
            self._log_volumes(cells),
        )

    def _within_cells(self, cells: Array, masses: Array) -> tuple[Array, Array]:
        ahead, behind = self._neighbours(cells, masses)
        # The outermost cells go on as they came, and a cliff may not raise the other side.
        ahead, behind = (
            np.nan_to_num(np.where(np.isnan(a), -b, a), neginf=-50.0, posinf=50.0)
            for a, b in ((ahead, behind), (behind, ahead))
        )
        ahead, behind = (
            np.maximum(a, np.minimum(-b - 1.5 * _SHARPEST, 0.0))
            for a, b in ((ahead, behind), (behind, ahead))
        )
        # Heavy cells get more points, in powers of two so that each has an even share of them.
        shares = softmax(masses / 2) * FINE_POINTS
        counts = np.where(
            masses > masses.max() - 25, 2 ** np.round(np.log2(np.maximum(shares, 1))), 0
        ).astype(int)
        order = np.argsort(-counts, kind="stable")
        owner = np.repeat(order, counts[order])
        offsets = uniform_points(len(owner), self.target.size) - 0.5
        rises = offsets * ((ahead - behind)[owner] + offsets * (ahead + behind)[owner]) / 2
        weights = softmax(
            masses[owner] + np.minimum(rises, _SHARPEST).sum(axis=1) - np.log(counts[owner])
        )
        return self._positions(cells[owner] + offsets), weights
