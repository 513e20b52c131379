"""Training under a task loss with `ProxPenaltyOptimizer(base=...)`, against known optima."""

import copy
import functools
import itertools

import cvxpy as cp
import numpy as np
import torch
from known import CASES
from scipy.optimize import minimize
from tables import medians, ms, table

import torchrepair as tr

WEIGHTS = 0.01, 0.1, 1, 10, 100  # on t*, for the penalty that a user would otherwise sweep


class Task:
    """A model, its data and the problem that its outputs must keep solvable."""

    steps, lr, batch = 1000, 0.03, None

    def theta(self, model, rows):
        return model(self.inputs[rows])

    def error(self, theta, rows):
        return (theta - self.targets[rows]).square().mean()

    def batches(self):
        while not self.batch:
            yield slice(None)
        while True:
            yield from torch.randperm(len(self.inputs)).split(self.batch)

    def solvability(self):
        return tr.SolvabilityLoss(self.problem, self.parameters)

    def train(self, weight=None, scale=1.0):
        """With the optimizer, unless a `weight` on t* is given. The learning rate decays to 0."""
        torch.manual_seed(self.seed)
        model = self.model()
        optimizer = torch.optim.Adam(model.parameters(), self.lr)
        if weight is None:
            optimizer = tr.ProxPenaltyOptimizer(model.parameters(), base=optimizer)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.steps)
        solvability = self.solvability()
        for rows in itertools.islice(self.batches(), self.steps):
            self.step(model, optimizer, solvability, rows, weight, scale)
            schedule.step()
        return model

    def step(self, model, optimizer, solvability, rows, weight, scale=1.0):
        theta = self.theta(model, rows)
        loss = scale * self.error(theta, rows)
        optimizer.zero_grad()
        if weight is None:
            optimizer.constrain(solvability(theta))
        elif weight:
            loss = loss + weight * solvability(theta)
        loss.backward()
        optimizer.step()

    def repaired_loss(self, model, **options):
        self.repair(model, **options)
        with torch.no_grad():
            return self.error(self.theta(model, slice(None)), slice(None)).item()

    def repair(self, model, **options):
        arguments = model, self.inputs, self.problem, self.parameters
        result = tr.repair_model(*arguments, progress=False, **options)
        assert result.ok, result.message
        result.apply()


class Direct(Task):
    """The model is θ itself."""

    def theta(self, model, rows):
        return model[0]

    def repair(self, model):
        result = tr.repair(self.problem, self.parameters, tr.L2(), values=[model[0]])
        assert result.ok, result.message
        with torch.no_grad():
            model[0].copy_(result.values[0])


class Limits(Direct):
    """Fit b by least squares, on features of unequal scales, while Ax ≤ b stays feasible."""

    lr = 0.1

    def __init__(self, seed, rows=12, columns=4):
        self.seed, rng = seed, np.random.default_rng(seed)
        self.A = rng.standard_normal((rows, columns))
        features = rng.standard_normal((5 * rows, rows)) * np.geomspace(0.1, 3, rows)
        truth = rng.standard_normal(rows) - 0.7
        self.inputs = torch.tensor(features)
        self.targets = torch.tensor(features @ truth + 0.1 * rng.standard_normal(5 * rows))
        self.parameters = [b := cp.Parameter(rows, name="b")]
        self.problem = cp.Problem(cp.Minimize(0), [self.A @ cp.Variable(columns) <= b])

    def model(self):
        return torch.nn.ParameterList([torch.ones(len(self.A), dtype=torch.float64)])

    def error(self, theta, rows):
        return (self.inputs @ theta - self.targets).square().mean()

    def least(self):
        b, x = cp.Variable(len(self.A)), cp.Variable(self.A.shape[1])
        error = cp.sum_squares(self.inputs.numpy() @ b - self.targets.numpy()) / len(self.inputs)
        return cp.Problem(cp.Minimize(error), [self.A @ x <= b]).solve(solver=cp.CLARABEL)


