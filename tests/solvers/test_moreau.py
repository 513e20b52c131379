"""The path to CUDA, against a stand-in that records each solver built, and solves on the CPU."""

import numpy as np
import pytest
from support import cone_data

from torchrepair.conic.data import ConeDims
from torchrepair.solvers import Settings
from torchrepair.solvers import moreau as back_end

moreau = pytest.importorskip("moreau")


@pytest.fixture
def built(monkeypatch):
    asked, real = [], moreau.CompiledSolver

    def surrogate(*arguments):
        asked.append((arguments[-1].device, arguments[-1].device_id))
        if arguments[-1].device_id == 7:
            raise RuntimeError("out of memory")
        return real(*arguments[:-1], arguments[-1].model_copy(update={"device": "cpu"}))

    monkeypatch.setattr(moreau, "device_available", lambda name: True)
    monkeypatch.setattr(moreau, "CompiledSolver", surrogate)
    monkeypatch.setattr(back_end, "_kept", {})
    return asked


def solve(size, batch=1, cuda=1, bound=2.0):
    """Minimize Σx subject to x ≥ bound."""
    data = cone_data(-np.eye(size), np.full(size, -bound), np.ones(size), ConeDims(nonneg=size))
    found = back_end.MOREAU.solve(data.take(np.zeros(batch, int)), Settings(cuda=cuda))
    np.testing.assert_allclose(found.x, np.full((batch, size), bound), atol=1e-6)


def test_only_large_programs_go_to_the_gpu(built, monkeypatch):
    solve(499)
    solve(500)
    monkeypatch.setattr(moreau, "device_available", lambda name: False)
    solve(501)
    assert built == [("cpu", -1), ("cuda", 1), ("cpu", -1)]


def test_a_solver_serves_other_data_and_nearby_batch_sizes(built):
    for batch in (5, 8, 7):
        solve(500, batch, bound=float(batch))
    assert built == [("cuda", 1)]


def test_a_cuda_error_warns_and_falls_back(built):
    with pytest.warns(RuntimeWarning, match="CUDA.*out of memory"):
        solve(500, cuda=7)
    assert built == [("cuda", 7), ("cpu", -1)]
