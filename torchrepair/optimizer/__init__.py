"""The paper's penalty method as a `torch.optim.Optimizer`. It knows nothing of cones."""

from .prox_penalty import ProxPenaltyOptimizer

__all__ = ["ProxPenaltyOptimizer"]
