import math
import os
import signal
import sys
import time

import cvxpy as cp
import families
import known
import pytest
import spacecraft
from support import assert_repaired

import torchrepair as tr
from torchrepair.solvers import scip

pytest.importorskip("pyscipopt")


def prove(*arguments, **options):
    return tr.repair(*arguments, method="global", progress=False, **{"time_limit": 120} | options)


@pytest.mark.parametrize(
    "name", [n for n in known.CASES if n.startswith(("spacecraft", "arbitrage"))]
)
def test_the_papers_repairs_are_proved_least(name, capfd):
    case = known.CASES[name]
    problem, parameters = case.build()
    result = prove(problem, parameters, case.metric)
    assert result.optimal and 0.998 * case.least <= result.lower_bound <= case.least
    assert "SCIP's tolerances" in result.message and capfd.readouterr() == ("", "")
    assert_repaired(problem, result)


@pytest.mark.parametrize("seed", range(300, 306))
def test_a_poor_local_repair_is_improved_and_no_bound_is_too_high(seed):
    problem, parameters, metric, least = families.random_returns(seed)
    result = prove(problem, parameters, metric, starts=1)
    assert result.lower_bound <= least and result.cost <= 1.002 * least
    assert_repaired(problem, result)


@pytest.mark.parametrize("bound", [cp.exp, cp.square, lambda x: cp.power(x, 1.5, approx=False)])
def test_each_cone_that_scip_has(bound):
    """gain f(x) ≤ 1 with x ≥ 2 needs gain ≤ 1 / f(2)."""
    x, gain = cp.Variable(), cp.Parameter(value=1.0, nonneg=True)
    result = prove(cp.Problem(cp.Minimize(0), [gain * bound(x) <= 1, x >= 2]), None, tr.L2())
    least = 1 - 1 / bound(cp.Constant(2.0)).value
    assert result.optimal and result.lower_bound <= least * (1 + 1e-5) <= result.cost * 1.001


def test_unrepairable_is_proved():
    metric = tr.L1(relative=True, lower=[9, 0, 0, 0], upper=[20, 210, 60, 1])
    result = prove(*spacecraft.landing(), metric)
    assert result.status == "unrepairable" and "SCIP" in result.message


def test_a_psd_cone_gets_the_convex_bound_and_says_so():
    result = prove(*families.decay_rate(0, 2)[:3])
    assert result.ok and not result.optimal and "no PSD cone" in result.message


def test_a_time_limit_leaves_a_repair_and_a_bound(monkeypatch):
    """The clock jumps past the limit once SCIP has searched its first node."""
    real_search = scip.Scip._search
    real_clock = time.monotonic

    def one_node(self, deadline):
        self._model.setParam("limits/nodes", 1)
        answer = real_search(self, math.inf)
        monkeypatch.setattr(time, "monotonic", lambda: real_clock() + 1e6)
        return answer._replace(out_of_time=True)

    monkeypatch.setattr(scip.Scip, "_search", one_node)
    problem, parameters, metric, least = families.total_least_squares(0, 12, 6)
    result = prove(problem, parameters, metric, time_limit=1e5)
    assert result.lower_bound < least == pytest.approx(result.cost, rel=1e-4)
    assert not result.optimal and "time limit" in result.message


def test_ctrl_c(monkeypatch):
    real = scip.Scip._search

    def press_then_search(*arguments):
        os.kill(os.getpid(), signal.SIGINT)
        return real(*arguments)

    monkeypatch.setattr(scip.Scip, "_search", press_then_search)
    with pytest.raises(KeyboardInterrupt):
        prove(*families.total_least_squares(0, 12, 6)[:3])


def test_without_scip_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    with pytest.raises(ImportError, match=r"torchrepair\[scip\]"):
        prove(*known.inequalities())
