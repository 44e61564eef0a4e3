import numpy as np

import epgraph as ep
from epgraph import lgcp
from epgraph.solvers import EP


def test_a_dynamic_point_process_on_two_workers(client):
    rng = np.random.default_rng(0)
    mesh = lgcp.Mesh((0, 0, 1, 1), nodes=80)
    xy, times = rng.beta(2, 4, (600, 2)), rng.uniform(0, 24, 600)
    g = lgcp.dynamic(xy, times, mesh, step=1, A=mesh.diffusion(2e-4), noise_variance=0.2)
    alone = ep.infer(g, EP(messages="diag"))
    post = ep.infer(g, EP(messages="diag", executor=client))
    field, reference = post["log_intensity"], alone["log_intensity"]
    assert post.diagnostics.blocks == 2
    assert (
        np.abs([field.mean - reference.mean, field.sd - reference.sd] / reference.sd).max() < 0.02
    )
    assert abs(post.log_evidence - alone.log_evidence) < 0.02
