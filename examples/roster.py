"""A ward has too few nurses for next month. Which rules must give, and by how little?"""

import cvxpy as cp
import numpy as np

import torchrepair as tr


def roster(people=30, days=28, seed=0):
    rng = np.random.default_rng(seed)
    works = cp.Variable((people, days), boolean=True, name="works")
    needed = rng.integers(19, 25, days) * people // 30
    in_six_days = sum(np.eye(days, days - 5, -k) for k in range(6))
    rules = [
        (cp.sum(works, axis=0) >= needed).set_label("cover"),
        (cp.sum(works, axis=1) <= 20).set_label("contract"),
        (works @ in_six_days <= 5).set_label("rest"),
        (works[rng.random((people, days)) < 0.1] == 0).set_label("leave"),
    ]
    dislike = rng.integers(1, 4, (people, days))
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(dislike, works))), rules)


if __name__ == "__main__":
    problem = roster()
    print(tr.diagnose(problem), end="\n\n")
    relaxed, shifts = tr.relax(problem, hard=problem.constraints[2:])  # rest and leave are the law
    result = tr.repair(relaxed, shifts, [tr.L1(2), tr.L1()])  # a gap in cover is twice as bad
    print(result)
