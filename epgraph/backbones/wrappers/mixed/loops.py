"""Whether the loops of a factorised approximation have made it poor.

Each factor's joint belief goes into the Bethe Hessian of `numerics/linear_response.py`. For real
entries that is the precision which the same sites would give if they were kept whole, so a factor
on many entries costs no more than its views. Loops through a joint Gaussian part are not counted.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from epgraph.arrays import Array
from epgraph.backbones.base import Backbone, Patch
from epgraph.backbones.wrappers.mixed import states
from epgraph.families import Categorical, Gaussian
from epgraph.numerics.linear_response import (
    BetheHessian,
    Finding,
    inverse_correlation,
    sd_errors,
    sd_finding,
)
from epgraph.sites.product import joint_beliefs
from epgraph.sites.product.base import PortedSites, ProductSites
from epgraph.sites.product.gaussian import CouplingSites, ProjectedSites
from epgraph.sites.product.numerical import NumericalSites
from epgraph.sites.product.stores import Port, Store
from epgraph.sites.product.tables import TableSites

_MERGE = "join the variables around the loops into fewer with more states, such as a row of a grid"
_UNSTABLE = 1e4  # stands in for the response where the Hessian is not positive, and there is none
_OVERLAP = 1.2  # against enumeration, loops that overlap do this much more than the formula for one


def loop_finding(backbone: Backbone, stores: list[Store]) -> Finding:
    """The worst that loops among the entries of `stores` have done, at the backbone's sites."""
    with np.errstate(all="ignore"):
        return max(_Loops(backbone, stores).findings())


