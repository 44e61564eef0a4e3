"""The three sampling solvers."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from epgraph.arrays import require_count
from epgraph.errors import AccuracyWarning, ModelError, quietly, warn
from epgraph.graph import FactorGraph
from epgraph.posterior import Posterior
from epgraph.solvers.ep.rules import Natural, Rule
from epgraph.solvers.ep.solver import EP, require_choice
from epgraph.solvers.particle_bp.field import DOMAINS, PairwiseField
from epgraph.solvers.particle_bp.kernels import KernelMessages
from epgraph.solvers.particle_bp.messages import Mixtures, ThinnedMessages
from epgraph.solvers.particle_bp.metropolis import MetropolisSampler
from epgraph.solvers.particle_bp.placement import Placement
from epgraph.solvers.particle_bp.projection import ProjectedSampler
from epgraph.solvers.particle_bp.propagation import Propagation
from epgraph.solvers.particle_bp.sampler import NodeSampler

_PROPOSAL_TOLERANCE = 0.05  # in sds: the importance weights correct what is left


@dataclass(frozen=True)
class EPBP(Propagation):
    """Expectation particle belief propagation (Lienart, Teh and Doucet, 2015).

    Messages are importance-sampled, from proposals that EP fits to the beliefs. The beliefs may
    have any shape, and tend to those of loopy belief propagation as particles are added.

    Args:
        particles: how many each node draws in each sweep. A sweep costs edges × particles².
        components: cut each message down to this many, for a cost of edges × particles ×
            components. There is then no evidence. None keeps them all.
        rule: how the proposals' sites are updated, as in `EP`. The default is a full step.
        sweeps: how many times every node is updated.
        seed: the same seed gives the same result.
        projection: "moments" matches moments; "likelihood" maximises the likelihood of the
            weighted particles, which is steadier when they are very few.
        stratified: spread the particles evenly over the proposal. False draws them
            independently, as published, which is several times less accurate.
    """

    particles: int
    components: int | None = None
    rule: Rule | None = None
    sweeps: int = 20
    seed: int = 0
    _: KW_ONLY
    projection: str = "moments"
    stratified: bool = True

    def __post_init__(self) -> None:
        require_count(self.particles, "particles", least=2)
        require_count(self.sweeps, "sweeps")
        if self.components is not None:
            require_count(self.components, "components")
        require_choice("projection", self.projection, ("moments", "likelihood"))
        EP(self.rule)  # checks the rule

    def placement(self, field: PairwiseField) -> Placement:
        rng = np.random.default_rng(self.seed)
        if self.components is None or self.components >= self.particles:
            messages = Mixtures(field, self.particles)
        else:
            messages = ThinnedMessages(field, self.particles, self.components, rng)
        rule = Natural() if self.rule is None else self.rule
        return ProjectedSampler(messages, rng, self.stratified, rule, self.projection)


@dataclass(frozen=True)
class PBP(Propagation):
    """Particle belief propagation (Ihler and McAllester, 2009). Prefer `EPBP`.

    Args:
        particles: how many each node keeps.
        proposal: "mcmc" moves the particles by a random walk on the belief, and gives no evidence.
            "ep" draws them around a finished fit by factorised EP; a posterior, around that.
        sweeps: how many times every node is updated.
        seed: the same seed gives the same result.
        steps: the length of each random walk.
    """

    particles: int
    proposal: str | Posterior = "mcmc"
    sweeps: int = 20
    seed: int = 0
    _: KW_ONLY
    steps: int = 20

    def __post_init__(self) -> None:
        require_count(self.particles, "particles", least=2)
        require_count(self.sweeps, "sweeps")
        require_count(self.steps, "steps")
        if not isinstance(self.proposal, Posterior):
            require_choice("proposal", self.proposal, ("mcmc", "ep"))

    def first_guess(self, graph: FactorGraph) -> Posterior | None:
        if self.proposal == "ep":
            with quietly() as heard:
                fit = EP(messages="diag", tol=_PROPOSAL_TOLERANCE).solve(graph)
            for notice in heard:  # the fit's accuracy is not the result's, which is checked itself
                if notice.category is not AccuracyWarning:
                    warn(notice, notice.category)
            return fit
        return self.proposal if isinstance(self.proposal, Posterior) else None

    def placement(self, field: PairwiseField) -> Placement:
        messages, rng = Mixtures(field, self.particles), np.random.default_rng(self.seed)
        if self.proposal == "mcmc":
            return MetropolisSampler(messages, rng, self.steps)
        return NodeSampler(messages, rng, stratified=False, adapts=False)


@dataclass(frozen=True)
class NBP(Propagation):
    """Nonparametric belief propagation (Sudderth, Ihler, Freeman and Willsky, 2003).

    Each message is a mixture of Gaussians, so it must have a finite integral, and smoothing
    biases it. It gives no evidence. Prefer `EPBP`.

    Args:
        components: the Gaussians in each message.
        sweeps: how many times every node is updated.
        seed: the same seed gives the same result.
    """

    components: int
    sweeps: int = 20
    seed: int = 0

    def __post_init__(self) -> None:
        require_count(self.components, "components", least=2)
        require_count(self.sweeps, "sweeps")

    def placement(self, field: PairwiseField) -> Placement:
        for node in np.flatnonzero(field.domain != DOMAINS.index("real"))[:1]:
            raise ModelError(
                f"NBP's Gaussians do not fit the domain of {field.name(node)}: use EPBP"
            )
        rng = np.random.default_rng(self.seed)
        return NodeSampler(KernelMessages(field, self.components, rng), rng, stratified=True)
