"""Speed, each figure a ratio within one run, on fresh inputs."""

import time

import arbitrage
import batches
import cvxpy as cp
import moreau
import numpy as np
import spacecraft
import torch
from cvxpylayers.torch import CvxpyLayer
from tables import medians, ms, table

import torchrepair as tr
from torchrepair.frontend.compiled import CompiledProblem
from torchrepair.methods.penalty.t_star import embedding_problem


def slower(name, ours, theirs):
    return name, ms(ours), ms(theirs), f"{ours / theirs:.2f} times the time"


def faster(name, ours, theirs):
    return name, ms(ours), ms(theirs), f"{theirs / ours:.1f} times as fast"


def control_step(*, ball=False, box=False, dtype=torch.float64, metric=None):
    """One infeasible element with no gradient, against one more solve of a compiled problem."""
    rng, x, h = np.random.default_rng(0), cp.Variable(4), cp.Parameter(12)
    constraints = [rng.standard_normal((12, 4)) @ x <= h]
    constraints += [cp.norm(x) <= 1] * ball + [cp.abs(x) <= 1] * box
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), constraints)
    layer = tr.RepairLayer(problem, [h], [x], repair=[h], metric=metric)

    def fresh(_):
        values = rng.normal(-1, 0.5, 12)
        return torch.tensor(values, dtype=dtype), values

    def solve(_, values):
        h.value = values
        problem.solve(solver=cp.CLARABEL)

    return medians(fresh, lambda tensor, _: layer(tensor), solve, repeats=301)


def warm_start(steps=30):
    """A batch of 32 controllers whose states have moved by a hundredth: warm, against cold."""
    rng, start = np.random.default_rng(0), cp.Parameter(6)
    A, B = np.eye(6) + 0.05 * rng.standard_normal((6, 6)), rng.standard_normal((6, 2))
    x, u = cp.Variable((6, steps + 1)), cp.Variable((2, steps))
    constraints = [x[:, 0] == start, x[:, 1:] == A @ x[:, :-1] + B @ u, cp.abs(u) <= 0.1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), constraints)
    layer, states = tr.RepairLayer(problem, [start], [u]), rng.standard_normal((32, 6))
    return medians(
        lambda _: [states + 0.01 * rng.standard_normal(states.shape)],
        lambda values: layer(values, warm_start=True),
        layer,
    )


def matrix_repair():
    """The time for each repaired element when G may change too, against the whole soft batch."""
    problem, parameters, x, _ = batches.qp()
    layer, counts = tr.RepairLayer(problem, parameters, [x], repair=parameters[:2]), []

    def run(*tensors):
        out = layer(*tensors)
        out[0].square().sum().backward()
        counts.append(out.repaired.sum().item())

    ours, theirs = medians(lambda seed: batches.qp(seed=seed)[3], run, soft_layer(), repeats=3)
    return ours / np.mean(counts), theirs


def whole_repair(build, metric):
    return medians(
        lambda _: build(),
        lambda problem, parameters: tr.repair(problem, parameters, metric),
        lambda problem, _: problem.solve(solver=cp.CLARABEL),
        repeats=41,
    )


def loss(build):
    problem, parameters = build()
    ours = tr.SolvabilityLoss(problem, parameters)
    program = CompiledProblem(problem, parameters, quadratic=False).program()
    embedding, values, t = embedding_problem(program.structure)
    stock = CvxpyLayer(embedding, [values], [t])

    def fresh(seed):
        rng = np.random.default_rng(seed)
        arrays = [p.value * rng.uniform(0.97, 1.03, (64, *p.shape)) for p in parameters]
        data = program.data(np.hstack([a.reshape(64, -1) for a in arrays])).values
        return [torch.tensor(a, requires_grad=True) for a in arrays], torch.tensor(
            data, requires_grad=True
        )

    return medians(
        fresh,
        lambda theta, _: ours(*theta).backward(),
        lambda _, data: stock(data)[0].mean().backward(),
        repeats=5,
    )


def forward_and_backward(layer):
    return lambda *tensors: layer(*tensors)[0].square().sum().backward()


