"""The flat table of a lookup: its expected logs, and the messages that its counts send."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import log_softmax

from epgraph.arrays import Array
from epgraph.backbones.wrappers.variational.channels import Channel
from epgraph.backbones.wrappers.variational.switchboard import Switchboard, refusal
from epgraph.backbones.wrappers.variational.terms import Term, Weights
from epgraph.factors.categorical import LogSoftmax
from epgraph.factors.lookup import Lookup
from epgraph.graph import Factor, Unknown, View


class LogTable(ABC):
    channels: list[Channel]
    size: int

    @abstractmethod
    def expected(self) -> Array: ...

    @abstractmethod
    def send(self, counts: Array) -> None: ...


class _Known(LogTable):
    def __init__(self, logs: Array) -> None:
        self.channels, self._logs, self.size = [], logs, len(logs)

    def expected(self) -> Array:
        return self._logs

    def send(self, counts: Array) -> None:
        pass


class _OnASimplex(LogTable):
    def __init__(self, table: View, entries: Array, board: Switchboard) -> None:
        self._channel, self._entries, self.size = board.rows(table, 1)[0], entries, table.size
        self.channels = [self._channel]

    def expected(self) -> Array:
        return self._channel.moments.parts[0].reshape(-1)[self._entries]

    def send(self, counts: Array) -> None:
        total = self._channel.total.parts[0].reshape(-1)
        total += np.bincount(self._entries, counts, len(total))


class _OnScalars(LogTable):
    """Such as [1 − p, p]."""

    def __init__(self, table: View, lookup: Lookup, board: Switchboard, factor: Factor) -> None:
        varies = np.flatnonzero(sum(abs(sp.csr_array(m)).sum(axis=1) for m in table.terms.values()))
        self._parts, self._lookup, self._offset, self.size = [], lookup, table.offset, table.size
        for variable, matrix in table.terms.items():
            rows = np.flatnonzero(abs(sp.csr_array(matrix)).sum(axis=1))
            own = View({variable: matrix[rows]}, table.offset[rows], rows.shape)
            self._parts.append((rows, *board.scalar(own, factor)))
        if sum(len(rows) for rows, *_ in self._parts) > len(varies):
            raise refusal(factor, "has probabilities that are sums of several variables")
        self.channels = [channel for _, channel, *_ in self._parts]

    def expected(self) -> Array:
        logs = np.array(self._lookup.logs(self._offset))
        for rows, channel, nodes, slope, offset in self._parts:
            logs[rows] = channel.expected(
                self._lookup.logs(slope * channel.points[:, nodes] + offset), nodes
            )
        return logs

    def send(self, counts: Array) -> None:
        for rows, channel, nodes, slope, offset in self._parts:
            if channel.is_open:
                channel.add(
                    nodes,
                    counts[rows] * self._lookup.logs(slope * channel.points[:, nodes] + offset),
                )


class _OnLogits(LogTable):
    """Averaged over two points on each axis of a row's Gaussian, which is exact for cubics."""

    def __init__(self, logits: View, board: Switchboard, factor: Factor) -> None:
        self._channel, self._nodes = board.real(logits, factor)
        self.channels, self.size = [self._channel], logits.size

    def _logs(self) -> Array:
        mean = self._channel.marginal.mean[self._nodes]
        cov = self._channel.marginal.cov[self._nodes]
        spreads, axes = np.linalg.eigh(cov)
        steps = np.moveaxis(axes * np.sqrt(mean.shape[1] * np.maximum(spreads, 0))[:, None], 2, 0)
        return log_softmax(mean + np.concatenate([steps, -steps]), axis=2)

    def expected(self) -> Array:
        return self._logs().mean(axis=0).ravel()

    def send(self, counts: Array) -> None:
        p, mean = np.exp(self._logs()), self._channel.marginal.mean[self._nodes]
        counts = counts.reshape(mean.shape)
        totals, average = counts.sum(axis=1, keepdims=True), p.mean(axis=0)
        spread = average[:, None] * np.eye(mean.shape[1]) - np.einsum("sni,snj->nij", p, p) / len(p)
        precision = totals[:, :, None] * spread
        shift = counts - totals * average + np.einsum("nij,nj->ni", precision, mean)
        self._channel.add(self._nodes, precision, shift)


def log_table(lookup: Lookup, board: Switchboard, factor: Factor) -> LogTable:
    table: Any = lookup.choice.table
    if not isinstance(table, Unknown):
        return _Known(lookup.logs(table))
    if isinstance(table, View) and all(variable.domain != "real" for variable in table.variables):
        picked = table.as_selection()
        if picked and picked[0].domain == "simplex":
            return _OnASimplex(table, picked[1], board)
        return _OnScalars(table, lookup, board, factor)
    table = _before_reshaping(table)
    logits = table.operands[0] if isinstance(table, LogSoftmax) else None
    if isinstance(logits, View) and all(variable.domain == "real" for variable in logits.variables):
        return _OnLogits(logits, board, factor)
    raise refusal(factor, "has probabilities that are neither a variable nor affine logits")


def _before_reshaping(item: Any) -> Any:
    while getattr(item, "picks", None) is not None and (np.diff(item.picks.ravel()) == 1).all():
        item = item.operands[0]
    return item


class LookupTerm(Term):
    """Members whose labels are observed."""

    def __init__(self, lookup: Lookup, board: Switchboard, factor: Factor) -> None:
        self._table, self._places = log_table(lookup, board, factor), lookup.choice.base
        self.channels = self._table.channels
        self.is_conjugate = not isinstance(self._table, _OnLogits)

    def expected(self) -> Array:
        return self._table.expected()[self._places]

    def send(self, weights: Weights) -> None:
        each = np.broadcast_to(weights, len(self._places))
        self._table.send(np.bincount(self._places, each, self._table.size))
