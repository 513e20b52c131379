"""The stored form of a ProxPenaltyOptimizer: tensors, numbers and strings only.

Version 3 is that of an optimizer with a base. It is the base's own `state_dict`, and beside that
`version`, `options` and `training`. The last holds the class name of the `base`, the `shapes`
of its tensors, `counts`, `progress`, and under `priced` the metric and θ0 of each param group that
has a metric. A metric is spelled out as a dict.

Version 2 is that of an optimizer without a base. It is torch's own `state` (θ0 for each tensor)
and `param_groups`, and beside them `version`, `run`, `batches` and `options`.

Our numbers stand beside `state`, because `Optimizer.load_state_dict` casts what is in it.

Version 1 had no `batches`, no options `patience` and `minibatches`, and None for an `lr` of 0.
Nor had its groups the `price` that minibatch steps add.
"""

from __future__ import annotations

import copy
from dataclasses import asdict
from typing import Any

import torch

from ..metrics.base import Metric
from ..metrics.norms import BUILT_IN
from .algorithm import Run
from .minibatch import PATIENCE, Batches
from .projection import Progress
from .training import Counts, Training

_WITHOUT_BASE = 2
VERSION = 3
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
    return plain | {"param_groups": groups, "version": _WITHOUT_BASE} | own


def unpack(stored: dict[str, Any], groups: list[dict[str, Any]]) -> tuple[dict, Run, Batches, dict]:
    """Check a checkpoint against an optimizer's groups; give torch's part, and then ours."""
    _check_version(stored, (1, _WITHOUT_BASE))
    if stored["version"] == 1:
        stored = _from_version_1(stored)
    saved = [
        [tuple(stored["state"][k]["theta0"].shape) for k in g["params"]]
        for g in stored["param_groups"]
    ]
    _check_shapes(saved, groups)
    restored = [
        group | {"metric": _unpack_metric(group["metric"], current["metric"])}
        for group, current in zip(stored["param_groups"], groups, strict=True)
    ]
    run = Run(**stored["run"])
    batches = Batches(**stored["batches"])
    return stored | {"param_groups": restored}, run, batches, dict(stored["options"])


def _check_version(stored: dict[str, Any], fitting: tuple[int, ...]) -> None:
    if (version := stored.get("version")) not in range(1, VERSION + 1):
        raise ValueError(
            f"state_dict has format version {version}, and this torchrepair reads 1 to {VERSION}. "
            "Upgrade torchrepair, or pass a ProxPenaltyOptimizer's state_dict. That of a base "
            "alone goes to the base's own load_state_dict()."
        )
    if version not in fitting:
        how = "with" if version == VERSION else "without"
        raise ValueError(
            f"state_dict has format version {version}, which is that of an optimizer {how} base=. "
            f"Construct this one {how} base= too."
        )


def _check_shapes(saved: list[list[tuple]], groups: list[dict[str, Any]]) -> None:
    if saved != (shapes := _shapes(groups)):
        raise ValueError(
            f"state_dict is for parameters of shapes {saved}, but this optimizer has {shapes}. "
            "Construct it with the same parameters and metrics, in the same groups."
        )


def _shapes(groups: list[dict[str, Any]]) -> list[list[tuple]]:
    return [[tuple(p.shape) for p in group["params"]] for group in groups]


def _copied(fields: dict[str, Any]) -> dict[str, Any]:
    """With numbers in place of scalar tensors, and with copies of the vectors, which a step
    overwrites."""
    return {
        key: value.item() if isinstance(value, torch.Tensor) else copy.deepcopy(value)
        for key, value in fields.items()
    }


def pack_training(training: Training, options: dict[str, Any]) -> dict[str, Any]:
    plain = training.base.state_dict()
    lam = float(training.lam)
    own = {
        "base": type(training.base).__name__,
        "shapes": _shapes(training.base.param_groups),
        "counts": _copied(vars(training.counts)),
        "progress": _copied(vars(training.progress)),
        "priced": [
            {
                "metric": _pack_metric(g["metric"]),
                "theta0": [training.theta0[p] for p in g["params"]],
            }
            for g in training.priced
        ],
    }
    # The base's groups hold a metric if it was constructed from the same dicts.
    groups = [
        {key: value for key, value in group.items() if key != "metric"} | {"lam": lam}
        for group in plain["param_groups"]
    ]
    return plain | {
        "param_groups": groups,
        "version": VERSION,
        "options": dict(options),
        "training": own,
    }


def load_training(stored: dict[str, Any], training: Training) -> dict[str, Any]:
    """Load the base and the run, once all has been checked. It gives the stored options."""
    _check_version(stored, (VERSION,))
    own = stored["training"]
    if own["base"] != type(training.base).__name__:
        raise ValueError(
            f"state_dict is for base={own['base']}(...), but this optimizer's base is "
            f"{type(training.base).__name__}. Construct it with the same kind of base."
        )
    _check_shapes([list(map(tuple, group)) for group in own["shapes"]], training.base.param_groups)
    _check_shapes([[tuple(t.shape) for t in g["theta0"]] for g in own["priced"]], training.priced)
    pairs = list(zip(own["priced"], training.priced, strict=True))
    priced = [g | {"metric": _unpack_metric(saved["metric"], g["metric"])} for saved, g in pairs]
    ours = ("version", "options", "training")
    training.base.load_state_dict({key: v for key, v in stored.items() if key not in ours})
    training.priced = priced
    for saved, group in pairs:
        training.theta0.update(zip(group["params"], saved["theta0"], strict=True))
    training.counts = Counts(**own["counts"])
    training.progress = Progress(**_copied(own["progress"]))
    training.patience = stored["options"]["patience"]
    training.forget()
    return stored["options"]
