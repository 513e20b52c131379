from .loss import SolvabilityLoss
from .metrics import L0, L1, L2, Linf, SquaredL2
from .optimizer import ProxPenaltyOptimizer
from .repair import repair
from .result import RepairResult, RepairStatus
