"""Problems whose least repair is known. The tests and the quality benchmark both run this table."""

from collections.abc import Callable
from dataclasses import dataclass

import arbitrage
import cvxpy as cp
import numpy as np
import spacecraft

import torchrepair as tr


@dataclass
class Case:
    build: Callable  # gives (problem, parameters)
    metric: object
    least: float
    convex: bool = True
    attained: bool = True

    @property
    def allowed(self):
        """How far above the least cost a repair may be."""
        return self.least * (1.01 if self.attained else 1.02) + (self.least == 0) * 1e-6


def production():
    """The repair example of MOSEK's manual."""
    x = cp.Variable(2, name="x")
    capacity = cp.Parameter(4, name="capacity", value=[630, 600, 708, 135])
    demand = cp.Parameter(2, name="demand", value=[0, 650])
    use = np.array([[0.7, 1], [1 / 2, 5 / 6], [1, 2 / 3], [0.1, 0.25]])
    objective = cp.Minimize(-10 * x[0] - 9 * x[1])
    return cp.Problem(objective, [use @ x <= capacity, x >= demand]), [capacity, demand]


def inequalities(A=((-1, -1), (0, 1), (2, -1)), b=(-7, 3, -2), matrix=True):
    A = cp.Parameter(np.shape(A), name="A", value=np.array(A, float))
    b = cp.Parameter(np.shape(b), name="b", value=np.array(b, float))
    problem = cp.Problem(cp.Minimize(0), [A @ cp.Variable(A.shape[1]) <= b])
    return problem, [A, b] if matrix else [b]


OVERDETERMINED = np.random.default_rng(0).standard_normal((6, 4))


def overdetermined():
    A = cp.Parameter((6, 3), name="A", value=OVERDETERMINED[:, :3])
    b = cp.Parameter(6, name="b", value=OVERDETERMINED[:, 3])
    return cp.Problem(cp.Minimize(0), [A @ cp.Variable(3) == b]), [A, b]


def box(n=20):
    x = cp.Variable(n, name="x")
    values = {"floor": 0.0, "ceiling": 1.0, "demand": 2.0}
    floor, ceiling, demand = (
        cp.Parameter(n, name=k, value=np.full(n, v)) for k, v in values.items()
    )
    return cp.Problem(cp.Minimize(0), [x >= floor, x <= ceiling, x >= demand]), [
        floor,
        ceiling,
        demand,
    ]


def singular_portfolio():
    mu, w = cp.Parameter(2, name="mu", value=[0.05, 0.01]), cp.Variable(2)
    return cp.Problem(cp.Maximize(mu @ w - cp.square(cp.sum(w)))), [mu]


def excess_return():
    mu, w = cp.Parameter(2, name="mu", value=[-0.04, -0.01]), cp.Variable(2)
    return cp.Problem(cp.Minimize(0), [(mu - 0.01) @ w == 1, w >= 0]), [mu]


def control():
    start, limit = cp.Parameter(name="x0", value=5.0), cp.Parameter(name="limit", value=1.0)
    u = cp.Variable(2)
    return cp.Problem(cp.Minimize(0), [start + cp.sum(u) == 0, cp.abs(u) <= limit]), [limit]


def reciprocal():
    theta = cp.Parameter(name="theta", value=0.0)
    return cp.Problem(cp.Minimize(0), [theta * cp.Variable() == 1]), [theta]


def indefinite():
    """The nearest PSD matrix drops the eigenvalue -1."""
    C = cp.Parameter((2, 2), symmetric=True, name="C", value=np.array([[1.0, 2], [2, 1]]))
    return cp.Problem(cp.Minimize(0), [cp.Variable((2, 2), PSD=True) == C]), [C]


def unbounded_sdp():
    C = cp.Parameter((2, 2), symmetric=True, name="C", value=np.array([[1.0, 2], [2, 1]]))
    return cp.Problem(cp.Minimize(cp.trace(C @ cp.Variable((2, 2), PSD=True)))), [C]


def entropy():
    """No distribution on three points has more entropy than log 3."""
    wanted, p = cp.Parameter(name="wanted", value=2.0), cp.Variable(3)
    return cp.Problem(cp.Minimize(p[0]), [cp.sum(cp.entr(p)) >= wanted, cp.sum(p) == 1]), [wanted]


def cobb_douglas():
    """With x + y ≤ 1, x^0.3 y^0.7 is at most 0.3^0.3 0.7^0.7."""
    output, x = cp.Parameter(name="output", value=1.0), cp.Variable(3)
    constraints = [cp.PowCone3D(x[0], x[1], x[2], 0.3), x[0] + x[1] <= 1, x[2] >= output]
    return cp.Problem(cp.Minimize(x[0]), constraints), [output]


