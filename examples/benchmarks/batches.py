"""Batches of random problems, of which about 40% are infeasible until h is repaired.

Each function gives (problem, parameters, x, tensors), with h the second parameter.
"""

import cvxpy as cp
import numpy as np
import torch


def _tensors(*arrays):
    return [torch.tensor(array, requires_grad=True) for array in arrays]


def qp(batch=128, seed=0, solvable=False):
    """Minimize ‖x‖²/2 + qᵀx subject to Gx ≤ h."""
    rng = np.random.default_rng(seed)
    G, h, q = (
        cp.Parameter((40, 20), name="G"),
        cp.Parameter(40, name="h"),
        cp.Parameter(20, name="q"),
    )
    x = cp.Variable(20, name="x")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 + q @ x), [G @ x <= h])
    G_t, h_t, q_t = (rng.standard_normal((batch, *p.shape)) for p in (G, h, q))
    return problem, [G, h, q], x, _tensors(G_t, abs(h_t + 0.2) if solvable else h_t + 0.2, q_t)


def socp(batch=32, seed=0):
    """Halfspaces that may miss the unit ball."""
    rng = np.random.default_rng(seed)
    G, h, q = cp.Parameter((5, 4), name="G"), cp.Parameter(5, name="h"), cp.Parameter(4, name="q")
    x = cp.Variable(4, name="x")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 + q @ x), [G @ x <= h, cp.norm(x) <= 1])
    G_t, h_t, q_t = (rng.standard_normal((batch, *p.shape)) for p in (G, h, q))
    return problem, [G, h, q], x, _tensors(G_t, h_t - 0.1, q_t)


def sdp(batch=32, seed=0):
    """Halfspaces that may miss the PSD matrices of trace 1."""
    rng = np.random.default_rng(seed)
    G, h, q = cp.Parameter((4, 9), name="G"), cp.Parameter(4, name="h"), cp.Parameter(9, name="q")
    X = cp.Variable((3, 3), PSD=True, name="X")
    x = cp.vec(X, order="C")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 + q @ x), [G @ x <= h, cp.trace(X) == 1])
    G_t, h_t, q_t = (rng.standard_normal((batch, *p.shape)) for p in (G, h, q))
    return problem, [G, h, q], X, _tensors(G_t, h_t + 0.3, q_t)


def share_of_true_gradients(layer, tensors, output, step=1e-6, floor=1e-6):
    """Within 1% of finite differences along a random direction: of all elements, or of the
    repaired ones, whichever share is lower."""
    torch.manual_seed(0)
    out = layer(*tensors)
    weight, direction = torch.randn_like(output(out)), [torch.randn_like(t) for t in tensors]

    def loss(out):
        return (output(out) * weight).reshape(len(weight), -1).sum(1)

    gradients = torch.autograd.grad(loss(out).sum(), tensors)
    slope = sum(
        (g * d).reshape(len(d), -1).sum(1) for g, d in zip(gradients, direction, strict=True)
    )
    ahead, behind = (
        loss(layer(*(t + s * d for t, d in zip(tensors, direction, strict=True))))
        for s in (step, -step)
    )
    right = torch.isclose(slope, (ahead - behind) / (2 * step), rtol=1e-2, atol=floor).numpy()
    return min(right.mean(), right[np.array(out.status) == "repaired"].mean())


OUTPUTS = {
    "x": lambda out: out[0],
    "values": lambda out: out.values[1],
    "cost": lambda out: out.cost,
}
