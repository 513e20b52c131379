"""Remove the arbitrage from a trained pricing network, by the least change of its weights.

The network prices call options at several strikes, given the volatility. Fitted to noisy quotes,
its prices let a trader buy a portfolio that pays in no state less than it costs.
"""

import copy

import cvxpy as cp
import matplotlib.pyplot as plt
import torch

import torchrepair as tr

torch.manual_seed(0)
STRIKES, STATES = torch.linspace(0.7, 1.5, 5), torch.linspace(0.0, 2.5, 26)
PAYOFFS = (STATES[:, None] - STRIKES).clamp(min=0)

# The trader's problem is unbounded exactly if there is an arbitrage.
prices, holding, cash = cp.Parameter(5, name="prices"), cp.Variable(5), cp.Variable()
problem = cp.Problem(cp.Minimize(prices @ holding + cash), [PAYOFFS.numpy() @ holding + cash >= 0])


def market(count):
    volatility = 0.1 + 0.2 * torch.rand(count, 1)
    return (volatility - 0.2) * 10, (-(((STATES - 1) / volatility) ** 2) / 2).softmax(1) @ PAYOFFS


def least_state_price(quotes):
    """Among the state prices that explain the quotes, the largest possible minimum."""
    q = cp.Variable(len(STATES))
    explained = [q @ PAYOFFS.numpy() == quotes, cp.sum(q) == 1]
    return cp.Problem(cp.Maximize(cp.min(q)), explained).solve()


def report(when, network):
    """Judged on held-out inputs, by plain solves."""
    with torch.no_grad():
        quotes = network(held_out)
    solvable = 0
    for prices.value in quotes.double().numpy():
        problem.solve()
        solvable += problem.status == cp.OPTIMAL
    error = (quotes - true_prices).square().mean().sqrt()
    print(f"{when}: {solvable / len(quotes):.0%} free of arbitrage, pricing error {error:.4f}\n")
    curves[when] = [least_state_price(row) for row in quotes.double().numpy()]


inputs, quoted = market(48)
quoted += 0.02 * torch.randn_like(quoted)
held_out, true_prices = market(100)
curves = {}
network = torch.nn.Sequential(torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, 5))
adam = torch.optim.Adam(network.parameters(), lr=1e-2)
for _ in range(600):
    adam.zero_grad()
    (network(inputs) - quoted).square().mean().backward()
    adam.step()
report("Before", network)

# The least repair is only just enough for the inputs that it saw. A margin keeps every state price
# above that number, so that the inputs in between are safe too.
grid = torch.linspace(-1, 1, 9)[:, None]
for margin in (0, 0.001):
    repaired = copy.deepcopy(network)
    result = tr.repair_model(repaired, grid, problem, [prices], margin=margin)
    print(result)
    result.apply()
    report(f"With margin={margin}", repaired)

figure, axes = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
order = held_out[:, 0].argsort()
for label, least in curves.items():
    axes.plot(held_out[order, 0] / 10 + 0.2, torch.tensor(least)[order], label=label)
axes.axhline(0, color="grey", linewidth=0.8)
axes.set(xlabel="volatility (held out)", ylabel="least state price")
axes.set_title("A negative state price is an arbitrage")
axes.legend()
figure.savefig("pricing.png")
