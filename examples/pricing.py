"""Remove the arbitrage from a trained pricing network, and keep its prices as near as they can be.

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
    """Judged on test inputs, by plain solves."""
    with torch.no_grad():
        quotes = network(unseen)
    solvable = 0
    for prices.value in quotes.double().numpy():
        problem.solve()
        solvable += problem.status == cp.OPTIMAL
    error = (quotes - true_prices).square().mean().sqrt()
    print(f"{when}: {solvable / len(quotes):.0%} free of arbitrage, test error {error:.4f}\n")
    curves[when] = [least_state_price(row) for row in quotes.double().numpy()]


inputs, quoted = market(48)
quoted += 0.02 * torch.randn_like(quoted)
unseen, true_prices = market(100)
curves = {}
network = torch.nn.Sequential(torch.nn.Linear(1, 16), torch.nn.Tanh(), torch.nn.Linear(16, 5))
adam = torch.optim.Adam(network.parameters(), lr=1e-2)
for _ in range(600):
    adam.zero_grad()
    (network(inputs) - quoted).square().mean().backward()
    adam.step()
report("Before", network)

# The repair is fitted to a grid of volatilities, and is only just enough for those. With `risk`, it
# takes the least margin at which few of the held-out ones are left with an arbitrage.
grid = torch.linspace(-1, 1, 9)[:, None]
for label, options in {
    "Least drift": {"measure": "outputs"},
    "Least drift, at 2% risk": {"measure": "outputs", "holdout": market(600)[0], "risk": 0.02},
    "Least change of the weights": {"measure": "weights"},
}.items():
    repaired = copy.deepcopy(network)
    result = tr.repair_model(repaired, grid, problem, [prices], **options)
    print(result)
    result.apply()
    report(label, repaired)

figure, axes = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
order = unseen[:, 0].argsort()
for label, least in curves.items():
    axes.plot(unseen[order, 0] / 10 + 0.2, torch.tensor(least)[order], label=label)
axes.axhline(0, color="grey", linewidth=0.8)
axes.set(xlabel="volatility (unseen)", ylabel="least state price")
axes.set_title("A negative state price is an arbitrage")
axes.legend()
figure.savefig("pricing.png")
