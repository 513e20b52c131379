"""Train a controller through a safety filter whose constraints it must learn to keep feasible.

A network gives a desired input and the limits of a safe set; the filter finds the nearest input
in that set that the actuators can deliver. At first the set is often empty.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import torch
from cvxpylayers.torch import CvxpyLayer

import torchrepair as tr

torch.manual_seed(0)
ANGLES = np.linspace(0, 2 * np.pi, 5, endpoint=False)
WALLS = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])

u, desired, limits = cp.Variable(2), cp.Parameter(2, name="desired"), cp.Parameter(5, name="limits")
problem = cp.Problem(
    cp.Minimize(cp.sum_squares(u - desired)), [WALLS @ u <= limits, cp.abs(u) <= 1]
)
network = torch.nn.Sequential(torch.nn.Linear(4, 32), torch.nn.Tanh(), torch.nn.Linear(32, 7))


def states():
    return torch.randn(64, 4)  # position and velocity


def expert(state):
    return (-0.5 * state[:, :2] - 0.3 * state[:, 2:]).clamp(-1, 1)


try:
    CvxpyLayer(problem, [desired, limits], [u])(*network(states()).split([2, 5], dim=1))
except Exception as error:
    print(f"A stock CvxpyLayer fails on the first batch: {error}")

layer = tr.RepairLayer(problem, [desired, limits], [u], repair=[limits])
optimizer = torch.optim.Adam(network.parameters(), lr=3e-3)
repaired, errors = [], []
for _ in range(200):
    state = states()
    out = layer(*network(state).split([2, 5], dim=1))
    error = (out[0] - expert(state)).square().mean()
    optimizer.zero_grad()
    (error + out.cost.mean()).backward()
    optimizer.step()
    repaired.append(100 * out.status.count("repaired") / len(state))
    errors.append(error.item())
print(f"Elements repaired: {repaired[0]:.0f}% at first, {np.mean(repaired[-10:]):.0f}% at last")
print(f"Imitation error: {errors[0]:.3f} at first, {np.mean(errors[-10:]):.3f} at last")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
left.plot(repaired)
left.set(xlabel="step", ylabel="elements repaired (%)")
right.semilogy(errors)
right.set(xlabel="step", ylabel="imitation error")
figure.savefig("safety_filter.png")
