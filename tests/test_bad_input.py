import cvxpy as cp
import numpy as np
import pytest
import torch

import torchrepair as tr

x, z = cp.Variable(2, name="x"), cp.Variable(name="z")
low, gain = cp.Parameter(2, name="low", value=[2.0, 0]), cp.Parameter(name="gain", value=1.0)
unset, foreign = cp.Parameter(name="unset"), cp.Parameter(name="foreign", value=1.0)
problem = cp.Problem(cp.Minimize(0), [x >= low, gain * x <= 1])
both = [low, gain]
rate = cp.Parameter(2, name="rate", value=[1.0, 0])


def subject_to(*constraints):
    return cp.Problem(cp.Minimize(0), constraints)


def loss(*values):
    return tr.SolvabilityLoss(problem, both)(*values)


CASES = [
    (r"cvxpy\.Problem", lambda: tr.repair("problem")),
    (r"not DCP.*abs\(z\)", lambda: tr.repair(subject_to(cp.abs(z) >= gain))),
    (
        r"not DPP.*gain.*gain.*constant",
        lambda: tr.SolvabilityLoss(subject_to(gain * gain * z >= 1), [gain]),
    ),
    (
        r"count is integer.*bounds=\[0, 1\]",
        lambda: tr.SolvabilityLoss(
            subject_to(cp.Variable(name="count", integer=True) >= gain), [gain]
        ),
    ),
    (
        "units is integer",
        lambda: tr.repair(subject_to(z >= cp.Parameter(name="units", integer=True, value=1))),
    ),
    (
        "S .*symmetry",
        lambda: tr.repair(
            subject_to(cp.Parameter((2, 2), symmetric=True, name="S") @ x >= 1),
            values=[[[1, 5], [7, 1]]],
        ),
    ),
    (
        "wave is complex, and CVXPY then ignores its attribute diag",
        lambda: tr.repair(
            subject_to(cp.abs(cp.Variable((2, 2), "wave", complex=True, diag=True)) <= gain)
        ),
    ),
    (r"unset has no value\. Set", lambda: tr.repair(subject_to(z >= unset))),
    ("unset has no value", lambda: tr.repair(subject_to(z >= unset + gain), [gain])),
    ("low / rate divides by zero", lambda: tr.repair(subject_to(x >= low / rate), [low])),
    ("x / rate divides by zero", lambda: tr.diagnose(subject_to(x / rate >= 1))),
    ("gain / 0.* divides by zero", lambda: tr.repair(subject_to(z >= gain / 0.0, z <= 1))),
    ("foreign is not in the problem", lambda: tr.repair(problem, [foreign])),
    ("low is in parameters twice", lambda: tr.repair(problem, [low, low])),
    (r"parameters\[0\].*not a cvxpy.Parameter", lambda: tr.repair(problem, [x])),
    (
        "CallbackParam",
        lambda: tr.repair(subject_to(z >= gain + cp.CallbackParam(lambda: gain.value)), [gain]),
    ),
    ("low holds NaN", lambda: tr.repair(problem, both, values=[[np.nan, 0], 1])),
    ("gain is not finite", lambda: tr.repair(problem, both, values=[[0, 0], np.inf])),
    (
        r"low has shape \(3,\); expected shape \(2,\)",
        lambda: tr.repair(problem, both, values=[[0, 0, 0], 1]),
    ),
    (r"Expected 2 values.*low, gain.*got 1", lambda: loss([0, 0])),
    (r"low has dtype torch\.int64.*float", lambda: loss(torch.tensor([0, 0]), 1.0)),
    ("batch sizes differ.*low.*3.*gain.*4", lambda: loss(torch.zeros(3, 2), torch.ones(4))),
    ("element 1.*low holds NaN", lambda: loss([[0, 0], [np.nan, 0]], 1)),
    ("gain is 'one'", lambda: loss([0, 0], "one")),
    ("weight has a negative", lambda: tr.L1([1, -1])),
    ("weight holds NaN", lambda: tr.L2(np.nan)),
    ("lower is above upper", lambda: tr.L1(lower=[0, 2], upper=1)),
    (
        "lower is above upper for p",
        lambda: tr.repair(
            subject_to(z >= cp.Parameter(name="p", nonneg=True, value=1)), metric=tr.L1(upper=-1)
        ),
    ),
    (r"weight has shape \(5,\)", lambda: tr.repair(problem, both, tr.L1(np.ones(5)))),
    ("1 metrics for 2 parameters", lambda: tr.repair(problem, both, [tr.L1()])),
    (r"Pass L1\(\)", lambda: tr.repair(problem, both, tr.L1)),
    ("not convex", lambda: tr.repair(problem, [gain], lambda g: -cp.abs(g))),
    ("scalar CVXPY expression", lambda: tr.repair(problem, [low], cp.abs)),
    ("2 CVXPY variables", lambda: tr.repair(problem, both, lambda only: only)),
    ("gain does.*method='auto'", lambda: tr.repair(problem, method="convex")),
    ("best_objective.*convex", lambda: tr.repair(problem, best_objective=True)),
    ("method='fast'", lambda: tr.repair(problem, method="fast")),
    ("solver='gurobi'.*clarabel", lambda: tr.repair(problem, solver="gurobi")),
    ("margin=-1", lambda: tr.repair(problem, margin=-1)),
    ("starts=0", lambda: tr.repair(problem, starts=0)),
    ("time_limit=-1", lambda: tr.diagnose(problem, time_limit=-1)),
    ("reduction='max'", lambda: tr.SolvabilityLoss(problem, both, reduction="max")),
    (
        "gain is not in parameters.*repair",
        lambda: tr.RepairLayer(problem, [low], [x], repair=[gain]),
    ),
    ("variables holds z", lambda: tr.RepairLayer(problem, both, [z])),
    ("on_failure='skip'", lambda: tr.RepairLayer(problem, both, [x], on_failure="skip")),
    ("lr=-1", lambda: tr.ProxPenaltyOptimizer([torch.ones(1)], lr=-1)),
    ("counts has dtype", lambda: tr.ProxPenaltyOptimizer([("counts", torch.tensor([1]))])),
    (r"not in problem\.constraints", lambda: tr.relax(problem, [x >= low])),
    (
        "order up to 2000.*max_size",
        lambda: tr.diagnose(subject_to(cp.Variable((2000, 2000), PSD=True)[0, 0] == 1)),
    ),
    (
        "order up to 400.*max_size",
        lambda: tr.repair(subject_to(cp.lambda_max(cp.diag(cp.Variable(400))) <= gain)),
    ),
    ("max_size is 1", lambda: tr.repair(problem, max_size=1)),
]


@pytest.mark.parametrize(("message", "call"), CASES, ids=[message for message, _ in CASES])
def test_the_error_names_the_culprit(message, call):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
    assert low.value.tolist() == [2, 0] and gain.value == 1 and x.value is None
