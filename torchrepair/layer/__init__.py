"""`RepairLayer`: its forward solve and its gradient."""

from .output import LayerOutput, RepairError
from .repair_layer import RepairLayer

__all__ = ["LayerOutput", "RepairError", "RepairLayer"]
