"""A graph's discrete variables, in groups that are independent once all else is known."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from epgraph.graph import Factor, FactorGraph, Variable
from epgraph.graph.choice import states_of
from epgraph.structure.labels import has_labels


class LabelGroup(NamedTuple):
    variables: list[Variable]
    factors: list[Factor]
    """All that are on any of them."""

    @classmethod
    def joining(cls, groups: Iterable["LabelGroup"]) -> "LabelGroup":
        variables, factors = zip(*groups, strict=True)
        return cls([v for own in variables for v in own], [f for own in factors for f in own])

    @property
    def log_settings(self) -> float:
        return sum(v.size * math.log(states_of(v)) for v in self.variables)


def label_groups(graph: FactorGraph) -> list[LabelGroup]:
    variables = [variable for variable in graph.variables.values() if variable.is_discrete]
    factors, place = [*filter(has_labels, graph.factors)], {v: k for k, v in enumerate(variables)}
    touched = [[place[v] for v in factor.variables if v in place] for factor in factors]
    links = np.array([(own[0], k) for own in touched for k in own], int).reshape(-1, 2)
    joined = sp.csr_array((np.ones(len(links)), tuple(links.T)), (len(variables),) * 2)
    count, which = csgraph.connected_components(joined, directed=False)
    groups = [LabelGroup([], []) for _ in range(count)]
    for variable, k in zip(variables, which, strict=True):
        groups[k].variables.append(variable)
    for factor, own in zip(factors, touched, strict=True):
        groups[which[own[0]]].factors.append(factor)
    return groups
