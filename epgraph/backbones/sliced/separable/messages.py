"""The variances of a separable field, from messages that keep the whole of its prior.

Slice t has the precision Q / k[t] + Λ[t], with Λ = W + forward + backward. Exactly, the local terms
L = W[t] + backward[t] reach the slice before as ρ² L (1 + q Σ L)⁻¹, which is dense. Here Σ becomes
a number s for each node: the prior variance of those spatial modes that matter there,

    backward[t−1] = ρ² L / (1 + q s L),

and likewise forwards, by the regression of x[t] on x[t+1]. The slice that receives the message
decides s. It asks by what ratio R a node's variance would fall under a prior a times as precise:

    R = (a + z) / (1 + z),    z = k s Λ.

That is exact for a lone site, and for independent nodes. The field forgets in about 4 k / q steps,
and so a prior stiffer by that much separates the modes that the messages must tell apart.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any, Literal, TypeVar

import numpy as np
from scipy import sparse

from epgraph.arrays import Array
from epgraph.backbones.sliced.messages import Messages
from epgraph.backbones.sliced.precision import Indefinite, Indices
from epgraph.backbones.sliced.separable.model import SeparablePrecision
from epgraph.backbones.sliced.separable.slices import SlicePattern
from epgraph.backbones.sliced.separable.time_average import TimeAverage
from epgraph.compiling.kernels import in_parallel, single_threaded_blas
from epgraph.limits import require_memory
from epgraph.linalg.cholesky import NotPositiveDefinite
from epgraph.linalg.entries import Entries

Result = TypeVar("Result")
Others = Literal["factorised", "interpolated", "carried"]

_LEAST_STIFFER = 8.0  # is added to a, so that R still tells something if the field forgets at once
Spacing = tuple[float, int]
CLOSE, SPARING, ROUGH = (0.2, 8), (0.5, 8), (0.5, 20)
"""Between the knots, at which s is measured: a share of the field's memory, and the most slices."""
_WIDEST = 4.0  # times the variance of the smoothest mode: the most that s can be
_BYTES_AN_ENTRY = 48.0  # both messages, the local terms, the covariance, and copies
_NO_SIGNAL = 1e-9  # a smaller z is rounding
_THREADED_FROM = 300  # nodes: smaller slices spend their time in Python, which threads do not share


