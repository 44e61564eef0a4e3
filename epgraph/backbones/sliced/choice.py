"""The backbone for a sliced model, under the structure that was asked for or is affordable."""

import contextlib

from epgraph.backbones.sliced.backbone import SlicedBackbone
from epgraph.backbones.sliced.base import SlicesBackbone
from epgraph.backbones.sliced.model import SlicedModel
from epgraph.backbones.sliced.separable.backbone import SeparableBackbone
from epgraph.backbones.sliced.separable.model import NotSeparable, SeparableModel
from epgraph.backbones.sliced.structures import Structure, affordable

# Slices × states^1.5, from which a sweep of chordal messages under correlated noise takes seconds.
_SEPARABLE_FROM = 5e5
_FEW_STATICS = 30  # each costs a solve a sweep, so a lasting field of more is better integrated out


def structured(
    model: SlicedModel, asked: Structure, length: int | None = None
) -> tuple[SlicedModel, Structure]:
    """The model in the form that its structure takes. "auto" chooses as for `length` slices."""
    if asked == "separable":
        return SeparableModel.recognised(model), asked
    if asked != "auto":
        return model, asked
    step, length = model.transition, length or model.slicing.shape[0]
    structure = affordable(step, length)
    slow = structure != "full" and not step.independent_noise
    slow &= length * step.n**1.5 > _SEPARABLE_FROM
    if slow or model.gaps is not None or model.slicing.statics.size >= max(step.n, _FEW_STATICS):
        with contextlib.suppress(NotSeparable):
            separable = SeparableModel.recognised(model)
            if slow or (structure != "full" and (separable.lasting or model.gaps is not None)):
                return separable, "separable"
    return model, structure


def on_slices(
    model: SlicedModel, asked: Structure, tol: float, length: int | None = None
) -> SlicesBackbone:
    model, structure = structured(model, asked, length)
    if isinstance(model, SeparableModel):
        return SeparableBackbone(model, tol)
    return SlicedBackbone(model, structure, tol)