class Contracting(Direct):
    """Fit x⁺ = Ax to an unstable system, while some 1 ≤ v ≤ 10 has Av ≤ 0.95 v."""

    steps = 600

    def __init__(self, seed, size=4):
        self.seed, rng = seed, np.random.default_rng(seed)
        truth = rng.random((size, size))
        truth *= 1.1 / abs(np.linalg.eigvals(truth)).max()
        states = rng.standard_normal((8 * size, size)) * np.geomspace(0.3, 2, size)
        self.inputs = torch.tensor(states)
        self.targets = torch.tensor(states @ truth.T + 0.05 * rng.standard_normal(states.shape))
        A, v = cp.Parameter((size, size), name="A"), cp.Variable(size)
        self.parameters = [A]
        self.problem = cp.Problem(cp.Minimize(0), [A @ v <= 0.95 * v, v >= 1, v <= 10])

    def model(self):
        return torch.nn.ParameterList([torch.zeros(self.parameters[0].shape, dtype=torch.float64)])

    def error(self, theta, rows):
        return (self.inputs @ theta.T - self.targets).square().mean()

    def least(self, starts=30):
        """For a fixed v, each row of A is a least-squares fit under one linear constraint."""
        X, Y = self.inputs.numpy(), self.targets.numpy()
        fit, inverse = np.linalg.lstsq(X, Y, rcond=None)[0].T, np.linalg.inv(X.T @ X)

        def loss(v):
            excess = np.maximum(fit @ v - 0.95 * v, 0)
            return (np.sum((X @ fit.T - Y) ** 2) + excess @ excess / (v @ inverse @ v)) / Y.size

        guesses = np.random.default_rng(0).uniform(1, 10, (starts, len(fit)))
        return min(minimize(loss, v, bounds=[(1, 10)] * len(v)).fun for v in guesses)


class Forecast(Task):
    """A network forecasts θ from 6 features, and the problem is solvable exactly if Gθ ≤ h.

    In "production", θ is the capacities and the orders of a plan with little slack. In "demand"
    it is four demands under one capacity, which the true ones exceed on a quarter of the inputs.
    """

    batch = 32

    def __init__(self, seed, kind, width, count=256):
        torch.manual_seed(seed)
        self.seed, self.width, self.lr = seed, width, 0.01 if width else 0.05
        self.inputs, self.unseen = torch.randn(count, 6), torch.randn(4000, 6)
        signal = torch.tanh(self.inputs @ torch.randn(6, 4) / 2)
        x = cp.Variable(4)
        if kind == "production":
            use, orders = 0.2 + torch.rand(4, 4), 1 + signal / 2
            targets = torch.cat([orders @ use.T + 0.05, orders], 1)
            self.G, self.h = torch.cat([-torch.eye(4), use], 1), torch.zeros(4)
            theta = cp.Parameter(8)
            constraints = [use.double().numpy() @ x <= theta[:4], x >= theta[4:]]
        else:
            targets = 0.88 + 0.6 * signal
            self.G, self.h = torch.ones(1, 4), torch.full((1,), 4.0)
            theta = cp.Parameter(4)
            constraints = [x >= theta, cp.sum(x) <= 4]
        self.targets = targets + 0.05 * torch.randn_like(targets)
        self.problem, self.parameters = cp.Problem(cp.Minimize(cp.sum(x)), constraints), [theta]

    def model(self):
        sizes = [6, *[self.width] * 2 * bool(self.width), self.targets.shape[1]]
        layers = [(torch.nn.Linear(*pair), torch.nn.ReLU()) for pair in itertools.pairwise(sizes)]
        return torch.nn.Sequential(*itertools.chain(*layers))[:-1]

    def solvability(self):
        """A closed form with the zeros of t*, which makes many runs affordable."""
        return lambda theta: (theta @ self.G.T - self.h).relu().norm(dim=1).mean() / 2

    def unsolvable(self, model):
        with torch.no_grad():
            return ((model(self.unseen) @ self.G.T - self.h).amax(1) > 0).float().mean().item()

    def least(self):
        """For a linear network."""
        features = np.column_stack([self.inputs.double(), np.ones(len(self.inputs))])
        theta = features @ cp.Variable((7, self.targets.shape[1]))
        error = cp.sum_squares(theta - self.targets.double().numpy()) / self.targets.numel()
        fits = theta @ self.G.double().numpy().T <= self.h.double().numpy()[None]
        return cp.Problem(cp.Minimize(error), [fits]).solve(solver=cp.CLARABEL)


def optimum_rows(seeds=3):
    families = {
        "12 limits": Limits,
        "A linear network": lambda seed: Forecast(seed, "demand", 0),
        "A contracting system": Contracting,
    }
    for name, family in families.items():
        tasks = [(task, task.least()) for task in map(family, range(seeds))]
        runs = [{"weight": 0}, {}, {"scale": 1e-3}, {"scale": 1e4}]
        ratios = [
            max(task.repaired_loss(task.train(**run)) / least for task, least in tasks)
            for run in runs
        ]
        yield name, *(f"{ratio:.3f}" for ratio in ratios)