class SeparableMessages(Messages):
    """`forward` and `backward` hold the local terms alone, and `mode_variance` is s at `knots`."""

    precision: SeparablePrecision

    def __init__(self, precision: SeparablePrecision, entries: Entries | None = None) -> None:
        length, n = precision.shape
        entries = entries or Entries(n, precision.rows, precision.columns)
        require_memory(
            _BYTES_AN_ENTRY * length * len(entries),
            f"passing separable messages on {len(entries):,} pairs of nodes that factors join",
            'use views that touch fewer states, or messages="chordal"',
        )
        super().__init__(precision, entries)
        self.pattern = SlicePattern(precision.prior.Q, self.entries)
        self._coupled = (
            precision.keys // n**2,
            self.entries.find(precision.rows, precision.columns),
        )
        self.given_lasting = np.ones(self.forward.shape)
        """Each slice's covariance on `entries`, were the lasting field known."""
        self.knots = self._knots(CLOSE)
        self.mode_variance: Array | None = None
        self._renewed_with: Array | None = None
        self.factorised = 0
        self.note_prior()

    def _knots(self, spacing: Spacing) -> Indices:
        """Closer near the ends, where the message from one side is still building up."""
        prior, last = self.precision.prior, self.pairs
        memory = 2 * np.median(prior.scales[1:] / prior.noise)
        share, most = spacing
        stride = int(np.clip(round(share * memory), 1, most))
        even = np.linspace(0, last, -(-last // stride) + 1).round().astype(np.int64)
        return np.unique(np.r_[even, 1, last - 1])

    def note_prior(self) -> None:
        """Note that the precision has a new prior."""
        prior, pattern = self.precision.prior, self.pattern
        pattern.set_prior(prior.Q)
        self._prior_covariance = pattern.covariance(1.0, np.zeros(len(self.entries)))
        self._prior_variance = self._prior_covariance[self.entries.diagonal]
        smoothest = prior.factor.solve(np.ones(self.entries.n))
        self._widest = _WIDEST * np.maximum(smoothest, self._prior_variance)

    def renew_knots(self, spacing: Spacing) -> None:
        """Fit the knots to the prior's present memory."""
        knots = self._knots(spacing)
        if self.mode_variance is not None:
            self.mode_variance = np.exp(self._between_knots(np.log(self.mode_variance))[knots])
            self._sent_with = self.mode_variance
        self.knots = knots

    def local_terms(self) -> Array:
        """W, on `entries`."""
        if self.pattern.is_diagonal:
            return self.precision.diagonal
        local = np.zeros(self.forward.shape)
        local[:, self.entries.diagonal] = self.precision.diagonal
        local[self._coupled] = self.precision.couplings
        return local

    def send(self) -> None:
        """Pass all messages, which costs no factorisation."""
        assert self.mode_variance is not None
        prior, pattern, local = self.precision.prior, self.pattern, self.local_terms()
        self._local, self._sent_with = local, self.mode_variance
        s = self.sent_with()

        def faded(terms: Array, decay: float, noise: Array) -> Array:
            return pattern.scaled(terms, decay**2 / (1 + noise * pattern.row_sums(np.abs(terms))))

        for t, share in enumerate(prior.scales[:-1] / prior.scales[1:]):
            decay, noise = share * prior.decay[t], share * prior.noise[t] * s[t + 1]
            self.forward[t + 1] = faded(self.forward[t] + local[t], decay, noise)
        for t in range(self.pairs - 1, -1, -1):
            decay, noise = prior.decay[t], prior.noise[t] * s[t]
            self.backward[t] = faded(self.backward[t + 1] + local[t + 1], decay, noise)
        self.average = TimeAverage(prior, pattern, local)
        self.last_seen = int(np.flatnonzero(local.any(axis=1)).max(initial=0))
        """Later slices are forecasts, whose covariances follow exactly from this one's."""

    def renew(self, others: Others = "factorised", same_modes: bool = False) -> float:
        """Pass the messages and factorise the slices. Returns the largest relative change of an sd.

        The `others`, between the knots, are always factorised if some factor joins two nodes.
        With `same_modes`, s stays as it is.
        """
        if self.mode_variance is None:
            self.mode_variance = np.tile(self._prior_variance, (len(self.knots), 1))
            self.send()
            self._measure_knots()
        self.send()
        covariance, diagonal, knots = self.given_lasting, self.entries.diagonal, self.knots
        before = covariance[knots][:, diagonal]
        at_knots = (
            np.array(self._each(self._covariance, knots)) if same_modes else self._measure_knots()
        )
        change = np.log(at_knots[:, diagonal] / before)
        if others == "factorised" or not self.pattern.is_diagonal:
            between = np.setdiff1d(np.arange(self.last_seen + 1), knots)
            self._each(lambda t: np.copyto(covariance[t], self._covariance(t)), between)
        else:
            self._fill_in(at_knots, self._renewed_with if others == "carried" else None)
        self._renewed_with = self._local.copy() if self.pattern.is_diagonal else None
        covariance[self.knots] = at_knots
        for t in range(self.last_seen + 1, self.pairs + 1):
            kept, added = self.precision.prior.carried(t - 1, t)
            covariance[t] = kept * covariance[t - 1] + added * self._prior_covariance
        self.publish()
        return 0.5 * float(np.abs(change[self.knots <= self.last_seen]).max())

    def _fill_in(self, at_knots: Array, old: Array | None) -> None:
        """Interpolate the cavities, so that none becomes improper; or given the `old` local terms,
        only their change."""
        variance, knots = self.given_lasting, self.knots
        renewed = np.maximum(1 / at_knots - self._local[knots], _NO_SIGNAL / at_knots)
        if old is None:
            cavities = np.exp(self._between_knots(np.log(renewed)))
        else:
            cavities = np.maximum(1 / variance - old, _NO_SIGNAL / variance)
            cavities *= np.exp(self._between_knots(np.log(renewed / cavities[knots])))
        variance[:] = 1 / np.maximum(cavities + self._local, _NO_SIGNAL * cavities)

    def sent_with(self) -> Array:
        """s at every slice, as the present messages took it."""
        return np.exp(self._between_knots(np.log(self._sent_with)))

    def state(self) -> dict[str, Any]:
        return {"knots": self.knots, "mode_variance": self._sent_with, "given": self.given_lasting}

    def restore(self, state: dict[str, Any], pass_messages: bool = True) -> None:
        self.knots, self.mode_variance = state["knots"], state["mode_variance"]
        self.given_lasting[:] = state["given"]
        if pass_messages:
            self.send()
            self.publish()

    def publish(self) -> None:
        """Set `covariance` from `given_lasting`."""
        covariance = self.given_lasting
        if self.precision.prior.lasting is not None:
            covariance = covariance + self.average.added(*self.responses())
        self.variance[:] = covariance[:, self.entries.diagonal]
        self.covariance[self.variance.size :] = covariance[self._coupled]

    def responses(self) -> tuple[Array, Array]:
        """Each state's `TimeAverage.responses` to the lasting field."""
        unknown = self.given_lasting[:, self.entries.diagonal] / self._prior_variance
        return self.average.responses(unknown / self.precision.prior.scales[:, None])

    def slice_precision(self, t: int) -> Array:
        """Λ[t]."""
        return self._local[t] + self.forward[t] + self.backward[t]

    def slice_matrix(self, t: int) -> sparse.csr_array:
        return self.pattern.matrix(1 / self.precision.prior.scales[t], self.slice_precision(t))

    def pair_matrix(self, t: int) -> sparse.csr_array:
        """The precision of slices t and t + 1."""
        prior, local = self.precision.prior, self._local
        decay, inverse = prior.decay[t], 1 / prior.noise[t]
        left = 1 / prior.scales[t] + decay**2 * inverse, self.forward[t] + local[t]
        right = inverse, self.backward[t + 1] + local[t + 1]
        link = -decay * inverse * prior.Q
        blocks = [[self.pattern.matrix(*left), link], [link, self.pattern.matrix(*right)]]
        return sparse.block_array(blocks, format="csr").sorted_indices()

    def _covariance(self, t: int, stiffer: float = 1.0) -> Array:
        multiple = stiffer / self.precision.prior.scales[t]
        try:
            return self.pattern.covariance(multiple, self.slice_precision(t))
        except NotPositiveDefinite as error:
            raise Indefinite(int(t), error.index) from None

    def _measure_knots(self) -> Array:
        """Renew s. Returns the knots' covariances."""
        prior, pattern = self.precision.prior, self.pattern

        def measure(t: int) -> tuple[Array, Array]:
            scale, terms = prior.scales[t], self.slice_precision(t)
            stiffer = _LEAST_STIFFER + 4 * scale / prior.noise[max(t - 1, 0)]
            covariance, stiffened = self._covariance(t), self._covariance(t, stiffer)
            with np.errstate(all="ignore"):
                ratio = pattern.row_sums(terms * covariance) / pattern.row_sums(terms * stiffened)
                signal = np.abs((stiffer - ratio) / (ratio - 1))
                s = signal / (scale * pattern.row_sums(np.abs(terms)))
            return covariance, np.where(
                signal > _NO_SIGNAL, np.minimum(s, self._widest), self._widest
            )

        covariances, self.mode_variance = map(
            np.array, zip(*self._each(measure, self.knots), strict=True)
        )
        self.factorised += len(self.knots)
        return covariances

    def _each(self, work: Callable[[int], Result], slices: Indices) -> list[Result]:
        self.factorised += len(slices)
        with single_threaded_blas():
            if self.entries.n < _THREADED_FROM:
                return [work(t) for t in slices]
            return in_parallel(work, slices, "slices")

    def _between_knots(self, values: Array) -> Array:
        place = np.interp(np.arange(self.pairs + 1), self.knots, np.arange(len(self.knots)))
        left = np.minimum(place.astype(int), len(self.knots) - 2)
        weights = np.c_[1 + left - place, place - left].ravel()
        columns, starts = np.c_[left, left + 1].ravel(), 2 * np.arange(self.pairs + 2)
        return sparse.csr_array((weights, columns, starts)) @ values

    def events(self) -> Counter[str]:
        return Counter(exact=self.factorised)
