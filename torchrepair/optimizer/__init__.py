"""Algorithm 3.1 of the paper as a `torch.optim.Optimizer`. It knows nothing of cones."""

from .prox_penalty import ProxPenaltyOptimizer

__all__ = ["ProxPenaltyOptimizer"]
