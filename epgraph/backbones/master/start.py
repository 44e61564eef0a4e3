"""Where the counts start: the priors at t0, read as weights on whole numbers and normalised."""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import softmax

from epgraph.arrays import Array
from epgraph.backbones.master.jumps import EXACT, LARGEST_COUNT, Jumps, is_whole
from epgraph.backbones.master.likelihood import Likelihood
from epgraph.backbones.master.readings import Reading
from epgraph.backbones.master.space import MOST_STATES, TooLarge
from epgraph.errors import ModelError


def priors_among(readings: list[Reading], jumps: Jumps) -> tuple[list[Reading], list[Reading]]:
    """The priors, and the observations.

    A factor on t0 alone is a prior, unless those before it are about the same counts already.
    """
    t0 = jumps.process.t0
    later = {reading.source[0] for reading in readings if reading.time > t0}
    chosen, rows, rank = set(), np.zeros((0, len(jumps.species))), 0
    for place in sorted({reading.source[0] for reading in readings} - later):
        own = (r.matrix[:, : len(jumps.species)] for r in readings if r.source[0] == place)
        rows = np.vstack([rows, *own])
        if rank < (rank := int(np.linalg.matrix_rank(rows))):
            chosen.add(place)
    priors = [reading for reading in readings if reading.source[0] in chosen]
    return priors, [reading for reading in readings if reading.source[0] not in chosen]


def starting_states(
    priors: list[Reading], jumps: Jumps, width: int, tolerance: float, most: int
) -> tuple[Array, Array, float]:
    """States of `width` counts, their probabilities, and the mass that is left out."""
    touches = np.zeros((len(priors), width))
    for row, reading in zip(touches, priors, strict=True):
        row[list(reading.columns)] = 1
    states, chances, lost = np.zeros((1, width), np.int32), np.ones(1), 0.0
    for k in np.flatnonzero(~touches[:, : len(jumps.species)].any(axis=0)).tolist():
        states[0, k] = _known(jumps, k)
    blocks = connected_components(touches.T @ touches)[1] if priors else np.zeros(width, int)
    for block in np.unique(blocks[touches.any(axis=0)]):
        columns = np.flatnonzero(blocks == block)
        own = [r for r, row in zip(priors, touches, strict=True) if row[columns].any()]
        counts, weights, beyond = _on_a_grid(Likelihood(own, jumps), columns, jumps, tolerance)
        if len(states) * len(counts) > most:
            raise _too_wide(jumps, np.flatnonzero(touches.any(axis=0)))
        states = (states[:, None] + counts).reshape(-1, width)
        chances = np.outer(chances, weights).ravel()
        kept = chances > tolerance / len(chances)
        states, chances, lost = states[kept], chances[kept], lost + beyond + chances[~kept].sum()
    return states, chances, lost


def _known(jumps: Jumps, species: int) -> int:
    count, name = jumps.network.initial[species] * jumps.size, jumps.species[species]
    if np.isnan(count):
        raise ModelError(
            f"nothing says where {name} starts: give the network an initial amount, or add a "
            f"prior on {jumps.process.name}.at(t0) alone"
        )
    if not is_whole(count) or count > LARGEST_COUNT:
        raise ModelError(
            f"{name} starts at {count:.10g} molecules, and {EXACT} needs a whole number up to "
            f"{LARGEST_COUNT:,}: round it, give it a prior, or use another closure"
        )
    return round(count)


def _on_a_grid(
    prior: Likelihood, columns: Array, jumps: Jumps, tolerance: float
) -> tuple[Array, Array, float]:
    """A box around the mode is widened until its sides have no weight."""
    width = prior.readings[0].matrix.shape[1]
    centre, reach = _mode(prior, columns), np.full((len(columns), 2), 2)
    while True:
        low, high = np.maximum(centre - reach[:, 0], 0), centre + reach[:, 1]
        shape = tuple(high - low + 1)
        if np.prod(shape, dtype=float) > 2 * MOST_STATES:
            raise _too_wide(jumps, columns)
        states = np.zeros((np.prod(shape), width), np.int32)
        states[:, columns] = np.indices(shape).reshape(len(shape), -1).T + low
        logs, top = prior.weigh(states)
        if not np.isfinite(logs.max()):
            if np.isfinite(top) and len(states) < 10_000:
                reach *= 2
                continue
            names = " and ".join(jumps.species[k] for k in columns)
            raise ModelError(
                f"{prior.label} gives no weight to any whole number of molecules of {names}, as "
                f"{EXACT} needs: round the amounts, or widen the prior"
            )
        weights = softmax(logs).reshape(shape)
        sides = np.array([[weights.take(i, k).sum() for i in (0, -1)] for k in range(len(shape))])
        sides[low == 0, 0] = 0.0
        # A tail may fall as slowly as it has so far.
        short = sides * reach > tolerance
        for k, column in enumerate(columns):  # or rise again, to another mode
            if (profile := prior.profiles.get(column)) and len(prior.readings[0].columns) == 1:
                least = profile.top + np.log(tolerance)
                short[k, 0] |= low[k] > 0 and profile.top_beyond(low[k], False) > least
                short[k, 1] |= profile.top_beyond(high[k], True) > least
        if not short.any():
            kept = weights.ravel() > tolerance / weights.size
            lost = (sides * reach).sum() + weights.ravel()[~kept].sum()
            return states[kept], weights.ravel()[kept], float(lost)
        reach[short] += reach[short] // 2 + 1


def _mode(prior: Likelihood, columns: Array) -> Array:
    """Roughly: the counts that are nearest to the peaks of all the readings."""
    rows, values = [np.zeros((1, len(columns)))], [np.zeros(1)]
    for reading in prior.readings:
        if (
            len(reading.columns) > 1
            and reading.landmarks
            and np.isfinite(reading.landmarks[0]).all()
        ):
            rows.append(reading.matrix[:, columns])
            values.append(reading.landmarks[0] - reading.affine.offset)
    for column, profile in prior.profiles.items():
        rows.append((columns == column)[None])
        values.append(profile.counts[profile.logs.argmax()][None])
    best = np.linalg.lstsq(np.vstack(rows), np.concatenate(values))[0]
    return np.rint(np.clip(best, 0, LARGEST_COUNT)).astype(np.int64)


def _too_wide(jumps: Jumps, columns: Array) -> TooLarge:
    names = " and ".join(jumps.species[k] for k in columns)
    return TooLarge(
        f"the prior on where {names} start{'s' * (len(columns) == 1)} covers more states than "
        f"{EXACT} can hold: narrow it or cut off its tail, or use another closure"
    )
