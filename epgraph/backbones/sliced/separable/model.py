"""Finding a separable prior, and any lasting field, among the parts of a sliced model."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from epgraph.arrays import Array
from epgraph.backbones.sliced.model import Part, Sites, SlicedModel, Term
from epgraph.backbones.sliced.precision import Indices, SlicedPrecision
from epgraph.backbones.sliced.separable.prior import SeparablePrior
from epgraph.errors import ModelError
from epgraph.factors.transition import scalar_of, time_course
from epgraph.graph import Layout, Variable
from epgraph.linalg.vectors import dot
from epgraph.structure.state_space import Rows, Slicing

_ROUNDING = 1e-9  # of a diagonal entry: matrices that differ by less are multiples of each other


class NotSeparable(ModelError):
    def __init__(self, reason: str) -> None:
        super().__init__(
            f'{reason}, so messages="separable" does not apply: use messages="chordal" or "auto"'
        )


@dataclass(frozen=True)
class Lasting:
    """A static variable that the factors see only as added to every slice, node by node."""

    name: str
    slicing: Slicing
    """In which it is still among the statics."""

    @property
    def others(self) -> Layout:
        return Layout(v for v in self.slicing.statics.variables if v.name != self.name)

    def split(self, rows: Rows) -> tuple[Rows, sparse.csr_array]:
        """The same rows on the sums and the other statics; and what is left on this variable."""
        n, own, field = self.slicing.shape[1], self.slicing.statics.slices[self.name], rows.field
        by_node = sparse.csr_array((field.data, field.indices % n, field.indptr), (len(rows), n))
        others = np.delete(np.arange(rows.static.shape[1]), own)
        return replace(rows, static=rows.static[:, others]), rows.static[:, own] - by_node


class SeparablePrecision(SlicedPrecision):
    """J, in which the prior's part is not among the `local` terms of the first slice."""

    def __init__(self, prior: SeparablePrior, keys: Indices) -> None:
        self.prior = prior
        self._lay_out(prior.shape, keys)

    def _times_uncoupled(self, x: Array, y: Array) -> None:
        self.prior.times(x, y, self.diagonal)


@dataclass(frozen=True)
class SeparableModel(SlicedModel):
    """`prior` holds the dynamics, the first slice's prior and the lasting field's."""

    _: KW_ONLY
    source: SlicedModel
    prior: SeparablePrior
    lasting: Lasting | None = None

    @classmethod
    def recognised(cls, model: SlicedModel, like: "SeparableModel | None" = None) -> Self:
        """Raises `NotSeparable`. It shares with `like` the sites that their sources share."""
        step, length = model.transition, model.slicing.shape[0]
        if (decay := scalar_of(step.A)) is None:
            raise NotSeparable(f"the A of {model.label} is not one number for all states")
        gaps = np.ones(length - 1) if model.gaps is None else model.gaps
        first, parts = _without_first_prior(model)
        prior = SeparablePrior(step.Q, *time_course(decay, gaps), first)
        whole = cls(**vars(replace(model, parts=parts)), source=model, prior=prior)
        known = dict(zip(map(id, like.source.sites), like.sites, strict=True)) if like else {}
        found = (
            whole._with_lasting(variable, known) for variable in model.slicing.statics.variables
        )
        return next(filter(None, found), whole)

    def _with_lasting(self, variable: Variable, known: dict[int, Sites]) -> Self | None:
        n, slicing = self.slicing.shape[1], self.slicing
        if variable.size != n or n == 1 or self.drive.any():
            return None
        lasting, own, parts = Lasting(variable.name, slicing), None, list[Part]()
        for part in self.parts:
            if id(part) in known and known[id(part)] is not part:
                parts.append(known[id(part)])
                continue
            rows, left = lasting.split(part.rows)
            if not left.count_nonzero():
                parts.append(replace(part, rows=rows))
            elif own is None and isinstance(part, Term) and _is_plain(rows, left):
                own = part
            else:
                return None
        if own is None or not own.is_proper:
            return None
        return replace(
            self,
            slicing=replace(slicing, statics=lasting.others),
            parts=parts,
            prior=replace(self.prior, lasting=own.precision),
            lasting=lasting,
        )

    @property
    def as_read(self) -> SlicedModel:
        return self.source

    def between(self, first: int, last: int) -> Self:
        own = super().between(first, last)
        # A block is sent to a worker, which must not get the whole model with it.
        source = replace(
            self.source, drive=own.drive, slicing=replace(self.slicing, inverse=None), parts=[]
        )
        return replace(own, prior=self.prior.between(first, last), source=source)

    def require_suited(self) -> None:
        self._require_few_statics()

    def precision(self, keys: Indices) -> SeparablePrecision:
        return SeparablePrecision(self.prior, keys)

    def _weighted_drive(self) -> Array:
        return self.drive @ self.prior.Q / self.prior.noise[:, None]

    def drive_term(self) -> Array:
        linear = np.zeros(self.slicing.shape)
        if self.drive.any():
            linear[1:] = weighted = self._weighted_drive()
            linear[:-1] -= self.prior.decay[:, None] * weighted
        return linear

    def log_drive(self, states: Array) -> float:
        """What the drive adds to the log density of the prior."""
        if not self.drive.any():
            return 0.0
        moves = states[1:] - self.prior.decay[:, None] * states[:-1] - self.drive / 2
        return dot(moves, np.ascontiguousarray(self._weighted_drive()))

    def _log_dynamics(self, states: Array) -> float:
        return self.prior.log_density(states) + self.log_drive(states)


