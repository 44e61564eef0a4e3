import numpy as np
import pytest
import shapely
from matplotlib.figure import Figure
from scipy import stats

import epgraph as ep
from epgraph import lgcp, plot
from epgraph.factors import Bernoulli, Normal, Table

FRAME = shapely.box(0, 0, 4, 2) - shapely.box(1, 0.5, 2, 1.5)


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.draw_without_rendering()


@pytest.fixture(scope="module")
def probit():
    g = ep.FactorGraph()
    x = g.variable("$x^$", 3)
    g.add(Normal(x, [0.0, 1.0, 2.0], sd=1.0))
    seen = g.add(Bernoulli(x, [1, np.nan, 0], link="probit"))
    return g, x, seen, ep.infer(g)


def curves(ax):
    return {line.get_label(): line.get_data() for line in ax.lines}


def test_single_factors_share_a_plate(ax):
    g = ep.FactorGraph()
    w, _ = g.variable("$w^$", 1200), g.variable("alone")
    for i in range(7):
        g.add(Bernoulli(w[i], 1))
    assert plot.graph(g, ax=ax) is ax
    assert {"Bernoulli", "× 7", "1,200", "alone"} <= {text.get_text() for text in ax.texts}
    assert len(ax.lines) == 1


def test_a_site_shows_the_known_probit_moments(probit, ax):
    _, _, seen, post = probit
    drawn = curves(plot.site(seen, post, 0, ax=ax))
    x, tilted = drawn["tilted"]
    np.testing.assert_allclose(tilted, 2 * stats.norm.pdf(x) * stats.norm.cdf(x), atol=2e-3)
    projection = stats.norm.pdf(x, 0.56419, 0.68169**0.5)
    np.testing.assert_allclose(drawn["projection"][1], projection, atol=2e-3)
    with pytest.raises(ep.DataError, match="not observed"):
        plot.site(seen, post, 1)


def test_marginals_are_densities(probit, ax):
    _, x, _, post = probit
    at, density = curves(plot.marginal(post[x], label="x", ax=ax))["x[1]"]
    np.testing.assert_allclose(density, stats.norm.pdf(at, 1, 1), rtol=1e-6)


def test_states_are_bars(ax):
    g = ep.FactorGraph()
    g.add(Table(np.log([1, 3]), g.variable("coin", domain=2)))
    plot.marginal(ep.infer(g)["coin"], ax=ax)
    assert [bar.get_height() for bar in ax.patches] == pytest.approx([0.25, 0.75])


def test_bands_follow_time_and_the_transform(probit, ax):
    _, x, _, post = probit
    plot.bands([5, 0, 9], post[x], transform=np.exp, label="$x^$", ax=ax)
    assert ax.lines[0].get_xydata()[0] == pytest.approx([0, np.e])
    corners = ax.collections[0].get_paths()[0].vertices
    assert np.unique(corners[corners[:, 0] == 0, 1]) == pytest.approx(np.exp([-0.96, 2.96]), 1e-4)


def test_intervals_and_convergence_show_the_posteriors_numbers(probit, ax):
    _, x, _, post = probit
    plot.intervals(post[x], ["a", "b", "$c^$"], ax=ax)
    assert ax.collections[0].get_segments()[1][:, 0] == pytest.approx([-0.96, 2.96], 1e-4)
    with pytest.raises(ep.DataError, match="one variable or view"):
        plot.intervals(post)
    line = plot.convergence(post, ax=Figure().subplots()).lines[0]
    np.testing.assert_array_equal(line.get_ydata(), post.diagnostics.residuals)


@pytest.mark.parametrize("crs", [None, "lonlat"])
@pytest.mark.parametrize("kind", [lgcp.Grid, lgcp.Mesh])
def test_a_field_lies_where_its_nodes_are(ax, kind, crs):
    space = kind(FRAME, 40, margin=0.3, crs=crs)
    picture = plot.field(space, space.points @ (1, 10), events=[[3, 1]], ax=ax).images[0]
    image, (left, right, bottom, top) = picture.get_array(), picture.get_extent()

    def shown(x, y):
        rows, columns = image.shape
        return image[
            int((y - bottom) / (top - bottom) * rows), int((x - left) / (right - left) * columns)
        ]

    assert shown(3.25, 0.45) == pytest.approx(7.75, abs=0.6) and shown(1.5, 1) is np.ma.masked
    assert plot.mesh(space, ax=ax) is ax and ax.dataLim.x0 < 0
    with pytest.raises(ep.DataError, match="one value for each"):
        plot.field(space, np.ones((2, space.size)))
