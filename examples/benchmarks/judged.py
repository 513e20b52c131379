"""The cases of judge.py, which runs this file to record them.

A group yields (name, call), and only the call is timed and counted. It gives the case's record,
in which `local` marks a local search. No case has a time limit, as that would make answers vary.
"""

import json
import sys
import time
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import batches
import clarabel
import conflicts as models
import cvxpy as cp
import daqp
import disguises
import families
import fewest as rows
import highspy
import known as table
import moreau
import numpy as np
import outcomes
import public as files
import pyscipopt
import regions as boxes
import scenarios as loads
import scs
import torch
from forecaster import Forecaster
from grids import Grid, RandomGrid
from layer_sizes import SparseQP
from roster import roster

import torchrepair as tr

METRICS = tr.SquaredL2, tr.L2, tr.L1, tr.Linf
SOLVES = []  # appending is safe across threads


def count_solves():
    """Count the calls of each solver's library. A batch in moreau is one call."""

    def counted(function):
        return lambda *arguments, **options: SOLVES.append(1) or function(*arguments, **options)

    pyscipopt.Model = type("Model", (pyscipopt.Model,), {})  # the compiled class is immutable
    for owner, name in [
        (clarabel, "DefaultSolver"),
        (moreau.CompiledSolver, "solve"),
        (scs.SCS, "solve"),
        (daqp, "solve"),
        (highspy.Highs, "run"),
        (pyscipopt.Model, "optimize"),
        (pyscipopt.Model, "optimizeNogil"),
    ]:
        setattr(owner, name, counted(getattr(owner, name)))


def summary(result, local=False):
    record = {"status": str(result.status), "local": local}
    record |= {k: float(getattr(result, k)) for k in ("cost", "lower_bound")}
    return record | {"optimal": bool(result.optimal)}


def repair(*arguments, local=False, **options):
    return lambda: summary(tr.repair(*arguments, progress=False, **options), local)


def diagnose(problem):
    def call():
        found = tr.diagnose(problem, progress=False)
        size = sum(len(indices) for _, indices in found.conflict)
        return {
            "status": str(found.status),
            "irreducible": bool(found.irreducible),
            "conflict": size,
        }

    return call


def noise(*shape):
    return torch.tensor(np.random.default_rng(0).standard_normal(shape))


def fingerprint(tensors):
    flat = torch.cat([each.detach().flatten() for each in tensors]).double()
    return (noise(3, len(flat)) @ flat.nan_to_num(1e9)).tolist()


def fingerprints(outputs, tensors):
    gradients = {
        name: torch.autograd.grad(
            (out * noise(*out.shape)).sum(), tensors, retain_graph=True, materialize_grads=True
        )
        for name, out in outputs.items()
        if out.requires_grad
    }
    return {
        "outputs": {name: fingerprint([out]) for name, out in outputs.items()},
        "gradients": {name: fingerprint(each) for name, each in gradients.items()},
    }


def through_layer(problem, parameters, x, tensors, *, unique=True, local=False, **options):
    """Where the answer is not `unique`, another one is as good, and it is not fingerprinted."""

    def call():
        out = tr.RepairLayer(problem, parameters, [x], on_failure="mask", **options)(*tensors)
        each = {"status": map(str, out.status), "cost": out.cost.tolist()}
        each["optimal"] = out.optimal.tolist()
        record = {field: dict(enumerate(values)) for field, values in each.items()}
        values = torch.cat([value.flatten() for value in out.values])
        outputs = {"x": out[0], "values": values, "cost": out.cost}
        return record | {"local": local} | (fingerprints(outputs, tensors) if unique else {})

    return call


def through_loss(problem, parameters, tensors, **options):
    def call():
        value = tr.SolvabilityLoss(problem, parameters, reduction="none", **options)(*tensors)
        return {"status": "returned"} | fingerprints({"loss": value}, tensors)

    return call


def repair_model(case, **options):
    forward = case.forward if hasattr(case, "forward") else lambda net, z: case.split(net(z))

    def call():
        arguments = case.network, case.inputs, case.problem, case.parameters
        result = tr.repair_model(*arguments, forward=forward, progress=False, **options)
        record = summary(result, local=not result.optimal)
        return record | {"drift": float(result.drift), "region_proved": bool(result.region_proved)}

    return call


def known():
    for name, case in table.CASES.items():
        yield name, repair(*case.build(), case.metric, local=not case.convex)
        yield f"{name}, diagnosed", diagnose(case.build()[0])
    for solver in ("moreau", "clarabel", "scs", "highs"):
        yield f"production, {solver}", repair(*table.production(), tr.L1(), solver=solver)
    yield "production, a margin", repair(*table.production(), tr.L1(), margin=1.0)
    yield "unstable control", repair(*table.unstable_control())