def _is_plain(rows: Rows, picked: sparse.csr_array) -> bool:
    """Whether `picked` is an identity, and `rows` add nothing to it."""
    nothing = not (rows.field.nnz or rows.static.count_nonzero() or rows.offset.any())
    return nothing and len(rows) == picked.shape[1] and scalar_of(picked) == 1


def _without_first_prior(model: SlicedModel) -> tuple[float, list[Part]]:
    """k[0], and the parts divided by N(x[0]; 0, k[0] Σ)."""
    Q, n = model.transition.Q, model.transition.n
    for place, term in enumerate(model.parts):
        if not isinstance(term, Term) or not (own := _on_first_slice(term, n)):
            continue
        if not (found := _multiple_within(own.precision, Q)):
            continue
        multiple, is_all = found
        parts, rows = list(model.parts), own.rows
        if is_all and own is term and not (rows.static.count_nonzero() or rows.offset.any()):
            del parts[place]
        else:
            constant = model.log_constant + 0.5 * n * np.log(multiple)
            plain = Rows(rows.field, sparse.csr_array(rows.static.shape), np.zeros(n))
            parts.append(Term(term.label, plain, n, -multiple * Q, np.array([-constant])))
        return 1 / multiple, parts
    raise NotSeparable(
        f"the precision of '{model.slicing.name}[0]' is no multiple of the noise's in {model.label}"
    )


def _on_first_slice(term: Term, n: int) -> Term | None:
    """The n members in a row that are x[0] itself; a batch of `Normal`s may have others too."""
    field, members = term.rows.field, n // term.width
    if len(term.rows) < n or members * term.width != n:
        return None
    at_first_state = np.searchsorted(field.indptr, np.flatnonzero(field.indices == 0), "right") - 1
    for start in at_first_state[(at_first_state % term.width == 0)]:
        rows = field[start : start + n]
        if rows.shape[0] == rows.nnz == n and scalar_of(rows[:, :n]) == 1:
            own = start // term.width + np.arange(members)
            return term if len(term.rows) == n else term.take(own)
    return None


def _multiple_within(precision: Any, Q: sparse.csr_array) -> tuple[float, bool] | None:
    """α, if the precision is α Q plus terms like those of sites; and whether there are none."""
    links = sparse.triu(Q, int(Q.nnz > Q.shape[0]), "coo")
    ratios = precision[links.row, links.col] / links.data
    for multiple in np.median(ratios), ratios.min(), ratios.max():
        rest = sparse.coo_array(precision - multiple * Q)
        slack = _ROUNDING * precision.diagonal()
        room = np.sqrt(np.maximum(rest.diagonal() + slack, 0.0))
        if multiple > 0 and (np.abs(rest.data) <= room[rest.row] * room[rest.col]).all():
            return float(multiple), bool((rest.diagonal() <= slack).all())
    return None
