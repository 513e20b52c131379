"""The layer beside slack variables, by the number of variables and the size of the batch.

Run by itself with a path, it also draws the manual's figure there.
"""

import sys

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from cvxpylayers.torch import CvxpyLayer
from growth import alone, measured
from tables import medians, ms, table

import torchrepair as tr

BY_VARIABLES = [(30, 64), (120, 32), (320, 8), (600, 4), (2000, 2), (3200, 2)]
BY_BATCH = [(120, batch) for batch in (2, 16, 128, 1280)]


class SparseQP:
    """Minimize ‖x‖² + qᵀx over Gx ≤ h and a box, with 1.5 rows of 6 entries for each variable."""

    def __init__(self, n):
        rng, self.m = np.random.default_rng(0), 3 * n // 2
        G = rng.normal(size=(self.m, n)) * (rng.random((self.m, n)) < 5 / n)
        G[np.arange(self.m), np.arange(self.m) % n] += 1
        self.G = sp.csr_array(G / np.linalg.norm(G, axis=1, keepdims=True))
        self.q = rng.normal(size=n)

    def layer(self, kind):
        x, h, s = cp.Variable(len(self.q)), cp.Parameter(self.m), cp.Variable(self.m)
        cost, box = cp.sum_squares(x) + self.q @ x, [x <= 1, x >= -1]
        if kind == "repair":
            return tr.RepairLayer(cp.Problem(cp.Minimize(cost), [self.G @ x <= h, *box]), [h], [x])
        cost += 1000 * cp.sum_squares(s)
        soft = cp.Problem(cp.Minimize(cost), [self.G @ x <= h + s, *box])
        if kind == "stock":
            return CvxpyLayer(soft, [h], [x])
        return tr.RepairLayer(soft, [h], [x], repair=[])

    def step(self, kind):
        layer = self.layer(kind)
        return lambda h: layer(h)[0].square().sum().backward()

    def bounds(self, batch, seed):
        """Every other element is infeasible."""
        h = np.random.default_rng(seed).uniform(-1, 0, (batch, self.m))
        h[1::2] += 1
        return [torch.tensor(h, requires_grad=True)]


def memory(n, batch, kind):
    small = SparseQP(10)
    small.step(kind)(*small.bounds(2, 0))  # loads the libraries
    qp = SparseQP(n)
    step = qp.step(kind)
    return measured(lambda: step(*qp.bounds(batch, 0)), runs=1)[1]


def measure(n, batch):
    """Seconds and added megabytes, each by the kind of layer."""
    has_stock = n <= 120 and batch <= 64  # at 320 variables, the stock layer takes many minutes
    qp, kinds = SparseQP(n), ["repair", "slack", *["stock"] * has_stock]
    repeats = 9 if n < 1000 and batch < 1000 else 3
    seconds = medians(lambda seed: qp.bounds(batch, seed), *map(qp.step, kinds), repeats=repeats)
    return dict(zip(kinds, seconds, strict=True)), {k: alone(memory, n, batch, k) for k in kinds}


def row(size, seconds, megabytes):
    stock = f"{seconds['repair'] / seconds['stock']:.2f}" if "stock" in seconds else ""
    added = ", ".join(f"{each:.0f}" for each in megabytes.values())
    ratio = f"{seconds['repair'] / seconds['slack']:.2f}"
    return f"{size[0]:,}", f"{size[1]:,}", ms(seconds["repair"]), ratio, stock, added


def plot(results, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 2, figsize=(8, 5.5), layout="constrained", sharex="col")
    names = {"repair": "RepairLayer", "slack": "Slack variables", "stock": "Stock CvxpyLayer"}
    for column, (sizes, label) in enumerate(((BY_VARIABLES, "Variables"), (BY_BATCH, "Batch"))):
        for kind, name in names.items():
            have = [size for size in sizes if kind in results[size][0]]
            at = [size[column] for size in have]
            each = [1e3 * results[size][0][kind] / size[1] for size in have]
            axes[0, column].loglog(at, each, "o-", label=name)
            axes[1, column].loglog(at, [max(results[size][1][kind], 1) for size in have], "o-")
        axes[1, column].set_xlabel(label + " of 120 variables" * column)
    axes[0, 0].set_ylabel("Time for each element (ms)")
    axes[1, 0].set_ylabel("Peak memory added (MB)")
    axes[0, 0].legend()
    figure.savefig(path, dpi=110)


def main(path=None):
    results = {}
    header = ["Variables", "Batch", "Time", "Over slack", "Over stock", "MB added"]
    sizes = BY_VARIABLES + BY_BATCH
    table("Sizes", header, (row(s, *results.setdefault(s, measure(*s))) for s in sizes))
    if path:
        plot(results, path)


if __name__ == "__main__":
    main(*sys.argv[1:])
