"""An integer roster, and LPs whose conflicts are large."""

import cvxpy as cp
import public
from roster import roster
from tables import medians, ms, table, timed

import torchrepair as tr

# The sizes of Gurobi 9.5.1's conflicts, as John Chinneck published them with the LPs.
GUROBI = {"INF-FFFFF800": 648, "INF-PILOT4": 850, "INF2-D2Q06C": 309}


def elastic_roster(problem):
    """The roster's repair, written by hand."""
    soft, hard = problem.constraints[:2], problem.constraints[2:]
    gap, overtime = (cp.Variable(rule.shape, nonneg=True) for rule in soft)
    elastic = [rule.expr <= slack for rule, slack in zip(soft, (gap, overtime), strict=True)]
    model = cp.Problem(cp.Minimize(2 * cp.sum(gap) + cp.sum(overtime)), elastic + hard)
    return model.solve(solver=cp.HIGHS)


def repaired_roster(problem):
    return tr.repair(*tr.relax(problem, hard=problem.constraints[2:]), [tr.L1(2), tr.L1()]).cost


def main():
    calls = {
        "Elastic model": elastic_roster,
        "`repair()`": repaired_roster,
        "`diagnose()`": tr.diagnose,
    }
    times = medians(lambda seed: [roster(seed=seed)], *calls.values())
    costs = [f"{elastic_roster(roster()):g}", f"{repaired_roster(roster()):g}", ""]
    rows = [
        (name, cost, ms(seconds), f"{seconds / times[0]:.1f}")
        for name, cost, seconds in zip(calls, costs, times, strict=True)
    ]
    table("A roster", ["Call", "Cost", "Time", "Ratio"], rows)


def hard_rows(folder):
    least, _, highs = public.feasibility_relaxation(folder / "gran.mps")
    result, seconds = timed(
        tr.repair, *public.read_mps(folder / "gran.mps").problem(), time_limit=60, progress=False
    )
    yield "gran", f"cost {result.cost:.6g}", f"HiGHS: {least:.6g} in {ms(highs)}", ms(seconds)
    for name, size in GUROBI.items():
        problem, _ = public.read_mps(folder / f"{name}.mps").problem()
        found, seconds = timed(tr.diagnose, problem, time_limit=60)
        members = sum(len(indices) for _, indices in found.conflict)
        proof = "irreducible" if found.irreducible else "not proved irreducible"
        yield (
            name,
            f"{members} members, {proof}" if members else found.status.value,
            f"Gurobi: {size}",
            ms(seconds),
        )


def on_public_data(data):
    table("Hard LPs", ["LP", "Ours", "Against", "Time"], hard_rows(data / "hard_lps"))
