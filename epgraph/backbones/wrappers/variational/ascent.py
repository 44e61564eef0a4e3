"""Coordinate ascent on the bound: the labels given the parameters, and then the reverse.

Like EM, it crawls where the labels are uncertain. So each cycle takes two steps, extrapolates along
them, and keeps the result only if the bound has risen (SQUAREM: Varadhan and Roland, 2008).
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from epgraph.arrays import Array
from epgraph.backbones.wrappers.variational.channels import Channel, SimplexChannel
from epgraph.backbones.wrappers.variational.gaussian_rows import GaussianRowsTerm
from epgraph.backbones.wrappers.variational.label_step import LabelStep
from epgraph.backbones.wrappers.variational.log_tables import LookupTerm
from epgraph.backbones.wrappers.variational.scalar_channel import ScalarChannel
from epgraph.backbones.wrappers.variational.switchboard import Switchboard, refusal
from epgraph.backbones.wrappers.variational.terms import (
    LikelihoodTerm,
    NoiseTerm,
    PriorTerm,
    Term,
    Weights,
)
from epgraph.compiling.kernels import in_parallel
from epgraph.errors import Improper
from epgraph.factors.gaussian_rows import GaussianRows
from epgraph.factors.leaves import Leaves, members_of
from epgraph.factors.lookup import Lookup
from epgraph.factors.members import Members
from epgraph.factors.row_densities import RowDensity
from epgraph.graph import Factor
from epgraph.runtime.interrupts import checkpoint
from epgraph.structure.labels import Labels

_HALVINGS, _HALVINGS_FOR_THE_BOUND = 30, 4
_SLACK, _ROUNDING = 0.05, 1e-10  # nats, and a share: rules of few points only approximate the bound
_GROWTH = 4.0  # of the longest extrapolation, each time that it was reached and worked

Messages = dict[Channel, Any]


def term_of(members: Members | None, board: Switchboard, factor: Factor) -> Term:
    if isinstance(members, Leaves):
        form = members.as_noisy()
        return NoiseTerm(form, board, factor) if form else LikelihoodTerm(members, board, factor)
    for kind, term in (
        (GaussianRows, GaussianRowsTerm),
        (Lookup, LookupTerm),
        (RowDensity, PriorTerm),
    ):
        if isinstance(members, kind):
            return term(members, board, factor)  # type: ignore[arg-type]
    raise refusal(factor, "is one function of many numbers")


class Ascent:
    """`plain` factors have no labels. `branches` are the terms of those of `labels`."""

    bound = -np.inf

    def __init__(self, plain: Iterable[Factor], labels: Labels | None) -> None:
        self.board = board = Switchboard()
        self.plain = [(f, term_of(members_of(f), board, f)) for f in plain if f.count]
        own = labels.branches if labels else []
        self.branches = [(branch, term_of(branch.members, board, branch.factor)) for branch in own]
        self.labels = labels and LabelStep(labels, board)
        self.longest = _GROWTH

    def take_priors(self, factors: Iterable[Factor]) -> list[Factor]:
        """Make terms of those that are smooth priors of scales, and return them.

        A site would hold only near the scale that it was made at, and the starts try many.
        """
        scales = {c.variables for c in self.board.channels if isinstance(c, ScalarChannel)}
        taken = []
        for factor in factors:
            if factor.variables not in scales or factor.as_conjugate() or not factor.is_smooth:
                continue
            is_plain = len(factor.views) == 1 and factor.views[0].as_selection()
            if is_plain and not factor.is_deferred and (members := members_of(factor)):
                self.plain.append((factor, term_of(members, self.board, factor)))
                taken.append(factor)
        return taken

    @property
    def terms(self) -> list[Term]:
        return [term for _, term in self.plain + self.branches]

    def weighted(self) -> Iterable[tuple[Term, Weights]]:
        yield from ((term, 1.0) for _, term in self.plain)
        for branch, term in self.branches:
            yield term, self.labels.labels.at(self.labels.probabilities, branch)  # type: ignore[union-attr]

    @property
    def messages(self) -> Messages:
        return {channel: channel.message for channel in self.board.channels}

    @property
    def marginals(self) -> Messages:
        return {channel: channel.marginal for channel in self.board.channels}

    def moves(self, before: Messages) -> Array:
        """Of all means and sds since those marginals, in sds."""
        parts = (
            own.ravel() for c, was in before.items() for own in (c.shifts(was), c.widenings(was))
        )
        return np.concatenate([np.zeros(1), *parts])

    def expected_branches(self) -> list[Array]:
        terms = [term for _, term in self.branches]
        if all(term.is_worth_a_thread for term in terms):
            return in_parallel(lambda term: term.expected(), terms)
        return [term.expected() for term in terms]

    def _sum_labels(self) -> float:
        checkpoint()
        if not (labels := self.labels):
            return 0.0
        labels.run(labels.expected_tables(), self.expected_branches())
        return labels.log_z

    def evaluate(self) -> None:
        """Find the labels' posterior, and the bound."""
        plain = sum(term.expected().sum() for _, term in self.plain)
        self.expected = float(plain) + self._sum_labels()
        self.bound = float(np.nan_to_num(self.expected + self.board.bound(), nan=-np.inf))

    def update(self, roughly: bool = False, phases: Iterable[int] | None = None) -> None:
        """New messages to the parameters, for the labels as they are."""
        channels = self.board.channels
        for phase in (
            sorted({c.phase for c in channels}, key=lambda k: k or 3) if phases is None else phases
        ):
            for channel in channels:
                channel.is_open = channel.phase == phase
                if channel.is_open:
                    channel.clear()
            speaking = [own for own in self.weighted() if any(c.is_open for c in own[0].channels)]
            heavy = [(term, weights) for term, weights in speaking if term.is_worth_a_thread]
            in_parallel(lambda own: own[0].prepare(own[1]), heavy)
            for term, weights in speaking:
                (term.send_roughly if roughly else term.send)(weights)
            if self.labels:
                self.labels.send()
            self.move_towards(
                {c: c.rough() if roughly else c.proposed() for c in channels if c.is_open}
            )

    def move_towards(self, new: Messages) -> None:
        """As far as keeps the marginals proper."""
        old = self.messages
        for _ in range(_HALVINGS):
            try:
                self.board.take(new)
                return
            except Improper as failure:
                self.improper = str(failure)
                new = {
                    c: (old[c] + own.where(own.is_finite(), old[c])) * 0.5 for c, own in new.items()
                }
        self.board.take(old)

    improper = ""
    """The last entry that a full step would have left without a normaliser."""

    def step(self) -> None:
        """A term that is not conjugate may overshoot, and then the step is shortened."""
        old, floor = self.messages, self.bound - _SLACK - _ROUNDING * abs(self.bound)
        self.improper = ""
        self.update()
        self.evaluate()
        for _ in range(_HALVINGS_FOR_THE_BOUND):
            if self.bound >= floor:
                return
            self.move_towards({c: (old[c] + own) * 0.5 for c, own in self.messages.items()})
            self.evaluate()

    def step_by_means(self) -> None:
        """Labels see the means of probabilities, as in EM, which starves no rare state."""
        for channel in self.board.channels:
            if isinstance(channel, SimplexChannel):
                means = channel.alpha / channel.alpha.sum(axis=1, keepdims=True)
                channel.pin({channel.variables[0].name: means})
        self._sum_labels()
        self.update()

    def go_to(self, messages: Messages) -> None:
        self.board.take(messages)
        self.evaluate()

    def cycle(self, tol: float) -> float:
        """Returns the largest move, in sds."""
        start, points, moves = self.marginals, [self.messages], []
        for _ in range(2):
            before = self.marginals
            self.step()
            points.append(self.messages)
            moves.append(self.moves(before))
            if np.abs(moves[-1]).max() < 0.01 * tol:
                return float(np.abs(self.moves(start)).max())
        ratio = np.linalg.norm(moves[0]) / (np.linalg.norm(moves[1] - moves[0]) + 1e-300)
        if (length := min(float(ratio), self.longest)) > 1.2:
            weights = np.array([(1 - length) ** 2, 2 * length * (1 - length), length**2])
            reached = self.bound
            self.move_towards(
                {c: c.extrapolated([own[c] for own in points], weights) for c in start}
            )
            self.evaluate()
            if self.bound > -np.inf:
                self.update()
                self.evaluate()
            if self.bound < reached - _ROUNDING * abs(reached):
                self.go_to(points[-1])
                self.longest = max(length / _GROWTH, 2.0)
            elif length == self.longest:
                self.longest *= _GROWTH
        return float(np.nan_to_num(np.abs(self.moves(start)).max(), nan=np.inf))
