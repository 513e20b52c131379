"""Readers for public instances, which are not part of this project. See docs/performance.md."""

import re
import time
from dataclasses import dataclass

import cvxpy as cp
import highspy
import numpy as np
import scipy.io
import scipy.sparse as sp


@dataclass
class LP:
    """Minimize cᵀx subject to lower ≤ (Ax, x) ≤ upper."""

    A: sp.coo_array
    c: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def problem(self, coefficients=False, objective=True):
        """With each finite bound a parameter, and each nonzero of A too if `coefficients`."""
        x, A = cp.Variable(self.A.shape[1], name="x"), self.A
        parameters = []
        if coefficients:
            parameters.append(cp.Parameter(A.nnz, name="A", value=A.data))
            into_rows = sp.csr_array(
                (np.ones(A.nnz), (A.row, np.arange(A.nnz))), (A.shape[0], A.nnz)
            )
            Ax = into_rows @ cp.multiply(parameters[0], x[A.col])
        else:
            Ax = A.tocsr() @ x
        activity, constraints = cp.hstack([Ax, x]), []
        for name, sign, bound in (("lower", -1, self.lower), ("upper", 1, self.upper)):
            finite = np.flatnonzero(np.isfinite(bound))
            parameters.append(cp.Parameter(len(finite), name=name, value=bound[finite]))
            constraints.append(sign * activity[finite] <= sign * parameters[-1])
        return cp.Problem(cp.Minimize(self.c @ x if objective else 0), constraints), parameters

    def cost_at(self, x):
        """The least L1 change of coefficients and bounds that makes x feasible."""
        activity = np.append(self.A @ x, x)
        violation = np.maximum(np.maximum(self.lower - activity, activity - self.upper), 0)
        leverage = np.ones(len(activity))
        np.maximum.at(leverage, self.A.row, abs(x[self.A.col]))
        return (violation / leverage).sum()


def _highs(path):
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    return highs


def read_mps(path):
    lp = _highs(path).getLp()
    matrix = lp.a_matrix_
    A = sp.csc_array((matrix.value_, matrix.index_, matrix.start_), (lp.num_row_, lp.num_col_))
    lower, upper = np.append(lp.row_lower_, lp.col_lower_), np.append(lp.row_upper_, lp.col_upper_)
    return LP(A.tocoo(), np.array(lp.col_cost_), lower, upper)


def feasibility_relaxation(path):
    """HiGHS's least L1 change of the bounds, its x, and the seconds it took."""
    highs = _highs(path)
    start = time.perf_counter()
    highs.feasibilityRelaxation(1, 1, 1)
    seconds = time.perf_counter() - start
    return (
        highs.getInfo().objective_function_value,
        np.array(highs.getSolution().col_value),
        seconds,
    )


def highs_conflict(path, seconds):
    """The number of bounds in HiGHS's own irreducible conflict, or None; and the time it took."""
    highs = _highs(path)
    highs.setOptionValue("iis_strategy", int(highspy.IisStrategy.kIisStrategyIrreducible) + 2)
    highs.setOptionValue("iis_time_limit", float(seconds))
    highs.setOptionValue("time_limit", float(seconds))
    start = time.perf_counter()
    status, found = highs.getIis()
    seconds = time.perf_counter() - start
    sides = {2: 1, 3: 1, 4: 2}  # of a lower bound, an upper one, and both
    size = sum(sides.get(int(bound), 0) for bound in (*found.row_bound_, *found.col_bound_))
    return size if size and status == highspy.HighsStatus.kOk else None, seconds


def read_sdpa(path):
    """Minimize cᵀx subject to Σ x[i] F[i] ⪰ F0, for one block, with c and F0 as parameters."""
    lines = [line for line in path.read_text().splitlines() if line[:1] not in '"*']
    rows = [re.sub(r"[,{}()]", " ", line).split() for line in lines]
    count, order = int(rows[0][0]), int(rows[2][0])
    F = np.zeros((count + 1, order, order))
    for k, _, i, j, value in filter(None, rows[4:]):
        F[int(k), int(i) - 1, int(j) - 1] = F[int(k), int(j) - 1, int(i) - 1] = float(value)
    c = cp.Parameter(count, name="c", value=np.array(rows[3], float))
    F0, x = cp.Parameter((order, order), symmetric=True, name="F0", value=F[0]), cp.Variable(count)
    total = cp.reshape(F[1:].reshape(count, -1).T @ x, (order, order), order="C")
    return cp.Problem(cp.Minimize(c @ x), [total >> F0]), [c, F0]


def read_liu_pataki(path):
    """A vec(X) = b with X PSD, and b a parameter."""
    data = scipy.io.loadmat(path)
    A = sp.csr_array(data["A"]).astype(float)
    b = cp.Parameter(A.shape[0], name="b", value=data["b"].astype(float).ravel())
    X = cp.Variable((10, 10), PSD=True, name="X")
    return cp.Problem(cp.Minimize(0), [A @ cp.vec(X, order="F") == b]), [b]
