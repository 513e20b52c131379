"""Cost against the known best, and time."""

import statistics

import batches
import cvxpy as cp
import numpy as np
import public
import torch
from families import FAMILIES
from known import CASES
from scipy.optimize import linprog
from tables import ms, table, timed

import torchrepair as tr


def plain(problem, result, solver=cp.CLARABEL):
    """What an independent solve says of the repair."""
    if not result.ok:
        return result.status
    result.apply()
    problem.solve(solver=solver)
    return problem.status


def known_rows():
    tr.repair(*CASES["spacecraft"].build(), method="penalty")  # load the libraries
    for name, case in CASES.items():
        problem, parameters = case.build()
        result, seconds = timed(tr.repair, problem, parameters, case.metric)
        alone, alone_seconds = timed(
            tr.repair, problem, parameters, case.metric, method="penalty", progress=False
        )
        assert plain(problem, result) == cp.OPTIMAL, name
        yield (
            name,
            f"{case.least:.6g}",
            f"{result.cost:.6g}",
            ms(seconds),
            f"{alone.cost:.4g}",
            ms(alone_seconds),
        )


def family_rows(count=50):
    for name, family in FAMILIES.items():
        ratios, times, solved = [], [], 0
        for seed in range(1000, 1000 + count):
            problem, parameters, metric, least = family(seed)
            result, seconds = timed(tr.repair, problem, parameters, metric, progress=False)
            solved += plain(problem, result) == cp.OPTIMAL
            ratios.append(result.cost / least)
            times.append(seconds)
        close = np.mean(np.array(ratios) <= 1.01)
        yield (
            name,
            f"{solved} of {count}",
            f"{close:.0%}",
            f"{max(ratios):.2f}",
            ms(statistics.median(times)),
        )


def gradient_rows():
    for name, matrix in (("h", False), ("G, h and q", True)):
        for family in (batches.qp, batches.socp, batches.sdp):
            problem, parameters, x, tensors = family(48 if matrix else 128)
            layer = tr.RepairLayer(
                problem, parameters, [x], repair=parameters if matrix else parameters[1:2]
            )
            step = 1e-5 if matrix else 1e-6
            shares = [
                batches.share_of_true_gradients(layer, tensors, output, step)
                for output in batches.OUTPUTS.values()
            ]
            yield (
                f"{family.__name__.upper()}, repairing {name}",
                *(f"{share:.0%}" for share in shares),
            )


def irreducibility(lp, conflict):
    """By HiGHS: whether the bounds listed cannot all hold, and can once any one is dropped."""
    rows = np.vstack([lp.A.toarray(), np.eye(lp.A.shape[1])])
    A, b = [], []
    for constraint, indices in conflict:
        sign, bound = (
            (-1, lp.lower) if constraint.parameters()[0].name() == "lower" else (1, lp.upper)
        )
        at = np.flatnonzero(np.isfinite(bound))[indices]
        A, b = [*A, *(sign * rows[at])], [*b, *(sign * bound[at])]
    A, b = np.array(A)[:, np.any(A, axis=0)], np.array(b)

    def status(kept):
        return linprog(np.zeros(A.shape[1]), A[kept], b[kept], bounds=(None, None)).status

    every = np.arange(len(b))
    if (whole := status(every)) != 2:
        return "feasible to its tolerance" if whole == 0 else "undecided"
    return "yes" if all(status(every != k) == 0 for k in every) else "no"


def netlib_times(path, lp, *, objective, repeats=5):
    """Ours, and that of one CVXPY solve plus HiGHS's own repair."""
    ours, theirs = [], []
    for _ in range(repeats):
        ours.append(timed(tr.repair, *lp.problem(objective=objective), progress=False)[1])
        solve = timed(lp.problem(objective=objective)[0].solve, solver=cp.HIGHS)[1]
        theirs.append(solve + public.feasibility_relaxation(path)[2])
    return statistics.median(ours), statistics.median(theirs)


def netlib_rows(folder):
    ratios = []
    for path in sorted(folder.glob("*.mps")):
        lp, least = public.read_mps(path), public.feasibility_relaxation(path)[0]
        problem, parameters = lp.problem()
        result, seconds = timed(tr.repair, problem, parameters, progress=False)
        name = path.stem
        if result.status == "unrepairable":
            yield name, "", "unrepairable", "", ms(seconds), ""
            name, (problem, parameters) = f"{name}, no objective", lp.problem(objective=False)
            result = tr.repair(problem, parameters, progress=False)
        assert plain(problem, result, cp.HIGHS) == cp.OPTIMAL, name
        seconds, theirs = netlib_times(path, lp, objective=name == path.stem)
        ratios.append(seconds / theirs)
        yield (
            name,
            f"{least:.8g}",
            f"{result.cost:.8g}",
            ms(theirs),
            ms(seconds),
            f"{ratios[-1]:.1f}",
        )
    yield "Geometric mean", "", "", "", "", f"{statistics.geometric_mean(ratios):.2f}"


def small_netlib_rows(folder):
    for path in sorted(p for p in folder.glob("*.mps") if p.stat().st_size < 200_000):
        lp = public.read_mps(path)
        problem, parameters = lp.problem(coefficients=True)
        result, seconds = timed(tr.repair, problem, parameters, time_limit=20, progress=False)
        assert plain(problem, result, cp.HIGHS) == cp.OPTIMAL, path
        diagnosis = tr.diagnose(lp.problem()[0])
        size = sum(len(indices) for _, indices in diagnosis.conflict)
        confirmed = irreducibility(lp, diagnosis.conflict) if size else ""
        held = lp.cost_at(public.feasibility_relaxation(path)[1])
        yield (
            path.stem,
            f"{held:.6g}",
            f"{result.cost:.6g}",
            ms(seconds),
            size or diagnosis.status,
            confirmed,
        )


def sdp_rows(folder):
    for path in sorted(folder.iterdir()):
        problem, parameters = (
            public.read_liu_pataki if path.suffix == ".mat" else public.read_sdpa
        )(path)
        diagnosis = tr.diagnose(problem)
        result, seconds = timed(tr.repair, problem, parameters, progress=False)
        yield path.stem, diagnosis.status, f"{result.cost:.4g}", plain(problem, result), ms(seconds)


def main():
    torch.manual_seed(0)
    table(
        "Known answers",
        ["Problem", "Least", "`repair()`", "Time", "Penalty alone", "Time"],
        known_rows(),
    )
    table(
        "Random families",
        ["Family", "Repaired", "Within 1%", "Worst ratio", "Median time"],
        family_rows(),
    )
    table("Gradients", ["Batch", "x", "`values`", "`cost`"], gradient_rows())


def on_public_data(data):
    header = ["LP", "HiGHS", "`repair()`", "HiGHS's time", "Time", "Ratio"]
    table("Netlib, bounds only", header, netlib_rows(data / "netlib"))
    header = ["LP", "With x held", "`repair()`", "Time", "Conflict", "Irreducible by HiGHS"]
    table("Netlib, coefficients too", header, small_netlib_rows(data / "netlib"))
    header = ["SDP", "`diagnose()`", "Cost", "Clarabel says", "Time"]
    table("Semidefinite programs", header, sdp_rows(data / "sdp"))