class _Loops:
    """The entries of all stores are numbered in a row, as nodes."""

    def __init__(self, backbone: Backbone, stores: list[Store]) -> None:
        self.backbone = backbone
        ends = np.cumsum([store.spare for store in stores])
        self.first = {
            store: int(end) - store.spare for store, end in zip(stores, ends, strict=True)
        }
        discrete = [store for store in stores if isinstance(store.family, Categorical)]
        self.p = {store: store.family.to_mean(store.total).values for store in discrete}
        self.bases = {store: states.basis(p) for store, p in self.p.items()}
        width = max((basis.shape[2] for basis in self.bases.values()), default=1)
        self.hessian = BetheHessian(int(ends[-1]), width)
        leverage = self.hessian.leverage.reshape(-1, width)
        for store, basis in self.bases.items():  # the rarer a state, the larger its statistic
            rows = slice(self.first[store], self.first[store] + store.spare)
            leverage[rows, : basis.shape[2]] = np.einsum("nsk,nsk->nk", basis, basis)[:-1]
        self.swaps = {store: states.swaps(p) for store, p in self.p.items()}
        self.losses = {s: np.zeros((len(self.swaps[s]), s.spare + 1)) for s in discrete}
        """What each swap of states takes from the log factors, each under one of its nodes."""
        self.groups = {k: g for k, g in enumerate(backbone.groups) if isinstance(g, PortedSites)}
        for k, group in self.groups.items():
            if isinstance(group, TableSites):
                self._add_tables(group, backbone.sites[k])
            elif isinstance(group, CouplingSites):
                self._add_couplings(group, backbone.sites[k])
            elif isinstance(group, ProductSites):
                self._add_integrals(k, group)

    # Each factor's joint belief.

    def _places(self, port: Port) -> Array:
        """Of the statistics of each site's entries."""
        store, hessian = port.store, self.hessian
        assert store is not None
        count = self.bases[store].shape[2] if store in self.bases else 1
        nodes = port.nodes[:, :, None]
        places = (nodes + self.first[store]) * hessian.width + np.arange(count)
        return np.where(nodes == store.spare, hessian.size, places).reshape(len(nodes), -1)

    def _add_tables(self, group: TableSites, sites: Any) -> None:
        ports: list[Any] = group.ports
        totals = [port.store.total[port.nodes[:, 0]] for port in ports]
        cavities = [total - own for total, own in zip(totals, sites.split(), strict=True)]
        places = np.hstack([self._places(port) for port in ports])
        for rows, tables, belief in joint_beliefs.table_beliefs(group, cavities):
            if len(ports) > 1:
                bases = [self.bases[port.store][port.nodes[rows, 0]] for port in ports]
                self.hessian.add_beliefs(
                    places[rows], joint_beliefs.table_covariance(belief, bases)
                )
            for store in dict.fromkeys(port.store for port in ports):
                axes = [axis for axis, port in enumerate(ports) if port.store is store]
                nodes = np.min([ports[axis].nodes[rows, 0] for axis in axes], axis=0)
                for loss, swap in zip(self.losses[store], self.swaps[store], strict=True):
                    swapped = tables
                    for axis in axes:
                        swapped = swapped.take(swap, axis)
                    each = (belief * (tables - swapped)).reshape(-1, len(nodes)).sum(axis=0)
                    np.add.at(loss, nodes, each)

    def _take_out(self, port: Port, sites: Any, members: Any) -> Array:
        """Take messages to real entries out of the Hessian. Returns those entries' sds."""
        assert port.store is not None
        var = 1 / port.store.total.precision[port.nodes[members]]
        precision = sites.split()[0].precision.reshape(port.nodes.shape)[members]
        self.hessian.add_diagonal(self._places(port)[members], -precision * var)
        return np.sqrt(var)

    def _add_couplings(self, group: CouplingSites, sites: Any) -> None:
        coupling = group.couplings * self._take_out(group.ports[0], sites, ...).prod(axis=1)
        blocks = coupling[:, None, None] * (1 - np.eye(2))
        self.hessian.add_blocks(self._places(group.ports[0]), blocks)

    def _add_integrals(self, k: int, group: ProductSites) -> None:
        if sum(port.nodes.shape[1] for port in group.ports if port.store) < 2:
            return
        members, real, cov = self._joint_beliefs(k, group)
        ports = group.ports[bool(real) :]
        ports.sort(key=lambda port: port.store in self.bases)  # as the covariance has them
        places = [self._places(port)[members] for port in ports]
        views = real.mean.shape[1] if real else 0
        if real is None or group.ports[0].store is None:
            self.hessian.add_beliefs(np.hstack(places), cov[:, views:, views:])
            return
        # Views are scaled to variance one, like the statistics, and lose their cavity's precision.
        scale = np.einsum("nkk->nk", cov[:, :views, :views]) ** -0.5
        cavity = real.cov * scale[:, :, None] * scale[:, None]
        curvature, extra = inverse_correlation(cov), cov.shape[1] - views
        curvature[:, :views, :views] -= 1 / cavity if views == 1 else np.linalg.inv(cavity)
        curvature[:, views:, views:] -= np.eye(extra)
        sd = self._take_out(group.ports[0], self.backbone.sites[k], members)
        slopes = np.pad(real.slopes * scale[:, :, None] * sd[:, None], [(0, 0), *[(0, extra)] * 2])
        slopes[:, views:, sd.shape[1] :] = np.eye(extra)
        places.insert(0, self._places(group.ports[0])[members])
        self.hessian.add_views(np.hstack(places), slopes, curvature)

    def _joint_beliefs(self, k: int, group: ProductSites) -> tuple[Array, Any, Array]:
        """The sites that have one, the cavity of their real views, and their covariances."""
        marginal: Any = self.backbone.marginal(Patch(k))
        whole = group.family.to_natural(marginal)
        cavity, members = whole - self.backbone.sites[k], np.arange(group.count)
        real: Any = None
        if group.projection is not None:
            usable = group.projection.usable(cavity.split()[0], marginal.split()[0])
            if not usable.all():
                members, cavity = np.flatnonzero(usable), cavity[usable]
                marginal, whole = marginal[usable], whole[usable]
            real = group.projection.cavity(members, cavity.split()[0], marginal.split()[0])
        if isinstance(group, NumericalSites):
            ports: list[Any] = [group.arguments.entries[j].port for j in group.discrete]
            bases = [self.bases[port.store][port.nodes[members, 0]] for port in ports]
            cavities, marginals = (each.split()[bool(real) :] for each in (cavity, whole))
            cov = joint_beliefs.numerical_covariance(
                group, members, real, cavities, marginals, bases
            )
        elif isinstance(group, ProjectedSites) and group.delegated and real:
            cov = np.linalg.inv(np.linalg.inv(real.cov) + group.last_curvature[members])
        else:
            cov = group.integrate(members, real, [], [], 1.0).cov
        known = np.isfinite(cov).all(axis=(1, 2))
        if real:
            known &= (np.einsum("nkk->nk", cov)[:, : real.mean.shape[1]] > 0).all(axis=1)
        if known.all():
            return members, real, cov
        return members[known], real and joint_beliefs.some_of(real, known), cov[known]

    # What follows from them.

    def findings(self) -> Iterator[Finding]:
        nodes, response = self.hessian.response()
        if response is None:
            width = self.hessian.width
            response = np.broadcast_to(_UNSTABLE * np.eye(width), (len(nodes), width, width))
        for store, first in self.first.items():
            own = (nodes >= first) & (nodes < first + store.spare)
            if store in self.bases:
                yield self._other_mode(store)
            if own.any():
                judge = self._of_states if store in self.bases else self._of_numbers
                yield judge(store, nodes[own] - first, response[own])

    def _of_numbers(self, store: Store, entries: Array, response: Array) -> Finding:
        errors = sd_errors(response[:, 0, 0])
        worst = abs(errors).argmax()
        name = store.layout.describe(int(entries[worst]))
        remedy = "Use HMC"
        if isinstance(store.family, Gaussian):
            remedy = "Use messages='full', which keeps the correlations between real variables"
        return sd_finding(name, errors[worst], remedy)

    def _of_states(self, store: Store, entries: Array, response: Array) -> Finding:
        p, basis = self.p[store][entries], self.bases[store][entries]
        count = basis.shape[2]
        errors = _OVERLAP * states.errors(
            p, states.with_loops(p, basis, response[:, :count, :count])
        )
        name = store.layout.describe(int(entries[errors.argmax()]))
        return Finding(
            float(errors.max()),
            f"the graph's loops count evidence more than once: the belief of {name} is off by "
            f"roughly {errors.max():.1g} sd. For an exact answer, {_MERGE}",
        )

    def _other_mode(self, store: Store) -> Finding:
        """Each connected piece of the store is swapped by itself."""
        losses, links = self.losses[store], [np.empty((2, 0), int)]
        for group in self.groups.values():
            nodes = [port.nodes[:, 0] for port in group.ports if port.store is store]
            if nodes and not isinstance(group, TableSites):
                losses[:, np.concatenate(nodes)] = np.inf  # not known
            links += [np.stack([np.min(nodes, axis=0), each]) for each in nodes if len(nodes) > 1]
        pairs = np.hstack(links)
        pairs = pairs[:, (pairs[0] != pairs[1]) & (pairs[1] != store.spare)]
        graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), (store.spare,) * 2)
        piece = csgraph.connected_components(graph, directed=False)[1]
        p, totals = self.p[store][:-1], [np.bincount(piece, loss[:-1])[piece] for loss in losses]
        errors = states.errors(p, states.with_swapped_modes(p, self.swaps[store], totals))
        name = store.layout.describe(int(errors.argmax()))
        return Finding(
            float(errors.max()),
            f"the graph's loops have locked the beliefs into one mode and made them overconfident: "
            f"with two states swapped around {name}, there is another. Hold {name} at each of its "
            f"states in turn with a Table, and weigh those runs by their evidence; or {_MERGE}",
        )