def nonconvex():
    small = {"inequalities": families.random_inequalities, "returns": families.random_returns}
    every = small | {
        "dense": partial(families.dense_inequalities, m=50, n=10),
        "least squares": partial(families.total_least_squares, m=100, n=20),
        "decay": partial(families.decay_rate, n=3),
        "stable": families.nearest_stable,
        "capped": families.capped_returns,
    }
    for (name, family), seed in product(every.items(), range(1000, 1003)):
        yield f"{name} {seed}", repair(*family(seed)[:3], local=True)
    for name, family in small.items():
        yield f"{name}, global", repair(*family(1000)[:3], method="global")
    yield "penalty method", repair(*table.inequalities(), method="penalty", local=True)


def units():
    plain, mixed = disguises.Disguise(6), disguises.Disguise(3, 20, True, True, 1e9)
    for kind, seed in product(disguises.KINDS, range(1000, 1012)):
        case = disguises.Case(kind, seed, solvable=seed % 5 == 4)
        written = partial(case.written, plain if seed < 1008 else mixed)
        problem, b, _ = written()
        metric = (tr.L1, tr.SquaredL2)[seed // 2 % 2](1 / case.rows)
        yield f"{kind} {seed}, repair", repair(problem, [b], metric)
        problem, b, x = written()
        options = {"metric": tr.SquaredL2(1 / case.rows), "unique": False}
        batch = [torch.tensor(b.value)[None]]
        yield f"{kind} {seed}, layer", through_layer(problem, [b], x, batch, **options)
        yield f"{kind} {seed}, diagnose", diagnose(written()[0])


def fewest_rows(system):
    return lambda: summary(rows.ours(*system), local=True)


def fewest():
    for size in (40, 4), (100, 8):
        yield f"random rows {size}", fewest_rows(rows.random_rows(*size))
    yield "two classes", fewest_rows(rows.classification(300, 10))
    yield "in other units", fewest_rows(rows.in_other_units(*rows.classification(300, 10)))
    yield "production", repair(*table.production(), tr.L0())
    yield "coefficients", repair(*table.inequalities(), tr.L0(), local=True)


def integer():
    def relaxed(problem, metric):
        return repair(*tr.relax(problem, hard=problem.constraints[2:]), metric)()

    for size in (30, 28, 0), (30, 28, 1), (12, 28, 2):  # the last is solvable
        yield f"roster {size}", partial(relaxed, roster(*size), [tr.L1(2), tr.L1()])
        yield f"roster {size}, diagnosed", diagnose(roster(*size))
    for metric in tr.Linf, tr.L0:
        yield f"roster, {metric.__name__}", partial(relaxed, roster(30, 28), metric())


def for_all(grid, load):
    return lambda: summary(loads.repaired(grid, load))


def scenarios():
    for buses, count in (20, 30), (30, 1000), (60, 100):
        grid = RandomGrid(buses)
        grid.rating = 0.7 * grid.rating
        drawn = grid.load * np.random.default_rng(0).uniform(0.8, 1.5, (count, buses))
        yield f"{buses} buses, {count} loads", for_all(grid, drawn)
        if buses <= 20:
            yield f"{buses} buses, a box", for_all(grid, tr.Box(0.8 * grid.load, 1.25 * grid.load))


def conflicts():
    yield "storage", diagnose(models.storage(8760))
    yield "lander", diagnose(models.lander(30))
    yield "pooling", diagnose(models.pooling(800))
    yield "grid", diagnose(models.congested(1000))


def layer():
    for family in batches.qp, batches.socp, batches.sdp:
        options = {m.__name__: {"metric": m(), "unique": m in METRICS[:2]} for m in METRICS}
        options |= {"clarabel": {"solver": "clarabel"}, "a margin": {"margin": 0.01}}
        for name, each in options.items():
            case = family(32)
            yield f"{family.__name__}, {name}", through_layer(*case, repair=[case[1][1]], **each)
    yield "coefficients", through_layer(*batches.socp(8), unique=False, local=True)
    yield "solvable", through_layer(*batches.qp(32, solvable=True))
    for n, batch in (30, 1), (120, 16), (600, 2):
        qp = SparseQP(n)
        x, h = cp.Variable(n), cp.Parameter(qp.m)
        objective = cp.Minimize(cp.sum_squares(x) + qp.q @ x)
        problem = cp.Problem(objective, [qp.G @ x <= h, x <= 1, x >= -1])
        yield f"sparse {n}", through_layer(problem, [h], x, qp.bounds(batch, 0))


def loss():
    options = {"default": {}, "a margin": {"margin": 0.05}, "clarabel": {"solver": "clarabel"}}
    for family, name in product((batches.qp, batches.socp, batches.sdp), options):
        problem, parameters, _, tensors = family(16)
        call = through_loss(problem, parameters, tensors, **options[name])
        yield f"{family.__name__}, {name}", call
    builds = table.production, table.far_ball, table.entropy, table.cobb_douglas, table.both_at_once
    for build, metric in product(builds, (None, tr.SquaredL2())):
        problem, parameters = build()
        tensors = [torch.tensor(p.value, dtype=float, requires_grad=True) for p in parameters]
        call = through_loss(problem, parameters, tensors, metric=metric)
        yield build.__name__ + ", a metric" * (metric is not None), call


def networks():
    cases = {
        "forecaster": Forecaster(),
        "ReLU with spare units": outcomes.Demand((40,), share=0.02, seed=100),
        "production": outcomes.Production(count=128),
        "safety filter": outcomes.SafetyFilter(count=64),
    }
    for (name, case), measure in product(cases.items(), ("weights", "outputs")):
        yield f"{name}, {measure}", repair_model(case, measure=measure)
    case = cases["forecaster"]
    yield "last layer", repair_model(case, weights=["4.weight", "4.bias"])
    yield "risk", repair_model(case, measure="outputs", holdout=case.held_out, risk=0.02)


def regions():
    cases = {
        "safety filter": boxes.SafetyFilter(width=12, count=200),
        "tanh": boxes.Forecaster(torch.nn.Tanh, width=8, count=200),
        "ReLU": boxes.Forecaster(torch.nn.ReLU, width=12, count=200),
    }
    for name, measure in [*product(cases, ["weights"]), ("tanh", "outputs")]:
        case = cases[name]
        yield f"{name}, {measure}", repair_model(case, measure=measure, region=case.box)


def public(data):
    paths = [path for path in sorted(data.glob("netlib/*.mps")) if path.stem != "greenbea"]
    for path in [*paths, data / "hard_lps/INF-FFFFF800.mps"]:
        yield path.stem, repair(*files.read_mps(path).problem(), tr.L1())
        yield f"{path.stem}, diagnosed", diagnose(files.read_mps(path).problem()[0])
    yield "gran", repair(*files.read_mps(data / "hard_lps/gran.mps").problem(), tr.L1())
    for name in "galenet", "itest2", "bgprtr":
        lp = files.read_mps(data / f"netlib/{name}.mps")
        yield f"{name}, coefficients", repair(*lp.problem(coefficients=True), tr.L1(), local=True)
    for name in "IC-bupa", "IC-wine-LB":
        yield name, fewest_rows(rows.from_file(data / f"classification/{name}.mps"))
    for path in sorted(data.glob("sdp/*_clean_*.mat")):
        yield path.stem, repair(*files.read_liu_pataki(path), tr.L2(), local=True)  # no least
        yield f"{path.stem}, diagnosed", diagnose(files.read_liu_pataki(path)[0])
    grid = Grid(data / "grids/case118_ieee.m")
    yield "case118, diagnosed", diagnose(models.overloaded(grid, 1.4))
    drawn = grid.load * np.random.default_rng(0).uniform(1.1, 1.6, (40, len(grid.load)))
    yield "case118, 40 loads", for_all(grid, drawn)


def run(call):
    torch.manual_seed(0)
    SOLVES.clear()
    start = time.perf_counter()
    try:
        record = call()
    except Exception as error:
        record = {"status": f"raised {type(error).__name__}"}
        print(f"  {error!r}", file=sys.stderr)
    return record | {"solves": len(SOLVES), "seconds": time.perf_counter() - start}


def main(source, folder, data, *groups):
    warnings.simplefilter("ignore")
    count_solves()
    for group in groups:
        start = time.perf_counter()
        cases = public(Path(data)) if group == "public" else globals()[group]()
        text = json.dumps({name: run(call) for name, call in cases}, indent=1)
        # An editable install would supply any module that the source lacks.
        for name, module in list(sys.modules.items()):
            if name.split(".")[0] == "torchrepair" and module.__file__:
                assert Path(module.__file__).is_relative_to(Path(source, "torchrepair")), module
        Path(folder, f"{group}.json").write_text(text)
        print(f"  {group}: {time.perf_counter() - start:.0f} s", file=sys.stderr)


if __name__ == "__main__":
    main(*sys.argv[1:])
