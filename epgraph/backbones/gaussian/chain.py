"""The chain backbone: a Kalman smoother, for state-space models with a small state.

Every factor beside the dynamics must keep within one time step, though it may read static
variables too, which join the state. It then adds to that step's message, exactly if it is
Gaussian, and through its sites if not (Heskes and Zoeter, 2002).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from epgraph.arrays import LOG_2PI, Array, dense
from epgraph.backbones.base import Patch
from epgraph.backbones.gaussian.base import GaussianBackbone, dense_bytes
from epgraph.backbones.gaussian.local import LocalGaussian, Visit
from epgraph.compiling.kernels import blas_threads_for, blas_threads_pay
from epgraph.errors import Improper, ModelError
from epgraph.factors.noise import LinearTerm
from epgraph.families import GaussianNatural
from epgraph.limits import require_memory
from epgraph.linalg import kalman, row_pairs
from epgraph.posterior import Belief
from epgraph.posterior.beliefs.augmented import AugmentedBelief
from epgraph.posterior.beliefs.chain import ChainBelief
from epgraph.structure.conditioning import whiten
from epgraph.structure.parts import Parts
from epgraph.structure.state_space import NotAStateSpace, StateSpace, step_of_each

_MATRICES_A_STEP = 10  # messages, gains, roots and covariances, with the smoother's copies
_WIDEST_ROOT = 4  # times the state's size; a root that has grown wider is squared up by QR


@dataclass
class LinearSteps:
    """x[t+1] = A x[t] + drive[t] + root ε. `A` and `root` may have a first axis over time."""

    A: Array
    drive: Array
    root: Array
    message: tuple[Array, Array] | None = None
    """The precision and shift that each step also puts on the x[t] that it leaves."""

    def at(self, t: int) -> tuple[Array, Array, Array]:
        A, root = (m[t] if m.ndim == 3 else m for m in (self.A, self.root))
        return A, self.drive[t], root


class ChainBackbone(GaussianBackbone):
    """A wrapper may replace `steps`, which count from the next refresh on."""

    name = "chain"
    joint: ChainBelief
    after_filtering: Callable[[int, LocalGaussian], None] | None = None
    """Told of each step's filtered state, before the filter takes the step that leaves it."""
    keeps_backward = False
    """Whether `smoothed` holds the backward messages."""

    def __init__(self, parts: Parts, space: StateSpace) -> None:
        """Raises `NotAStateSpace`. Nonlinear dynamics leave `steps.A` for a wrapper to fill in."""
        super().__init__(parts.layout, parts.terms, parts.groups)
        self.space, self.length, self.dim = space, space.transition.steps, space.slicing.dim
        require_memory(
            8.0 * _MATRICES_A_STEP * self.length * self.dim * (self.dim + 1),
            f"a Kalman smoother for {space.transition.label}",
            'use EP(messages="diag"), or a shorter series',
        )
        self.threaded_blas = blas_threads_pay(self.dim)
        self.dense_bytes = dense_bytes(self.layout, self.terms, self.groups)
        self.steps = self._augmented_steps()
        located = [space.slicing.augmented(group.view, group.width) for group in self.groups]
        self.matrices, self.offsets = [m for m, _ in located], [offset for _, offset in located]
        self._site_steps = [
            step_of_each(matrix, self.dim, group.width, group.factor.label)
            for matrix, group in zip(self.matrices, self.groups, strict=True)
        ]
        self._rows = [row_pairs.as_rows(matrix) for matrix in self.matrices]
        with blas_threads_for(self.dim):
            self._read_terms()

    def _augmented_steps(self) -> LinearSteps:
        transition, statics = self.space.transition, self.space.slicing.statics.size
        A = np.zeros((transition.dim,) * 2) if transition.f else dense(transition.A)
        if not statics:
            return LinearSteps(A, transition.drive, transition.noise.root)
        drive = np.pad(transition.drive, ((0, 0), (0, statics)))
        root = np.pad(transition.noise.root, ((0, statics), (0, 0)))
        return LinearSteps(la.block_diag(A, np.eye(statics)), drive, root)

    def _read_terms(self) -> None:
        """A covariance on the first state enters by its root, so that it may be singular."""
        self._observed: list[LinearTerm] = []
        self._precision = np.zeros((self.length, self.dim, self.dim))
        self._shift, opening = np.zeros((self.length, self.dim)), []
        for term in self.terms:
            noise, width = term.noise, 1 if term.noise.is_diagonal else term.noise.size
            matrix, offset = self.space.slicing.augmented(term.residual, width)
            linear = LinearTerm(term.factor.label, matrix, offset, noise)
            if (
                not step_of_each(matrix, self.dim, width, linear.label).any()
                and noise.by_covariance
            ):
                opening.append(linear._replace(matrix=matrix[:, : self.dim]))
                continue
            if noise.is_singular:
                raise NotAStateSpace(f"{noise.what} is singular, and not on the first state")
            pairs = row_pairs.pairs_within(len(offset) // width, width)
            weights = np.tile(dense(noise.precision).reshape(-1), linear.draws)
            row_pairs.scatter_blocks(self._precision, row_pairs.as_rows(matrix), *pairs, weights)
            weighted = noise.times_precision(offset.reshape(linear.draws, -1))
            self._shift -= (matrix.T @ weighted.reshape(-1)).reshape(self._shift.shape)
            self._observed.append(linear)
        frame = whiten(self.dim, opening)
        self._first = (frame.origin, dense(frame.basis)), frame.basis.shape[1] - frame.rank
        self._log_first = frame.log_scale + 0.5 * frame.rank * LOG_2PI

    def messages(self, sites: list[GaussianNatural]) -> tuple[Array, Array]:
        """The precision and the shift that the terms and these sites put on each step."""
        precision, shift = self._precision.copy() if sites else self._precision, self._shift
        for k, (group, site) in enumerate(zip(self.groups, sites, strict=True)):
            pairs = row_pairs.pairs_within(group.count, group.width)
            weights = np.array(site.precision).reshape(-1)
            row_pairs.scatter_blocks(precision, self._rows[k], *pairs, weights)
            shift = shift + self.site_gradient(k, site).reshape(shift.shape)
        return precision, shift

    def refresh(self, sites: list[GaussianNatural]) -> None:
        with blas_threads_for(self.dim):
            super().refresh(sites)

    def _solve(self, sites: list[GaussianNatural]) -> tuple[ChainBelief, float]:
        """The steps' own `message` is scaled to 1 at the mean, as the sites are."""
        (precision, shift), steps = self.messages(sites), self.steps
        if steps.message:
            precision, shift = precision.copy(), shift.copy()
            precision[:-1] += steps.message[0]
            shift[:-1] += steps.message[1]
        try:
            self.smoothed = smoothed = kalman.smooth(
                steps.A,
                steps.drive,
                steps.root,
                precision,
                shift,
                *self._first,
                self.keeps_backward,
            )
        except kalman.ImproperChain as failure:
            raise Improper(self._describe(failure.step)) from None
        inflation = np.einsum("tii,tii->t", precision, smoothed.covs).max()
        self.lost_digits = float(np.log10(max(inflation, 1.0)))
        log_normaliser = smoothed.log_normaliser + self._log_first + self.space.slicing.log_jacobian
        for term in self._observed:
            residual = term.matrix @ smoothed.means.reshape(-1) + term.offset
            log_normaliser += term.noise.log_density(residual.reshape(term.draws, -1)).sum()
        return ChainBelief.of(self.layout, smoothed), float(log_normaliser)

    def _describe(self, step: int) -> str:
        slicing = self.space.slicing
        names = [f"{name}[{step}]" for name in slicing.fields.slices] + list(slicing.statics.slices)
        return " or ".join(f"'{name}'" for name in names)

    def _in_variables(self, chain: ChainBelief) -> Belief:
        return chain if self.space.is_plain else AugmentedBelief(self.space.slicing, chain)

    def belief(self) -> Belief:
        return self._in_variables(self.joint)

    def filtered_belief(self) -> Belief:
        return self._in_variables(self.filtered)

    def stages(self, schedule: str) -> Iterator[list[Patch]]:
        # These two say how often messages pass between steps, and here one pass is exact.
        return super().stages("parallel" if schedule in ("static", "greedy") else schedule)

    # Sites up to step t do not change how x[t+1] depends on x[t], so one forward pass is exact.

    def _visits(self, schedule: str) -> Iterator[Visit]:
        orders = [np.argsort(steps, kind="stable") for steps in self._site_steps]
        bounds = [
            np.searchsorted(steps[order], np.arange(self.length + 1))
            for steps, order in zip(self._site_steps, orders, strict=True)
        ]
        states = self._filtered_states() if schedule == "filter" else self._smoothed_states()
        for t, local in enumerate(states):
            for k, (order, bound) in enumerate(zip(orders, bounds, strict=True)):
                for site in order[bound[t] : bound[t + 1]]:
                    yield self._visit_to(k, site, local, self._site_rows(k, site))
        self.catch_up()

    def _site_rows(self, group: int, site: int) -> Array:
        (starts, columns, values), width = self._rows[group], self.groups[group].width
        rows = np.zeros((width, self.dim))
        for row in range(width):
            entries = slice(starts[site * width + row], starts[site * width + row + 1])
            rows[row, columns[entries] % self.dim] = values[entries]
        return rows

    def _smoothed_states(self) -> Iterator[LocalGaussian]:
        means, _, gains, roots, first_root, *_ = self.smoothed
        local = LocalGaussian(means[0], first_root)
        yield local
        for t in range(self.length - 1):
            local = _moved(local, gains[t], means[t + 1] - gains[t] @ means[t], roots[t])
            yield local

    def _filtered_states(self) -> Iterator[LocalGaussian]:
        means, covs = np.empty_like(self._shift), np.empty_like(self._precision)
        local = self.first_state(self._precision, self._shift)
        for t in range(self.length):
            if t:
                local = _moved(local, *self.steps.at(t - 1))
                if self._precision[t].any():
                    local.absorb(np.eye(self.dim), self._precision[t], self._shift[t])
            yield local
            means[t], covs[t] = local.mean, local.root @ local.root.T
            if self.after_filtering and t + 1 < self.length:
                self.after_filtering(t, local)
        self.filtered = ChainBelief(self.layout, means, covs, None, None)

    def first_state(self, precision: Array, shift: Array) -> LocalGaussian:
        """The first state, given only the first of these `messages`."""
        none = np.empty((0, self.dim, self.dim))
        try:
            alone = kalman.smooth(none, none[:, 0], none, precision[:1], shift[:1], *self._first)
        except kalman.ImproperChain:
            raise ModelError(
                f"filtering needs a proper prior on {self._describe(0)}: add one (a nonlinear "
                "chain starts from a filter under every solver with sites)"
            ) from None
        return LocalGaussian(alone.means[0], alone.first_root)


def _moved(local: LocalGaussian, A: Array, drive: Array, noise_root: Array) -> LocalGaussian:
    root = np.hstack([A @ local.root, noise_root])
    if root.shape[1] > _WIDEST_ROOT * len(root):
        root = np.asarray(np.linalg.qr(root.T, mode="r")).T
    return LocalGaussian(A @ local.mean + drive, root)
