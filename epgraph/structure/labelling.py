"""What the labels' probabilities say of a fit: lost and equal components; and leaving one out."""

import itertools
from collections import Counter, defaultdict

import numpy as np

from epgraph.arrays import Array
from epgraph.graph.choice import states_of
from epgraph.graph.factor import listed
from epgraph.graph.unknown import variables_in
from epgraph.structure.labels import Labels

_EMPTY = 1.0  # expected members
_ALIKE = 0.02  # of two states' mass, by which their shares of the labels differ


def components(labels: Labels) -> dict[int, str]:
    """The numbers of states of the labels that choose among unknowns, each with their names."""
    nodes = [branch.nodes for branch in labels.branches if variables_in(branch.members.operands)]
    for own in labels.singles + labels.pairs:
        choice = own.lookup.choice
        if variables_in(choice.table):
            nodes += [
                n for n, (_, stride) in zip(own.nodes, choice.steps, strict=True) if stride > 1
            ]
    used = np.zeros(labels.size, bool)
    for some in {id(n): n for n in nodes}.values():
        used[some] = True
    names, counts = defaultdict(list), Counter[int]()
    for variable in labels.layout.variables:
        if count := used[labels.layout.slices[variable.name]].sum():
            names[states_of(variable)].append(f"'{variable.name}'")
            counts[states_of(variable)] += count
    return {states: listed(own, 4) for states, own in names.items() if counts[states] > 1}


def component_doubts(labels: Labels, probabilities: Array) -> list[str]:
    doubts = []
    for states, names in components(labels).items():
        own = probabilities[labels.counts_of_states == states, :states]
        sizes = own.sum(axis=0)
        if len(empty := np.flatnonzero(sizes < _EMPTY)):
            doubts.append(
                f"component {', '.join(map(str, empty))} of {names} is empty, with "
                f"{sizes[empty].max():.2g} of the {len(own):,} labels, so the data say nothing of "
                "its parameters: use fewer states, or give other values in start="
            )
        some = own[:: 1 + len(own) // 10_000] / np.maximum(sizes, 1e-300)
        for a, b in itertools.combinations(np.flatnonzero(sizes >= _EMPTY), 2):
            if np.abs(some[:, a] - some[:, b]).sum() < _ALIKE * (some[:, a] + some[:, b]).sum():
                doubts.append(
                    f"components {a} and {b} of {names} are the same, so the fit is on a symmetric "
                    "point: use fewer states, or tell them apart in their priors or in start="
                )
                break
    return doubts
