"""No option is dropped in silence: it is used, or named in a warning, and a misspelling fails."""

import warnings

import numpy as np
import pytest

import epgraph as ep
from epgraph import families
from epgraph.factors import Gamma, Normal
from epgraph.solvers import ADF, EP, Chordal, Cumulants, LaplaceApproximation, Variational
from tests.combined import models


@pytest.mark.parametrize(
    ("model", "solver", "named"),
    [
        (models.diffusion, EP(messages="tree", families={"nope": 3}), {"messages", "families"}),
        (models.diffusion, EP(messages="diag"), {"messages"}),
        (models.diffusion, ADF(messages="diag"), {"messages"}),
        (models.nonlinear_chain, EP(messages="chordal"), {"messages"}),
        (models.nonlinear_chain, EP(families={"x": families.Gamma()}), {"families"}),
        (models.learned_dynamics, EP(closure="gaussian"), {"closure"}),
        (models.regression, EP(closure=Cumulants(3)), {"closure"}),
        (models.chain, ADF(closure="gaussian"), {"closure"}),
        (models.regression, Variational(mean_field=True, backbone="sparse"), {"backbone"}),
        (models.diffusion, EP(closure="gaussian", messages="full"), set()),
        (models.dynamic_field, EP(messages=Chordal("nd")), set()),
        (models.learned_dynamics, EP(messages="diag"), set()),
        (models.unknown_precision, EP(backbone="dense", families={"tau": families.Gamma()}), set()),
    ],
)
def test_an_option_without_a_use_is_named_at_the_users_line(model, solver, named):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ep.infer(model(), solver)
    unused = [w for w in caught if "has no effect" in str(w.message)]
    assert {str(w.message).partition("=")[0] for w in unused} == named
    assert all(w.filename == __file__ for w in unused)


@pytest.mark.parametrize(
    "make",
    [
        lambda: EP(backbone="sprase"),
        lambda: LaplaceApproximation(backbone="sprase"),
        lambda: Variational(backbone="sprase"),
        lambda: ADF(messages="sprase"),
        lambda: ADF(closure="sprase"),
    ],
)
def test_a_misspelling_is_an_error(make):
    with pytest.raises(ep.ModelError, match="sprase"):
        make()


def test_a_named_backbone_carries_the_real_part_of_a_mixed_graph():
    post = ep.infer(models.unknown_precision(), EP(backbone="sparse"))
    assert post.diagnostics.gaussian_part == "sparse"


def test_a_positive_variable_leaves_the_messages_between_slices_as_they_were():
    alone, mixed = models.dynamic_field(), models.dynamic_field()
    tau = mixed.variable("tau", domain="positive")
    mixed.add(Gamma(tau, 2.0, 1.0))
    mixed.add(Normal(0.0, [0.5, -1.0], precision=tau))
    expected, found = (ep.infer(g, EP(messages="diag", tol=1e-8)) for g in (alone, mixed))
    assert found.diagnostics.gaussian_part == expected.diagnostics.backbone
    np.testing.assert_allclose(found["x"].sd, expected["x"].sd, atol=1e-7)
    assert found["tau"].mean == pytest.approx(3.0 / 1.625)
