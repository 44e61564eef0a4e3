"""Learning the dynamics: `LinearDynamics` whose A, B or noise precision are variables."""

from epgraph.backbones.wrappers.coefficients.backbone import LearnedDynamicsBackbone

__all__ = ["LearnedDynamicsBackbone"]
