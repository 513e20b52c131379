"""The stored form of a ProxPenaltyOptimizer: tensors, numbers and strings only.

Version 2 is torch's own `state` (θ0 for each tensor) and `param_groups`, with each metric
spelled out as a dict, and beside them `version`, `run`, `batches` and `options`.

Version 1 had no `batches`, no options `patience` and `minibatches`, and None for an `lr` of 0.
Nor had its groups the `price` that minibatch steps add.
"""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import torch

from ..metrics.base import Metric
from ..metrics.norms import BUILT_IN
from .algorithm import Run
from .batches import PATIENCE, Batches

VERSION = 2
_ARRAYS = ("weight", "lower", "upper")


def _pack_metric(metric: Any) -> Any:
    if isinstance(metric, list | tuple):
        return [_pack_metric(term) for term in metric]
    if not isinstance(metric, Metric):
        return {"kind": "function"}
    kind = next(name for name, built_in in BUILT_IN.items() if isinstance(metric, built_in))
    arrays = {name: torch.tensor(getattr(metric, name)) for name in _ARRAYS}
    return {"kind": kind, "relative": metric.relative, **arrays}


def _unpack_metric(stored: Any, current: Any) -> Any:
    if isinstance(stored, list):
        paired = isinstance(current, list | tuple) and len(current) == len(stored)
        return [
            _unpack_metric(term, current[k] if paired else None) for k, term in enumerate(stored)
        ]
    if stored["kind"] != "function":
        return BUILT_IN[stored["kind"]](
            relative=stored["relative"], **{name: stored[name] for name in _ARRAYS}
        )
    if not callable(current):
        raise ValueError(
            "The checkpoint's metric was a function, which cannot be stored. "
            "Construct the optimizer with that function as its metric, then load."
        )
    return current


def _from_version_1(stored: dict[str, Any]) -> dict[str, Any]:
    # A finished run stays finished, until a batch shows otherwise.
    batches = Batches(clean=PATIENCE if stored["run"]["status"] == "solved" else 0)
    return stored | {
        "version": 2,
        "param_groups": [group | {"lr": group["lr"] or 0.0} for group in stored["param_groups"]],
        "batches": asdict(batches),
        "options": stored["options"] | {"patience": PATIENCE, "minibatches": None},
    }


def pack(
    plain: dict[str, Any], run: Run, batches: Batches, options: dict[str, Any]
) -> dict[str, Any]:
    groups = [
        group
        | {"metric": _pack_metric(group["metric"])}
        | {name: float(group[name]) for name in ("lr", "lam") if group[name] is not None}
        for group in plain["param_groups"]
    ]
    own = {"run": asdict(run), "batches": asdict(batches), "options": dict(options)}
    return plain | {"param_groups": groups, "version": VERSION} | own


def unpack(stored: dict[str, Any], groups: list[dict[str, Any]]) -> tuple[dict, Run, Batches, dict]:
    """Check a checkpoint against an optimizer's groups; give torch's part, and then ours."""
    if stored.get("version") == 1:
        stored = _from_version_1(stored)
    if stored.get("version") != VERSION:
        raise ValueError(
            f"state_dict has format version {stored.get('version')}, and this torchrepair reads "
            f"1 to {VERSION}. Upgrade torchrepair, or pass a ProxPenaltyOptimizer's state_dict."
        )
    saved = [
        [tuple(stored["state"][k]["theta0"].shape) for k in g["params"]]
        for g in stored["param_groups"]
    ]
    shapes = [[tuple(p.shape) for p in group["params"]] for group in groups]
    if saved != shapes:
        raise ValueError(
            f"state_dict is for parameters of shapes {saved}, but this optimizer has {shapes}. "
            "Construct it with the same parameters, in the same groups."
        )
    restored = [
        group | {"metric": _unpack_metric(group["metric"], current["metric"])}
        for group, current in zip(stored["param_groups"], groups, strict=True)
    ]
    run = Run(**stored["run"])
    batches = Batches(**stored["batches"])
    return stored | {"param_groups": restored}, run, batches, dict(stored["options"])
