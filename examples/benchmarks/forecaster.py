"""A network that forecasts a production LP's capacities and orders, which often do not fit."""

import cvxpy as cp
import numpy as np
import torch


class Forecaster:
    """It is fitted to noisy targets with little slack, so a quarter of its plans are infeasible.

    The plan is: minimize Σx subject to Ux ≤ capacities, x ≥ orders and x ≥ 0.
    """

    def __init__(self, seed=0, count=128, width=32, activation=torch.nn.Tanh, fitting_steps=150):
        torch.manual_seed(seed)
        self.use = 0.2 + torch.rand(4, 4)
        x = cp.Variable(4, name="x")
        self.parameters = capacities, orders = [
            cp.Parameter(4, name=name) for name in ("capacities", "orders")
        ]
        constraints = [self.use.double().numpy() @ x <= capacities, x >= orders, x >= 0]
        self.problem = cp.Problem(cp.Minimize(cp.sum(x)), constraints)
        self.inputs, self.held_out = torch.randn(count, 6), torch.randn(1000, 6)
        self.network = torch.nn.Sequential(
            torch.nn.Linear(6, width),
            activation(),
            torch.nn.Linear(width, width),
            activation(),
            torch.nn.Linear(width, 8),
        )
        self._fit(fitting_steps)

    def _fit(self, steps):
        inputs = self.inputs[:512]
        orders = 1 + 0.5 * torch.tanh(inputs @ torch.randn(6, 4) / 2)
        targets = torch.cat([orders @ self.use.T, orders], 1)
        targets += 0.05 * torch.randn_like(targets)
        adam = torch.optim.Adam(self.network.parameters(), lr=0.3 / self.network[0].out_features)
        for _ in range(steps):
            adam.zero_grad()
            (self.network(inputs) - targets).square().mean().backward()
            adam.step()
        with torch.no_grad():
            self.network[-1].bias[:4] += self.shortfall(self.inputs).float().quantile(0.75)

    @staticmethod
    def forward(network, batch):
        return network(batch).split(4, dim=1)

    def shortfall(self, inputs):
        """By a closed form: an input's plan is infeasible exactly if this is positive."""
        with torch.no_grad():
            capacities, orders = (t.double() for t in self.forward(self.network, inputs))
        return (orders.relu() @ self.use.double().T - capacities).amax(1)

    def least_change(self, norm=cp.norm2):
        """The least change of the last layer, as one convex program."""
        with torch.no_grad():
            hidden = self.network[:-1](self.inputs).double().numpy()
            outputs = self.network(self.inputs).double().numpy()
        change = cp.Variable((hidden.shape[1] + 1, 8))
        new = outputs + np.column_stack([hidden, np.ones(len(hidden))]) @ change
        fits = cp.pos(new[:, 4:]) @ self.use.double().numpy().T <= new[:, :4]
        objective = cp.Minimize(norm(cp.vec(change, order="C")))
        return cp.Problem(objective, [fits]).solve(solver=cp.CLARABEL)
