"""`L0()` on right-hand sides, beside Chinneck's heuristic for the fewest rows to drop."""

import time

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp
from public import read_mps
from tables import table

import torchrepair as tr

CANDIDATES = 7


def chinneck(A, b, lower=-np.inf, upper=np.inf):
    """How many rows of Ax ≤ b it drops, with lower ≤ x ≤ upper.

    Solve the elastic LP; of the most violated rows, free the one that lowers its cost most; repeat.
    """
    m, n = A.shape
    elastic = sp.hstack([sp.csr_array(A), -sp.eye_array(m)], format="csr")
    highs = highspy.Highs()
    highs.silent()
    highs.addVars(n, np.full(n, lower), np.full(n, upper))
    highs.addVars(m, np.zeros(m), np.full(m, np.inf))
    highs.addRows(
        m, np.full(m, -np.inf), b, elastic.nnz, elastic.indptr, elastic.indices, elastic.data
    )
    highs.changeColsCost(m, n + np.arange(m), np.ones(m))

    def cost_without(row):
        highs.changeColCost(n + row, 0)
        highs.run()
        cost = highs.getObjectiveValue()
        highs.changeColCost(n + row, 1)
        return cost

    dropped = []
    while True:
        highs.run()
        violation = np.array(highs.getSolution().col_value[n:])
        violation[dropped] = 0
        rows = [row for row in np.argsort(-violation)[:CANDIDATES] if violation[row] > 1e-7]
        if not rows:
            return len(dropped)
        dropped.append(min(rows, key=cost_without))
        highs.changeColCost(n + dropped[-1], 0)


def classification(points, features, seed=0):
    """A plane that is to separate two classes, of which 8% have the wrong label."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((points, features))
    label = np.sign(X @ rng.standard_normal(features) + rng.standard_normal(points))
    label[rng.random(points) < 0.08] *= -1
    return -label[:, None] * np.c_[X, np.ones(points)], -np.ones(points)


def random_rows(rows, columns, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((rows, columns)), rng.standard_normal(rows)


def in_other_units(A, b, seed=0):
    rng = np.random.default_rng(seed)
    row, column = (10 ** rng.uniform(-3, 3, size) for size in A.shape)
    return row[:, None] * A * column, row * b


def from_file(path):
    lp = read_mps(path)
    m = lp.A.shape[0]
    A = sp.vstack([lp.A, -lp.A], format="csr")
    b = np.append(lp.upper[:m], -lp.lower[:m])
    finite = np.flatnonzero(np.isfinite(b))
    return A[finite], b[finite], lp.lower[m:], lp.upper[m:]


def ours(A, b, lower=-np.inf, upper=np.inf):
    n = A.shape[1]
    x = cp.Variable(n, bounds=[np.full(n, lower), np.full(n, upper)])
    sides = cp.Parameter(len(b), value=b)
    problem = cp.Problem(cp.Minimize(0), [A @ x <= sides])
    return tr.repair(problem, [sides], tr.L0(), progress=False)


def compare(name, system):
    start = time.process_time()
    result = ours(*system)
    middle = time.process_time()
    dropped = chinneck(*system)
    seconds = f"{middle - start:.1f} s", f"{time.process_time() - middle:.1f} s"
    size = "{:,} × {:,}".format(*system[0].shape)
    return name, size, f"{result.cost:.0f}", f"{result.lower_bound:.0f}", dropped, *seconds


def show(title, systems):
    header = ["LP", "Size", "Rows changed", "Lower bound", "Chinneck's", "Our time", "Its time"]
    table(title, header, (compare(*each) for each in systems.items()))


def main():
    systems = {
        "random rows, few": random_rows(40, 4),
        "random rows": random_rows(300, 20),
        "two classes": classification(1000, 20),
        "the same, in other units": in_other_units(*classification(1000, 20)),
    }
    show("The fewest rows", systems)


def on_public_data(data):
    paths = sorted((data / "classification").glob("*.mps"))
    show("The fewest rows of classification LPs", {path.stem: from_file(path) for path in paths})
