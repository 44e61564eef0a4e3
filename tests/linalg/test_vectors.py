import numpy as np
import pytest

from epgraph.linalg.vectors import add_scaled, dot


def test_long_vectors_in_pieces_equal_numpy(monkeypatch):
    monkeypatch.setenv("EPGRAPH_THREADS", "2")
    a, b = np.random.default_rng(0).normal(size=(2, 3, 100_001))
    assert dot(a, b) == pytest.approx(np.vdot(a, b), abs=1e-8)
    expected = a + 0.3 * b
    add_scaled(a, 0.3, b)
    np.testing.assert_allclose(a, expected, atol=1e-14)
