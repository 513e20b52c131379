"""The smallest change to a convex problem's parameters that makes it solvable."""

from .certify.verdict import DiagnosisStatus, RepairStatus
from .diagnose import diagnose
from .frontend.arguments import Box
from .layer import RepairError, RepairLayer
from .loss import SolvabilityLoss
from .methods.problem.proposal import Step
from .metrics import L0, L1, L2, Linf, SquaredL2
from .optimizer import ProxPenaltyOptimizer
from .relax import relax
from .repair import repair
from .repair_model import repair_model
from .results.diagnosis import Diagnosis
from .results.layer_output import LayerOutput
from .results.model_repair import ModelRepair
from .results.repair_result import RepairResult

__version__ = "0.1.0"

__all__ = [
    "L0",
    "L1",
    "L2",
    "Box",
    "Diagnosis",
    "DiagnosisStatus",
    "LayerOutput",
    "Linf",
    "ModelRepair",
    "ProxPenaltyOptimizer",
    "RepairError",
    "RepairLayer",
    "RepairResult",
    "RepairStatus",
    "SolvabilityLoss",
    "SquaredL2",
    "Step",
    "diagnose",
    "relax",
    "repair",
    "repair_model",
]
