"""How time and memory grow. Each case runs in a process of its own (Linux only)."""

import ctypes
import multiprocessing
import re
from pathlib import Path

import batches
import numpy as np
import public
import scipy.sparse as sp
import spacecraft
from tables import ms, table, timed

import torchrepair as tr


def megabytes(name):
    return int(re.search(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3


def measured(work, runs=3):
    """The least seconds of some runs, and the peak memory that they added."""
    ctypes.CDLL(None).malloc_trim(0)  # or the warm-up's freed memory would hide a small case's
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = megabytes("VmRSS")
    return min(timed(work)[1] for _ in range(runs)), megabytes("VmHWM") - before


def horizon(factor):
    tr.repair(*spacecraft.landing(states=4), spacecraft.metric())

    def work():
        scene = spacecraft.landing(states=9 * factor + 1, step=1 / factor)
        assert tr.repair(*scene, spacecraft.metric(), progress=False).status == "repaired"

    return measured(work)


def batch(factor):
    problem, parameters, x, tensors = batches.qp(128 * factor)
    layer = tr.RepairLayer(problem, parameters, [x], repair=parameters[1:2])
    layer(*(t[:4] for t in tensors))[0].sum().backward()
    return measured(lambda: layer(*tensors)[0].sum().backward())


def sparse_lp():
    """10,000 banded rows of 8 coefficients, with their two bounds: 100,000 entries and more."""
    rng, size = np.random.default_rng(0), 10_000
    rows = np.repeat(np.arange(size), 8)
    A = sp.coo_array(
        (rng.uniform(0.1, 1, 8 * size), (rows, (rows + np.tile(np.arange(8), size)) % size))
    )
    level = A @ rng.uniform(0, 10, size)
    level[::1000] += 100
    lp = public.LP(
        A, np.ones(size), np.r_[level - 1, np.zeros(size)], np.r_[level + 1, np.full(size, 10.0)]
    )
    problem, parameters = lp.problem(coefficients=True)
    result, seconds = timed(tr.repair, problem, parameters, time_limit=60, progress=False)
    return sum(p.size for p in parameters), result.status, seconds, megabytes("VmHWM")


def training():
    problem, parameters, x, _ = batches.qp()
    layer, memory = tr.RepairLayer(problem, parameters, [x], repair=parameters[1:2]), []
    for step in range(2000):
        out = layer(*batches.qp(4 + step % 5, seed=step)[3])
        (out[0].sum() + out.cost.sum()).backward()
        memory.append(megabytes("VmRSS"))
    return memory[199], memory[-1]


def alone(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def rows():
    for name, case in (("the spacecraft's horizon", horizon), ("the QP batch", batch)):
        (time_1, memory_1), (time_10, memory_10) = alone(case, 1), alone(case, 10)
        time = f"{ms(time_1)} to {ms(time_10)}: {time_10 / time_1:.1f} times"
        memory = f"{memory_1:.0f} to {memory_10:.0f} MB added: {memory_10 / memory_1:.1f} times"
        yield f"Ten times {name}", time, memory
    entries, status, seconds, peak = alone(sparse_lp)
    yield (
        f"An LP with {entries:,} repairable entries",
        f"{status} in {seconds:.0f} s",
        f"{peak:.0f} MB in all",
    )
    early, late = alone(training)
    yield (
        "2,000 training steps",
        "",
        f"{early:.0f} MB at step 200, {late:.0f} MB at the end",
    )


def main():
    table("Growth", ["Case", "Time", "Memory"], rows())
