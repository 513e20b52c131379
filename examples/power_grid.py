"""A grid cannot serve its load. Which lines are to blame, and what is the least upgrade?"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from matplotlib.collections import LineCollection
from scipy.spatial import Delaunay

import torchrepair as tr

# Towns on a jittered lattice, with lines between near neighbours. A city lies in the east.
rng = np.random.default_rng(0)
places = np.indices((18, 10)).reshape(2, -1).T + rng.uniform(-0.3, 0.3, (180, 2))
corners = Delaunay(places).simplices
ends = np.unique(np.sort(np.vstack([corners[:, :2], corners[:, 1:], corners[:, ::2]])), axis=0)
lengths = np.linalg.norm(places[ends[:, 0]] - places[ends[:, 1]], axis=1)
ends, lengths = ends[lengths < 1.3], lengths[lengths < 1.3]
at_bus = sp.eye_array(len(places), format="csr")
incidence = at_bus[ends[:, 0]] - at_bus[ends[:, 1]]
load = 4 + 150 * np.exp(-np.sum((places - [13, 5]) ** 2, axis=1) / 1.5)
plants = rng.choice(np.flatnonzero(np.linalg.norm(places - [13, 5], axis=1) > 3), 24, replace=False)

# The DC optimal power flow, in MW.
power, angle = cp.Variable(len(plants), name="power"), cp.Variable(len(places), name="angle")
rating = cp.Parameter(len(ends), name="rating", value=np.full(len(ends), 45.0))
flow = cp.multiply(1000 / lengths, incidence @ angle)
limits = (cp.abs(flow) <= rating).set_label("line limits")
balance = (at_bus[plants].T @ power - load == incidence.T @ flow).set_label("balance")
cost = rng.uniform(10, 40, len(plants)) @ power + 0.01 * cp.sum_squares(power)
problem = cp.Problem(cp.Minimize(cost), [balance, limits, power >= 0, power <= 120, angle[0] == 0])

diagnosis = tr.diagnose(problem)
print(diagnosis, end="\n\n")
in_conflict = next(entries for constraint, entries in diagnosis.conflict if constraint is limits)

result = tr.repair(problem, [rating], tr.L1(lengths))  # an upgrade costs its MW times its length
print(result)
result.apply()
problem.solve(solver=cp.CLARABEL)
upgraded = np.flatnonzero(rating.value > 45)

figure, axes = plt.subplots(1, 2, figsize=(10, 3.2), layout="constrained")
views = [("Lines in the conflict", in_conflict, "C3"), ("Lines upgraded", upgraded, "C0")]
for panel, (title, lines, colour) in zip(axes, views, strict=True):
    panel.add_collection(LineCollection(places[ends], colors="0.8"))
    panel.add_collection(LineCollection(places[ends[lines]], colors=colour, linewidths=3))
    panel.scatter(*places.T, s=load, color="0.3", zorder=2, label="load")
    panel.scatter(*places[plants].T, marker="^", color="C2", zorder=3, label="plant")
    panel.set(title=title, aspect="equal", xticks=[], yticks=[])
figure.legend(*panel.get_legend_handles_labels(), loc="outside right center")
figure.savefig("power_grid.png")
