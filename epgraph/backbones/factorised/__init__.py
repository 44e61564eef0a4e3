"""Fully factorised EP: a one-variable message between every factor and each entry that it touches.

On states this is sum-product belief propagation, and on Gaussians, Gaussian belief propagation
(Minka, 2001, chapter 4). Beside other kinds of variable, the real ones can keep a joint Gaussian.
"""

from epgraph.backbones.factorised.backbone import FactorisedBackbone

__all__ = ["FactorisedBackbone"]