def relu_rows(seeds=6):
    for kind in ("production", "demand"):
        tasks = [Forecast(seed, kind, 32) for seed in range(seeds)]
        models = {w: [task.train(w) for task in tasks] for w in (None, 0, *WEIGHTS)}
        for measure in ("outputs", "weights"):
            loss, share = {}, {}
            for weight, trained in models.items():
                pairs = [(task, copy.deepcopy(m)) for task, m in zip(tasks, trained, strict=True)]
                loss[weight] = np.mean([t.repaired_loss(m, measure=measure) for t, m in pairs])
                share[weight] = np.mean([task.unsolvable(model) for task, model in pairs])
            best = min(WEIGHTS, key=loss.get)
            yield (
                f'{kind}, `measure="{measure}"`',
                best,
                *(f"{loss[weight] / loss[best]:.2f}" for weight in (None, 0)),
                *(f"{share[weight]:.1%}" for weight in (None, 0, best)),
            )


def step_times(task, metric):
    """Each step starts near the first weights, where t* is above zero and a step does the most."""
    start = task.model()
    if isinstance(task, Direct):
        start[0].data.neg_()
    models, batches, steps = [copy.deepcopy(start) for _ in range(2)], task.batches(), []
    for model, weight in zip(models, (None, 1.0), strict=True):
        optimizer = torch.optim.Adam(model.parameters(), 1e-4)
        if weight is None:
            optimizer = tr.ProxPenaltyOptimizer(model.parameters(), metric, base=optimizer)
        solvability = tr.SolvabilityLoss(task.problem, task.parameters)
        steps.append(functools.partial(task.step, model, optimizer, solvability, weight=weight))

    def fresh(_):
        values = {k: v + 1e-3 * torch.randn_like(v) for k, v in start.state_dict().items()}
        for model in models:
            model.load_state_dict(values)
        rows = next(batches)
        assert solvability(1.01 * task.theta(model, rows)) > 0
        return [rows]

    return medians(fresh, *steps, repeats=99)


def step_rows():
    for name, task, metric in [
        ("12 limits", Limits(0), None),
        ("1,544 weights", Forecast(0, "production", 32), None),
        ("69,640 weights", Forecast(0, "production", 256), None),
        ("1,016,008 weights", Forecast(0, "production", 1000), None),
        ("1,544 weights, with `L1()`", Forecast(0, "production", 32), tr.L1()),
        ("1,544 weights, with `L2()`", Forecast(0, "production", 32), tr.L2()),
    ]:
        ours, theirs = step_times(task, metric)
        yield name, ms(ours), ms(theirs), f"{ours / theirs:.2f}"


def alone(case, metric):
    """The optimizer with no task loss: its status, its cost, and what a plain solve then says."""
    problem, parameters = case.build()
    solvability = tr.SolvabilityLoss(problem, parameters, metric=metric)
    theta = [torch.tensor(np.array(p.value, float), requires_grad=True) for p in parameters]
    optimizer = tr.ProxPenaltyOptimizer(theta, case.metric)

    def closure():
        (t := solvability(*theta)).backward()
        return t

    while not optimizer.converged:
        optimizer.step(closure)
    for parameter, value in zip(parameters, theta, strict=True):
        parameter.value = value.detach().numpy()
    problem.solve(solver=cp.CLARABEL)
    return optimizer.status, optimizer.cost, problem.status


def alone_rows():
    for name, with_metric in (("t\\*", False), ("The least repair's cost", True)):
        misses, refused = [], 0
        for key, case in CASES.items():
            status, cost, plain = alone(case, case.metric if with_metric else None)
            refused += status == "solved" and plain != cp.OPTIMAL
            if status != "solved" or cost > (1.05 * case.least or case.allowed):
                misses.append(key)
        yield name, f"{len(CASES) - len(misses)} of {len(CASES)}", refused, "; ".join(misses)


def main():
    header = ["Task", "Adam alone", "Constrained", "Loss × 1e-3", "Loss × 1e4"]
    table("Task loss over the least, after the last repair", header, optimum_rows())
    header = ["Task", "Best weight", "Loss, constrained", "Adam alone"]
    header += ["Unsolvable, constrained", "Adam alone", "Best weight"]
    table("ReLU networks", header, relu_rows())
    table("A step", ["Model", "Constrained", "Adam on a penalty", "Ratio"], step_rows())
    header = ["Loss", "Within 5%", "Solved, but a plain solve fails", "Misses"]
    table("The optimizer alone", header, alone_rows())