def repair_layer():
    problem, parameters, x, _ = batches.qp()
    return forward_and_backward(tr.RepairLayer(problem, parameters, [x], repair=parameters[1:2]))


def soft_layer(kind=CvxpyLayer, **options):
    problem, (G, h, q), x, _ = batches.qp()
    s = cp.Variable(40)
    soft = cp.Problem(problem.objective + cp.Minimize(1000 * cp.sum_squares(s)), [G @ x <= h + s])
    return forward_and_backward(kind(soft, [G, h, q], [x], **options))


def bare_moreau(method):
    structure = np.arange(21), np.arange(20), 20 * np.arange(41), np.tile(np.arange(20), 40)
    settings = moreau.Settings(solver=method, batch_size=128, enable_grad=True)
    solver = moreau.CompiledSolver(20, 40, *structure, moreau.Cones(num_nonneg_cones=40), settings)

    def run(*tensors):
        G, h, q = (t.detach().numpy() for t in tensors)
        solver.setup(np.ones((128, 20)), G.reshape(128, -1))
        solver.backward(2 * solver.solve(q, h).x)

    return run


def cores_in_use(solver):
    problem, parameters = spacecraft.landing()
    module = tr.SolvabilityLoss(problem, parameters, solver=solver)
    processor, wall = time.process_time(), time.perf_counter()
    module(np.linspace(11, 13, 512), 200, 50, 0.5)
    return (time.process_time() - processor) / (time.perf_counter() - wall)


def rows():
    for name, build, metric in [
        ("spacecraft", spacecraft.landing, spacecraft.metric()),
        ("arbitrage, L1", arbitrage.betting, tr.L1(relative=True)),
        ("arbitrage, induced norm", arbitrage.betting, arbitrage.induced_norm),
    ]:
        yield slower(f"`repair()`, {name}; one Clarabel solve", *whole_repair(build, metric))
    for name, options in {
        "QP": {},
        "QP with a norm ball": {"ball": True},
        "QP in float32": {"dtype": torch.float32},
        "QP with a norm ball in float32": {"ball": True, "dtype": torch.float32},
        "QP with `cp.abs`": {"box": True},
        "QP under `L1`": {"metric": tr.L1()},
    }.items():
        yield slower(
            f"`RepairLayer`, one infeasible {name}; one Clarabel solve", *control_step(**options)
        )
    for name, build in (("spacecraft", spacecraft.landing), ("arbitrage", arbitrage.betting)):
        yield faster(f"`SolvabilityLoss`, 64 {name}; stock `CvxpyLayer`", *loss(build))
    for dtype in (torch.float64, torch.float32):

        def fresh(seed, dtype=dtype):
            return [t.detach().to(dtype).requires_grad_() for t in batches.qp(seed=seed)[3]]

        name = f"`RepairLayer`, QP batch, {str(dtype)[6:]}; soft constraints"
        yield faster(name, *medians(fresh, repair_layer(), soft_layer()))
    yield slower(
        "`RepairLayer`, one element with G repaired too; the whole soft batch", *matrix_repair()
    )
    yield faster("`RepairLayer`, 32 controllers, `warm_start=True`; without", *warm_start())
    own = soft_layer(tr.RepairLayer, repair=[])
    times = medians(lambda seed: batches.qp(seed=seed)[3], repair_layer(), own, repeats=5)
    yield slower("`RepairLayer`, QP batch; soft constraints in a `RepairLayer`", *times)
    for method, name in (("active_set", "its default, active set"), ("ipm", "interior point")):
        times = medians(
            lambda seed: batches.qp(seed=seed, solvable=True)[3],
            repair_layer(),
            bare_moreau(method),
            repeats=31,
        )
        yield slower(f"`RepairLayer`, all solvable; bare moreau ({name})", *times)


def main():
    table("Speed", ["What; against what", "Time", "Against", "Ratio"], rows())
    busy = [(name, f"{cores_in_use(name):.1f}") for name in ("moreau", "clarabel")]
    table("Cores", ["Back end", "Processor time over wall time, 512 spacecraft"], busy)