def far_ball():
    centre, x = cp.Parameter(2, name="centre", value=[3.0, 4.0]), cp.Variable(2)
    return cp.Problem(cp.Minimize(x[0]), [cp.norm(x) <= 1, cp.norm(x - centre) <= 1]), [centre]


def both_at_once():
    """Infeasible by 1, and unbounded by 3."""
    low, price = cp.Parameter(name="low", value=2.0), cp.Parameter(name="price", value=-3.0)
    x, y = cp.Variable(), cp.Variable(nonneg=True)
    return cp.Problem(cp.Minimize(price * y), [x >= low, x <= 1]), [low, price]


def mixed_scales():
    """x ≥ 2 and x ≤ 1 in units 1e9 apart, twice."""
    x, scale = cp.Variable(2), np.array([1e-4, 1e5])
    low = cp.Parameter(2, name="low", value=2 * scale)
    high = cp.Parameter(2, name="high", value=scale[::-1].copy())
    constraints = [cp.multiply(scale, x) >= low, cp.multiply(scale[::-1], x) <= high]
    return cp.Problem(cp.Minimize(cp.sum(x)), constraints), [low, high]


def unstable_control(seed=0, steps=50):
    """Always feasible, with a cost near 1e9: the inputs cannot hold the states back."""
    rng = np.random.default_rng(seed)
    A, B = rng.standard_normal((8, 8)), rng.standard_normal((8, 2))
    A *= 1.3 / abs(np.linalg.eigvals(A)).max()
    start = cp.Parameter(8, name="start", value=5 * rng.standard_normal(8))
    x, u = cp.Variable((steps + 1, 8)), cp.Variable((steps, 2))
    constraints = [x[0] == start, x[1:] == x[:-1] @ A.T + u @ B.T, cp.abs(u) <= 1]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), constraints), [start]


def _only_b():
    return inequalities(matrix=False)


CASES = {
    "spacecraft": Case(spacecraft.landing, spacecraft.metric(), 0.68208, convex=False),
    "spacecraft, true weight": Case(
        lambda: spacecraft.landing(true_weight=True), spacecraft.metric(), 4.92250, convex=False
    ),
    "arbitrage, induced norm": Case(
        arbitrage.betting, arbitrage.induced_norm, 0.11005, convex=False
    ),
    "arbitrage, L1": Case(arbitrage.betting, tr.L1(relative=True), 0.29750, convex=False),
    "θx = 1": Case(reciprocal, tr.SquaredL2(), 0, convex=False, attained=False),
    "production, L1": Case(production, tr.L1(), 42.5),
    "production, SquaredL2": Case(production, tr.SquaredL2(), 763.227),
    "inequalities, A and b": Case(inequalities, tr.SquaredL2(), 0.141154, convex=False),
    "inequalities, b, L1": Case(_only_b, tr.L1(), 7 / 3),
    "inequalities, b, SquaredL2": Case(_only_b, tr.SquaredL2(), 3.5),
    "total least squares": Case(
        overdetermined, tr.L2(), np.linalg.svd(OVERDETERMINED)[1][-1], convex=False
    ),
    "box, L1": Case(box, tr.L1(), 20),
    "box, SquaredL2": Case(box, tr.SquaredL2(), 10),
    "box, Linf": Case(box, tr.Linf(), 0.5),
    "box, L0": Case(box, tr.L0(), 20),
    "singular portfolio": Case(singular_portfolio, tr.L2(), 0.028284),
    "excess return": Case(excess_return, tr.L1(), 0.02, convex=False, attained=False),
    "control limit": Case(control, tr.L1(), 1.5),
    "second-order cone": Case(far_ball, tr.L2(), 3),
    "PSD cone": Case(indefinite, tr.L2(), 1),
    "PSD cone, unbounded": Case(unbounded_sdp, tr.SquaredL2(), 1),
    "exponential cone": Case(entropy, tr.L1(), 2 - np.log(3)),
    "power cone": Case(cobb_douglas, tr.L1(), 1 - 0.3**0.3 * 0.7**0.7),
    "infeasible and unbounded": Case(both_at_once, tr.L1(), 4),
    "scales 1e9 apart, L1": Case(mixed_scales, tr.L1(), 2e-4),
    "scales 1e9 apart, SquaredL2": Case(mixed_scales, tr.SquaredL2(), 2e-8),
    "scales 1e9 apart, relative": Case(mixed_scales, tr.L1(relative=True), 1),
}
