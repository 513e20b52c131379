"""A warm start saves iterations, and changes no answer."""

import batches
import numpy as np
import pytest
import scs
import torch
from support import budget

import torchrepair as tr
from torchrepair.solvers import BACK_ENDS, moreau


@pytest.mark.parametrize("solver", [name for name in BACK_ENDS if BACK_ENDS[name].installed])
def test_any_earlier_call_may_precede_a_warm_one(solver):
    problem, parameters, x = budget()
    layer = tr.RepairLayer(
        problem, parameters, [x], solver, repair=parameters[:1], on_failure="mask"
    )
    cases = [
        ([[0.2, 0.3], [1.0, 2.0]], [[0.2, 0.3], [0.0, 1.0]]),
        ([[3.0, 3.0], [-1e4, 0.5]], [[0.5, 0.5], [0.0, 0.5]]),
        ([[np.nan, 0.0], [0.1, 0.1]], [[np.nan, np.nan], [0.1, 0.1]]),
        ([[0.4, 0.1], [0.1, 0.1]], [[0.4, 0.1], [0.1, 0.1]]),
        ([[0.1, 0.2]], [[0.1, 0.2]]),
    ]
    for low, expected in cases:
        (found,) = layer(torch.tensor(low).double(), 1.0, warm_start=True)
        assert found.numpy() == pytest.approx(np.array(expected), abs=1e-6, nan_ok=True)


def iterations_cold_and_warm(solver, read):
    problem, parameters, x, (G, h, q) = batches.socp(batch=2)
    layer, counts = tr.RepairLayer(problem, parameters, [x], solver, repair=[]), []
    for shift in (0, 1e-3):
        layer(G, h.abs() + shift, q, warm_start=True)
        counts.append(read())
    return counts


@pytest.mark.skipif(not BACK_ENDS["moreau"].installed, reason="moreau is not installed")
def test_moreau_takes_fewer_iterations():
    def read():
        built = [each for key, each in moreau._kept.items() if key[0][1] == 5]  # 4 variables and t
        return built[-1].info.iterations[0]

    moreau._kept.clear()
    cold, warm = iterations_cold_and_warm("moreau", read)
    assert warm < cold


def test_scs_takes_fewer_iterations(monkeypatch):
    counts, solve = [], scs.solve

    def counted(*arguments, **options):
        counts.append((result := solve(*arguments, **options))["info"]["iter"])
        return result

    monkeypatch.setattr(scs, "solve", counted)
    cold, warm = iterations_cold_and_warm("scs", lambda: counts[-1])
    assert warm < cold
