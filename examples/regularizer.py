"""Learn a linear system that has a Lyapunov certificate, from data that suggest it has none.

Adam fits the dynamics with t* as a regularizer. A penalty ends near the solvable set rather than in
it, so `repair()` takes the last step and certifies it.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import torch

import torchrepair as tr

torch.manual_seed(0)
# A positive system x⁺ = Ax contracts at rate 0.95 if some weights v ≥ 1 have Av ≤ 0.95 v.
A, v = cp.Parameter((4, 4), name="A", nonneg=True), cp.Variable(4)
problem = cp.Problem(cp.Minimize(0), [A @ v <= 0.95 * v, v >= 1, v <= 10])

truth = torch.rand(4, 4)
truth *= 0.94 / torch.linalg.eigvals(truth).abs().max()
states = torch.rand(30, 4)
following = states @ truth.T + 0.05 * torch.randn(30, 4) + 0.05  # the sensor reads high


def radius(matrix):
    return torch.linalg.eigvals(matrix.detach()).abs().max().item()


solvability = tr.SolvabilityLoss(problem, [A])
figure, axes = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
for weight in (0.0, 0.005):
    model = torch.nn.Parameter(torch.full((4, 4), 0.1))
    adam, radii = torch.optim.Adam([model], lr=3e-3), []
    for _ in range(300):
        error = (states @ model.T - following).square().mean()
        adam.zero_grad()
        (error + weight * solvability(model)).backward()
        adam.step()
        with torch.no_grad():
            model.clamp_(min=0)
        radii.append(radius(model))
    print(f"Weight {weight} on t*: fit error {error:.4f}, spectral radius {radii[-1]:.4f}")
    axes.plot(radii, label=f"weight {weight} on t*")

result = tr.repair(problem, [A], tr.L2(), values=[model])
print(result)
with torch.no_grad():
    model.copy_(result.values[0])
print(f"Spectral radius at last: {radius(model):.4f}")

axes.plot(len(radii), radius(model), "ko", label="after repair()")
axes.axhline(0.95, color="grey", linewidth=0.8)
axes.set(xlabel="step", ylabel="spectral radius", ylim=(0.8, 1.1))
axes.legend()
figure.savefig("regularizer.png")
