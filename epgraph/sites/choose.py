"""Which kind of Gaussian site a batch of factors on real variables gets."""

from epgraph.errors import ModelError
from epgraph.factors.integrand import Integrand
from epgraph.factors.likelihood import Likelihood
from epgraph.factors.potential import WholeFactor
from epgraph.graph import Factor
from epgraph.sites.base import GaussianSites
from epgraph.sites.product.multiplied import MultipliedSites
from epgraph.sites.scalar import ScalarSites
from epgraph.sites.softmax import SoftmaxSites
from epgraph.sites.vector import ClosedFormSites, DelegatedSites, VectorSites

_WIDEST_WHOLE = 6  # numbers; beyond it cubature is rough, and must be asked for by a JointPotential


def gaussian_sites(batch: Factor) -> GaussianSites:
    """The Gaussian sites that stand in for a batch of factors on real variables."""
    if shards := batch.as_shards():
        return DelegatedSites(batch, shards)
    if against_observed := getattr(batch, "against_observed", None):
        return SoftmaxSites(against_observed())
    if product := batch.as_partly_affine():
        return MultipliedSites(batch, product)
    integrand = as_integrand(batch)
    if isinstance(integrand, Likelihood):
        return ScalarSites(integrand) if len(batch.views) == 1 else VectorSites(integrand)
    return (ClosedFormSites if getattr(integrand, "moments", None) else VectorSites)(integrand)


def as_integrand(batch: Factor) -> Integrand:
    """The batch in the form that quadrature takes, or `ModelError`."""
    if isinstance(batch, Integrand):
        return batch
    if not batch.has_log_density:
        raise ModelError(
            f"{batch.label} has no log_density and no Gaussian form, so it has no site"
        )
    if (size := sum(view.size for view in batch.views)) > _WIDEST_WHOLE:
        raise ModelError(
            f"{batch.label} is not Gaussian, and couples {size:,} numbers, where a site integrates "
            f"over at most {_WIDEST_WHOLE}: use HMC"
        )
    return WholeFactor(batch)
