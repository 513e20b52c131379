"""Complex problems, each judged by a closed form or by a real twin that is written by hand."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from support import assert_repaired, run

import torchrepair as tr

NORMS = {tr.L1: cp.norm1, tr.L2: cp.norm2, tr.SquaredL2: cp.sum_squares, tr.Linf: cp.norm_inf}
START = np.array([3 + 4j, 0.3 - 0.1j, -1.2 + 1.6j])  # of moduli 5, under 1, and 2
COSTS = {tr.L1: 5, tr.L2: 17**0.5, tr.SquaredL2: 17, tr.Linf: 4, tr.L0: 2}


def moduli(real, imag):
    return cp.norm(cp.vstack([cp.vec(real, "C"), cp.vec(imag, "C")]), axis=0)


def dilation(real, imag):
    return cp.bmat([[real, -imag], [imag, real]])


def least(cost, constraints):
    return cp.Problem(cp.Minimize(cost), constraints).solve(solver=cp.CLARABEL)


def normal(rng, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def disks(value=START):
    """z = p, in the unit disk."""
    z, p = cp.Variable(3, "z", complex=True), cp.Parameter(3, "p", complex=True, value=value)
    return cp.Problem(cp.Minimize(0), [z == p, cp.abs(z) <= 1]), p, z


def test_a_conflict_names_complex_entries_once():
    problem, _, _ = disks(np.array([0, 0.9 + 0.9j, 0]))
    found = tr.diagnose(problem)
    assert [(c.id, at) for c, at in found.conflict] == [(c.id, [1]) for c in problem.constraints]
    assert found.irreducible


def test_a_shift_mends_a_modulus():
    z = cp.Variable(complex=True)
    problem, shifts = tr.relax(cp.Problem(cp.Minimize(0), [cp.abs(z) <= 1, cp.real(z) >= 2]))
    result = tr.repair(problem, shifts)
    assert result.cost == pytest.approx(1, rel=1e-3)
    assert_repaired(problem, result)


def test_an_unbounded_direction_is_complex():
    z = cp.Variable(name="z", complex=True)
    found = tr.diagnose(cp.Problem(cp.Minimize(cp.imag(z)), [cp.real(z) == 1]))
    assert found.direction[z] == pytest.approx(-1j) and "-1j" in str(found)


def test_a_held_parameter_keeps_a_small_real_part():
    z, p = cp.Variable(complex=True), cp.Parameter(complex=True, value=5e-6 + 1j)
    problem = cp.Problem(cp.Minimize(0), [z == p, 1e6 * cp.real(z) <= 1])
    assert tr.diagnose(problem).status == "infeasible"


@pytest.mark.parametrize("kind", COSTS)
def test_a_change_costs_its_modulus(kind):
    problem, _, z = disks()
    result = tr.repair(problem, metric=kind())
    assert result.cost == pytest.approx(COSTS[kind], rel=1e-3)
    assert result.values[0][1] == START[1]
    assert result.solution[z].numpy() == pytest.approx(result.values[0].numpy(), abs=1e-6)
    assert "2 entries" in str(result) and "3+4j" in str(result)
    assert_repaired(problem, result)


def test_relative_changes_are_divided_by_the_modulus():
    problem, _, _ = disks(np.array([5, 0, 2j]))
    result = tr.repair(problem, metric=tr.L1(relative=True))
    assert result.cost == pytest.approx(4 / 5 + 1 / 2, rel=1e-3)


def test_the_fewest_complex_entries_are_proved():
    p, x = cp.Parameter(3, complex=True, value=np.zeros(3)), cp.Variable(3, complex=True)
    mix = np.array([[1, 2, 0], [1, 0, 2]])
    problem = cp.Problem(cp.Minimize(0), [x == p, mix @ x == np.full(2, 1 + 1j)])
    result = tr.repair(problem, metric=tr.L0())
    assert (result.cost, result.optimal) == (1, True)
    assert result.values[0].numpy() == pytest.approx([1 + 1j, 0, 0])


def test_the_penalty_method_takes_moduli():
    problem, _, _ = disks()
    assert tr.repair(problem, method="penalty").cost == pytest.approx(5, rel=1e-2)


def test_an_imaginary_parameter_stays_imaginary():
    z, p = cp.Variable(imag=True), cp.Parameter(imag=True, value=3j)
    problem = cp.Problem(cp.Minimize(0), [z == p, cp.abs(z) <= 1])
    result = tr.repair(problem)
    assert result.values[0].item() == pytest.approx(1j, rel=1e-3) == result.solution[z].item()
    assert_repaired(problem, result)


def test_a_function_metric_gets_complex_arguments():
    problem, _, _ = disks()
    result = tr.repair(problem, metric=lambda p: (cp.norm1(p - START), [cp.imag(p[0]) == 0]))
    assert result.cost == pytest.approx(abs(START[0] - 1) + 1, rel=1e-3)


@pytest.mark.parametrize("attributes", [{"hermitian": True}, {"complex": True, "PSD": True}])
@pytest.mark.parametrize("kind", NORMS)
def test_the_nearest_density_matrix(kind, attributes):
    root = normal(np.random.default_rng(0), 3, 3)
    start = root + root.conj().T
    rho, measured = cp.Variable((3, 3), **attributes), cp.Parameter((3, 3), **attributes)
    measured.value = start
    state = [cp.real(cp.trace(rho)) == 1] + [rho >> 0] * ("PSD" not in attributes)
    problem = cp.Problem(cp.Minimize(0), [rho == measured, *state])
    real, imag = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3))
    twin = [imag == -imag.T, dilation(real, imag) >> 0, cp.trace(real) == 1]
    expected = least(NORMS[kind](moduli(real - start.real, imag - start.imag)), twin)
    assert tr.diagnose(problem).status == "infeasible"
    result = tr.repair(problem, metric=kind())
    assert result.cost == pytest.approx(expected, rel=1e-3)
    assert result.solution[rho].numpy() == pytest.approx(result.values[0].numpy(), abs=1e-5)
    assert_repaired(problem, result)


def test_a_complex_variables_definiteness_is_blamed():
    X = cp.Variable((2, 2), "X", complex=True, PSD=True)
    found = tr.diagnose(cp.Problem(cp.Minimize(0), [X[0, 1] == 1j, cp.real(cp.trace(X)) <= 1]))
    assert len(found.conflict) == 3 and "X is semidefinite" in str(found)


def test_beamforming_gets_the_least_power_that_works():
    H, users = normal(np.random.default_rng(1), 2, 3), range(2)
    W, power = cp.Variable((3, 2), complex=True), cp.Parameter(value=0.1)
    G = H @ W
    served = [cp.norm(cp.hstack([G[k, 1 - k], 1])) * 2 <= cp.real(G[k, k]) for k in users]
    problem = cp.Problem(cp.Minimize(0), [*served, cp.sum_squares(W) <= power])
    A, B = cp.Variable((3, 2)), cp.Variable((3, 2))
    real, imag = H.real @ A - H.imag @ B, H.real @ B + H.imag @ A
    twin = [
        cp.norm(cp.hstack([real[k, 1 - k], imag[k, 1 - k], 1])) * 2 <= real[k, k] for k in users
    ]
    result = tr.repair(problem)
    expected = least(cp.sum_squares(A) + cp.sum_squares(B), twin)
    assert result.values[0].item() == pytest.approx(expected, rel=1e-3)
    assert_repaired(problem, result)


@pytest.mark.parametrize("method", ["auto", "global"])
def test_a_channel_that_multiplies_the_beam_is_repaired(method):
    if method == "global":
        pytest.importorskip("pyscipopt")
    w, h = cp.Variable(complex=True), cp.Parameter(complex=True, value=0.3 + 0.4j)
    problem = cp.Problem(cp.Minimize(0), [h * w == 2, cp.abs(w) <= 1])
    result = tr.repair(
        problem, method=method, starts=2, time_limit=4 if method == "global" else None
    )
    assert result.cost == pytest.approx(1.5, rel=1e-3) and result.lower_bound <= 1.5 + 1e-4
    assert_repaired(problem, result)


@pytest.mark.parametrize("seed", range(12))
def test_random_problems_cost_what_their_real_twins_do(seed):
    """Real and complex parameters under one weighted metric."""
    rng, kind = np.random.default_rng(seed), list(NORMS)[seed % 4]
    A, b0, relative = normal(rng, 4, 2), normal(rng, 4), seed % 3 == 0
    weight = rng.uniform(0.5, 2, 6)
    z = cp.Variable(2, complex=True)
    b, r = cp.Parameter(4, complex=True, value=b0), cp.Parameter(2, value=[0.1, 0.2])
    problem = cp.Problem(cp.Minimize(cp.norm1(z)), [A @ z == b, cp.abs(z) <= r])
    x, y = cp.Variable(2), cp.Variable(2)
    off = moduli(A.real @ x - A.imag @ y - b0.real, A.real @ y + A.imag @ x - b0.imag)
    sizes = cp.hstack([off, cp.pos(moduli(x, y) - r.value)])
    scale = weight / abs(np.append(b0, r.value)) if relative else weight
    result = tr.repair(problem, [b, r], kind(weight, relative))
    assert result.cost == pytest.approx(least(NORMS[kind](cp.multiply(scale, sizes)), []), rel=1e-3)
    assert result.optimal
    assert_repaired(problem, result)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128, torch.float32])
def test_results_follow_the_tensors_precision(dtype):
    problem, p, z = disks()
    given = torch.tensor(START if dtype.is_complex else abs(START)).to(dtype).conj()
    result = tr.repair(problem, values=[given])
    out = tr.RepairLayer(problem, [p], [z])(given)
    wanted = dtype if dtype.is_complex else torch.complex64
    assert {t.dtype for t in (*result.values, result.solution[z], out[0], *out.values)} == {wanted}
    assert out.cost.dtype == wanted.to_real()
    assert result.cost == pytest.approx(5, rel=1e-3)
    assert out.values[0].cdouble().abs().max() <= 1


@pytest.mark.parametrize("metric", [tr.SquaredL2(), tr.L1(), tr.L1(relative=True), tr.L2(1, True)])
def test_a_layers_gradient_is_that_of_the_projection(metric):
    problem, p, z = disks()
    given = torch.tensor(np.stack([START, 0.1 * START]), requires_grad=True)
    mix = torch.tensor(normal(np.random.default_rng(0), 2, 3))
    out = tr.RepairLayer(problem, [p], [z], metric=metric)(given)
    nearest = given / given.abs().clamp(min=1)
    size = (given[0] - nearest[0]).abs() / (given[0].abs() if metric.relative else 1)
    cost = size.norm(metric.order) ** metric.power

    def gradient(z, values, cost):
        return torch.autograd.grad((mix * z).real.sum() + (mix * values).imag.sum() + cost, given)[
            0
        ]

    found = gradient(out[0], out.values[0], out.cost.sum())
    torch.testing.assert_close(found, gradient(nearest, nearest, cost), rtol=0, atol=2e-3)


def test_a_layer_gives_hermitian_solutions_and_duals():
    X, C = cp.Variable((3, 3), hermitian=True), cp.Parameter((3, 3), hermitian=True)
    z, cone = cp.Variable((3, 3), complex=True), X >> 0
    link = z == X - C
    problem = cp.Problem(cp.Minimize(cp.sum_squares(z)), [link, cone])
    layer = tr.RepairLayer(problem, [C], [X, *cone.dual_variables, *link.dual_variables])
    root = torch.tensor(normal(np.random.default_rng(0), 3, 3), requires_grad=True)
    values, vectors = torch.linalg.eigh(given := root + root.mH)
    nearest = vectors * values.clamp(min=0) @ vectors.mH
    expected = nearest, 2 * (nearest - given), -2 * (nearest - given)
    mix = torch.tensor(normal(np.random.default_rng(1), 3, 3))
    for pair in zip(layer(given), expected, strict=True):
        torch.testing.assert_close(*pair, rtol=0, atol=1e-5)
        slopes = [torch.autograd.grad((mix * v).real.sum(), root, retain_graph=True) for v in pair]
        torch.testing.assert_close(*slopes, rtol=0, atol=1e-4)


def test_the_loss_is_that_of_the_real_twin():
    problem, p, _ = disks()
    x, y, a, b = cp.Variable(3), cp.Variable(3), cp.Parameter(3), cp.Parameter(3)
    twin = cp.Problem(cp.Minimize(0), [x == a, y == b, moduli(x, y) <= 1])
    given = torch.tensor(START, requires_grad=True)
    t = tr.SolvabilityLoss(problem, [p])(given)
    expected = tr.SolvabilityLoss(twin, [a, b])(given.real, given.imag)
    torch.testing.assert_close(t, expected, rtol=1e-5, atol=0)
    slopes = [torch.autograd.grad(v, given) for v in (t, expected)]
    torch.testing.assert_close(*slopes, rtol=0, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize(
    ("metric", "cost"),
    [
        *((kind(), cost) for kind, cost in COSTS.items()),
        (tr.L1(relative=True), 1.3),
        (lambda p: cp.norm1(p - START), 5),
    ],
)
def test_the_optimizer_pays_for_moduli(metric, cost, dtype):
    p = torch.tensor(START, dtype=dtype, requires_grad=True)
    optimizer = tr.ProxPenaltyOptimizer([p], metric)
    run(optimizer, lambda: (p.abs() - 1).relu().square().sum())
    assert optimizer.status == "solved" and optimizer.cost == pytest.approx(cost, rel=1e-2)
    assert p.detach().angle().numpy() == pytest.approx(np.angle(START), abs=1e-3)
    optimizer.load_state_dict(optimizer.state_dict())
    assert optimizer.state[p]["theta0"].numpy() == pytest.approx(START)


def test_a_model_may_give_complex_outputs():
    problem, p, _ = disks()
    model = torch.nn.Linear(1, 6, dtype=torch.float64)
    with torch.no_grad():
        model.bias.copy_(torch.view_as_real(torch.tensor(START)).flatten())

    def forward(model, batch):
        return torch.view_as_complex(model(batch).reshape(-1, 3, 2))

    inputs = torch.zeros(1, 1, dtype=torch.float64)
    result = tr.repair_model(
        model, inputs, problem, [p], weights=[model.bias], forward=forward, metric=tr.SquaredL2()
    )
    assert result.ok and result.cost == pytest.approx(17, rel=1e-2)


def test_what_has_no_complex_meaning_is_refused():
    problem, _, z = disks()
    with pytest.raises(ValueError, match="for p, but complex numbers have no order"):
        tr.repair(problem, metric=tr.L1(lower=0))
    with pytest.raises(ValueError, match="no order"):
        tr.ProxPenaltyOptimizer([torch.tensor(START)], tr.L1(upper=1))
    with pytest.raises(ValueError, match="which is complex"):
        tr.repair(problem, metric=cp.sum)
    with pytest.raises(TypeError, match="weight is complex"):
        tr.L1(START)
    radius = cp.Parameter(name="radius")
    cone = cp.SOC(radius, z)
    problem = cp.Problem(cp.Minimize(0), [cone])
    with pytest.raises(TypeError, match="radius is complex, but that Parameter is real"):
        tr.repair(problem, values=[torch.tensor(1j)])
    with pytest.raises(ValueError, match="which CVXPY rewrites"):
        tr.RepairLayer(problem, [radius], cone.dual_variables)
