"""Learning the dynamics: `LinearDynamics` whose A, B or noise precision are variables."""

from epgraph.backbones.learned_dynamics.backbone import LearnedDynamicsBackbone

__all__ = ["LearnedDynamicsBackbone"]
