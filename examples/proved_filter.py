"""Learn a robot's safety filter from samples, and prove that it has an answer in every state.

The state is the robot's position and the speed of a side wind. The filter takes the velocity u that
is nearest to a command, among those with |u| ≤ 1 and a·u ≤ b. A network gives a and b.
"""

import cvxpy as cp
import numpy as np
import torch

import torchrepair as tr

PILLAR = torch.tensor([1.6, 0.0])


def teacher(state):
    """Approach the pillar no faster than the gap allows. In a gale, flee as fast as is possible."""
    towards = PILLAR - state[:, :2]
    distance = towards.norm(dim=1, keepdim=True)
    a = towards / distance
    b = distance - 1 - 1.5 * state[:, 2:] * a[:, :1]
    return torch.cat([a, b.maximum(-a.abs().sum(1, keepdim=True))], 1)


def forward(network, state):
    out = network(state)
    return out[:, :2], out[:, 2]


def report(title):
    """The constraints leave no u just if b < -|a|₁."""
    with torch.no_grad():
        a, b = forward(network, grid)
        stuck = int((b < -a.abs().sum(1)).sum())
        error = (network(grid) - teacher(grid)).square().mean()
    print(f"{title}: no answer in {stuck:,} of {len(grid):,} states; test error {error:.5f}")
    return stuck


torch.manual_seed(0)
states = 2 * torch.rand(400, 3) - 1
grid = torch.cartesian_prod(*[torch.linspace(-1, 1, 41)] * 3)
network = torch.nn.Sequential(torch.nn.Linear(3, 24), torch.nn.Tanh(), torch.nn.Linear(24, 3))
adam = torch.optim.Adam(network.parameters(), lr=0.02)
for _ in range(500):
    adam.zero_grad()
    (network(states) - teacher(states)).square().mean().backward()
    adam.step()

u, a, b = cp.Variable(2), cp.Parameter(2, name="a"), cp.Parameter(name="b")
command = np.array([0.5, 0.0])
problem = cp.Problem(cp.Minimize(cp.sum_squares(u - command)), [a @ u <= b, cp.abs(u) <= 1])

stuck_before = report("As trained")
region = tr.Box(-torch.ones(3), torch.ones(3))
result = tr.repair_model(
    network, states, problem, [a, b], forward=forward, measure="outputs", region=region
)
print(result)
result.apply()
stuck_after = report("Repaired")
result.plot().savefig("proved_filter.png")
