import pytest

import epgraph as ep
from benchmarks.simulated_fields import simulated
from epgraph.solvers import EP


@pytest.mark.slow
def test_a_process_is_learned_on_a_cluster_as_in_one_process(client):
    data = simulated(12, 16, 1.0, 0.4, 4.0, 2.0)
    alone, fit = data.fit(), data.fit(solver=EP(executor=client))
    assert fit.converged and fit.posterior.diagnostics.blocks == 2
    for name, value in alone.parameters.items():
        assert abs(fit.parameters[name] - value) < 0.5 * alone.sd[name], name


def test_a_posterior_is_saved_while_a_client_is_the_default(client, tmp_path):
    g = ep.FactorGraph()
    g.add(ep.factors.Normal(g.variable("x"), 2.0, sd=1.0))
    with pytest.importorskip("dask").config.set(scheduler=client.get):
        ep.infer(g).save(tmp_path / "x.nc")
    assert ep.load(tmp_path / "x.nc")["x"].mean == pytest.approx(2.0)
