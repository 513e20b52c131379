"""HiGHS and SCIP keep state for each thread that calls them."""

import multiprocessing
import subprocess
import sys

import highspy
import numpy as np
import pytest
import torch
from support import cone_data
from threadpoolctl import threadpool_info, threadpool_limits

from torchrepair.conic.data import ConeDims, Status
from torchrepair.solvers import Settings, highs, solve_with
from torchrepair.solvers.integer import branch_and_bound
from torchrepair.threads import one_blas_thread

MANY_THREADS = """
import threading
import cvxpy as cp, numpy as np
from torchrepair.frontend.compiled import CompiledProblem
from torchrepair.solvers import Settings
from torchrepair.solvers.integer import solve_integer

x, z = cp.Variable(2), cp.Variable(integer=True)
problem = cp.Problem(cp.Minimize(cp.sum(cp.exp(x))), [cp.sum(x) >= z, z >= 0.5])
program = CompiledProblem(problem, []).program()
data, bounds = program.data(np.zeros((1, 0))), []
for _ in range(70):
    solve = lambda: bounds.append(solve_integer(data, program.integer, Settings(), 1e-4).bound)
    (thread := threading.Thread(target=solve)).start()
    thread.join()
print(len(bounds), np.allclose(bounds, 2 * np.exp(0.5), rtol=1e-3))
"""

INTERRUPTED_START = """
import threading
from torchrepair.solvers.process import Workers

def interrupted(thread, start=threading.Thread.start):
    threading.Thread.start = start
    start(thread)
    raise KeyboardInterrupt

threading.Thread.start, workers = interrupted, Workers(1)
try:
    workers.run(list)
except KeyboardInterrupt:
    print(workers.run(lambda: "ran"))
"""


def test_ctrl_c_as_a_worker_starts_does_not_hang_the_exit():
    command = [sys.executable, "-c", INTERRUPTED_START]
    assert subprocess.run(command, capture_output=True, text=True, timeout=60).stdout == "ran\n"


def small_lp():
    return cone_data([[-2.0]], [-3], [1], ConeDims(nonneg=1))


def test_scip_outlives_seventy_threads():
    pytest.importorskip("pyscipopt")
    done = subprocess.run([sys.executable, "-c", MANY_THREADS], capture_output=True, text=True)
    assert (done.returncode, done.stdout.split()) == (0, ["70", "True"]), done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.parametrize("P", [None, [[2.0]]])
def test_a_forked_child_starts_workers_of_its_own(P):
    pytest.importorskip("pyscipopt")
    data = cone_data([[-2.0]], [-3], [1], ConeDims(nonneg=1), P)

    def work():
        assert branch_and_bound(data, np.ones(1, bool), Settings(), 0.0).x == pytest.approx([2])

    work()
    child = multiprocessing.get_context("fork").Process(target=work, daemon=True)
    child.start()
    child.join(120)
    assert child.exitcode == 0


def test_a_quick_lp_starts_no_threads():
    model = highs.HighsModel(small_lp(), Settings())
    model._highs.resetGlobalScheduler(True)
    assert model.run() == Status.SOLVED
    assert model._highs.getOptionValue("threads")[1] == 1


def test_an_integer_program_follows_the_thread_limit_as_it_changes(monkeypatch):
    for threads in (3, 1):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        model = highs.HighsModel(small_lp(), Settings(), np.ones(1, bool))
        assert model.run_integer(0.0).x == pytest.approx([2])
        assert model._highs.getOptionValue("threads")[1] == threads


def test_the_users_own_highs_may_have_another_limit():
    own = highspy.Highs()
    own.silent()
    own.setOptionValue("threads", 3)
    own.addVariable(0, 1)
    own.resetGlobalScheduler(True)
    assert solve_with(highs.HIGHS, small_lp(), Settings()).has_point[0]
    assert own.run() == highspy.HighsStatus.kOk
    assert solve_with(highs.HIGHS, small_lp(), Settings()).has_point[0]
    own.resetGlobalScheduler(True)


def test_blas_gets_its_threads_back_however_the_limits_overlap():
    def counts():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before, first, second = counts(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        assert counts() <= {1}
        first.__exit__(None, None, None)
        second.__exit__(None, None, None)
        assert counts() == before
