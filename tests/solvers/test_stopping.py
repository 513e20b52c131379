"""Calls end, and leave the process as they found it."""

import math
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import warnings

import clarabel
import cvxpy as cp
import numpy as np
import pytest
import qdldl
import scipy.sparse as sp
import torch
from support import cone_data, point

import torchrepair as tr
from torchrepair.conic import kkt
from torchrepair.conic.data import ConeDims, Status
from torchrepair.frontend.cvxpy_state import using_cvxpy
from torchrepair.solvers import BACK_ENDS, Settings, highs, moreau, solve_with
from torchrepair.solvers.process import without_prints
from torchrepair.threads import seeing_few_cores


def dense_socp(n):
    x, low = cp.Variable(n), cp.Parameter(2 * n, value=np.ones(2 * n))
    A = np.random.default_rng(0).standard_normal((2 * n, n))
    return cp.Problem(cp.Minimize(cp.norm(x)), [A @ x >= low, cp.norm(x) <= 3])


def box_lp(n):
    rng = np.random.default_rng(0)
    A = np.vstack(
        [sp.random_array((n, n), density=0.05, random_state=rng).toarray() + np.eye(n), -np.eye(n)]
    )
    return cone_data(A, np.ones(2 * n), -rng.random(n), ConeDims(nonneg=2 * n))


def press_ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)


def test_no_chunk_of_a_batch_begins_after_the_deadline(monkeypatch):
    pytest.importorskip("moreau")
    batch = box_lp(3).take(np.zeros(5000, int))
    settings, real = Settings(deadline=time.monotonic() + 60), moreau._solve_on

    def then_time_is_up(*arguments):
        solution = real(*arguments)
        object.__setattr__(settings, "deadline", 0.0)
        return solution

    assert solve_with(moreau.MOREAU, batch, settings).has_point.all()
    monkeypatch.setattr(moreau, "_solve_on", then_time_is_up)
    assert 0 < solve_with(moreau.MOREAU, batch, settings).has_point.sum() < 1000


def test_no_factorization_begins_that_could_pass_the_deadline(monkeypatch):
    data, calls, real = box_lp(700), [], qdldl.Solver
    monkeypatch.setattr(qdldl, "Solver", lambda *a, **k: calls.append(1) or real(*a, **k))
    rough = point(np.zeros(700), np.full(1400, 2.0))
    kkt.polish(data, rough, deadline=time.monotonic() + 0.01)
    assert not calls
    kkt.polish(data, rough, deadline=math.inf)
    assert calls


@pytest.mark.skipif(clarabel.__version__.startswith("0.10."), reason="it has no callback")
def test_ctrl_c_stops_clarabel(monkeypatch):
    real, results = clarabel.DefaultSolver, []

    class Pressed:
        def __init__(self, *arguments):
            self.solver = real(*arguments)
            self.set_termination_callback = self.solver.set_termination_callback

        def solve(self):
            press_ctrl_c()
            results.append(self.solver.solve())
            return results[0]

    monkeypatch.setattr(clarabel, "DefaultSolver", Pressed)
    with pytest.raises(KeyboardInterrupt):
        solve_with(BACK_ENDS["clarabel"], box_lp(200), Settings())
    assert results[0].iterations <= 1


def test_ctrl_c_stops_highs(monkeypatch):
    model = highs.HighsModel(box_lp(1000), Settings())
    real = model._run_on_worker
    monkeypatch.setattr(model, "_run_on_worker", lambda threads: (press_ctrl_c(), real(threads)))
    with pytest.raises(KeyboardInterrupt):
        model.run()
    assert model._highs.getModelStatus().name != "kOptimal"


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_worker_does_not_hang():
    def work():
        assert tr.repair(dense_socp(200), progress=False).status == "repaired"

    work()
    worker = multiprocessing.get_context("fork").Process(target=work, daemon=True)
    worker.start()
    worker.join(120)
    assert worker.exitcode == 0


@pytest.mark.skipif(sys.platform != "linux", reason="needs affinities")
def test_solvers_see_as_many_cores_as_torch_has_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    cores, done = os.sched_getaffinity(0), threading.Event()
    with seeing_few_cores():
        assert len(os.sched_getaffinity(0)) == 1
        (thread := threading.Thread(target=done.wait, daemon=True)).start()
    assert os.sched_getaffinity(0) == os.sched_getaffinity(thread.native_id) == cores
    done.set()


def test_another_threads_warnings_and_filters_survive():
    def meanwhile():
        warnings.warn_explicit("heard", UserWarning, "other.py", 1, module="cvxpy")
        warnings.filterwarnings("error", "added meanwhile")

    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        count = len(warnings.filters)
        with using_cvxpy():
            warnings.warn_explicit("muted", UserWarning, "own.py", 1, module="cvxpy")
            (thread := threading.Thread(target=meanwhile)).start()
            thread.join()
        assert [str(each.message) for each in heard] == ["heard"]
        assert len(warnings.filters) == count + 1
        with pytest.raises(UserWarning):
            warnings.warn("added meanwhile", stacklevel=1)


def test_a_panic_is_a_failure(monkeypatch):
    def panic(*_):  # the powers must add up to 1
        cones, empty = [clarabel.GenPowerConeT([0.9, 0.9], 1)], sp.csc_array((3, 3))
        clarabel.DefaultSolver(
            empty, np.ones(3), empty, np.ones(3), cones, clarabel.DefaultSettings()
        )

    with pytest.raises(BaseException, match="assert"):
        panic()
    monkeypatch.setattr(BACK_ENDS["clarabel"], "solve", panic)
    data = cone_data(np.ones((3, 1)), np.ones(3), [1], ConeDims(psd=(2,)))
    assert solve_with(BACK_ENDS["clarabel"], data, Settings()).status[0] == Status.FAILED


def test_a_child_that_starts_during_a_solve_keeps_its_stderr(capfd, monkeypatch):
    real = clarabel.DefaultSolver
    children = []
    script = "import sys; sys.stdin.read(); sys.stderr.write('heard')"

    def starting_a_child(*arguments):
        children.append(subprocess.Popen([sys.executable, "-c", script], stdin=subprocess.PIPE))
        return real(*arguments)

    monkeypatch.setattr(clarabel, "DefaultSolver", starting_a_child)
    data = cone_data(-np.array([[1], [0], [1]]), np.zeros(3), [1], ConeDims(psd=(2,)))
    assert solve_with(BACK_ENDS["clarabel"], data, Settings()).has_point[0]
    children[0].communicate()
    assert capfd.readouterr().err == "heard"


def test_only_a_solvers_own_text_is_dropped(capfd):
    with without_prints():
        print("the solver's")
        os.write(2, b"kept\n")
        (thread := threading.Thread(target=print, args=["the user's"])).start()
        thread.join()
    assert capfd.readouterr() == ("the user's\n", "kept\n")
