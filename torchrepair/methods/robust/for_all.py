"""The argument `for_all`, checked, and the cases that it stands for."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from ...conic.arrays import Floats, Indices, Mask, PerElement
from ...frontend.arguments import Box
from ...frontend.checks import check_parameters, check_problem
from ...frontend.complex import to_numpy
from ...frontend.layout import Layout, layouts_of
from ...text import entry_name

# A value may miss its Parameter's symmetry or zeros by this fraction of its largest entry, which
# allows for float32.
_PATTERN_TOL = 1e-6
_NAMED = 3  # the number of entries by which a corner is named


@dataclass(frozen=True)
class Cases(PerElement):
    """Each is a scenario together with a point of the box."""

    scenario: Indices  # (B,)
    ends: Indices  # (B, d); -1 at a lower end, 1 at an upper end, and 0 in the middle

    def __len__(self) -> int:
        return len(self.scenario)

    @property
    def keys(self) -> list[tuple[int, ...]]:
        return list(map(tuple, np.column_stack([self.scenario, self.ends]).tolist()))

    def each(self) -> list[Cases]:
        return [self.take(slice(i, i + 1)) for i in range(len(self))]

    def among(self, others: Cases) -> Mask:
        known = set(others.keys)
        return np.array([key in known for key in self.keys], bool)

    def without(self, others: Cases) -> Cases:
        return self.take(~self.among(others))

    def distinct(self) -> Cases:
        first: dict[tuple[int, ...], int] = {}
        for i, key in enumerate(self.keys):
            first.setdefault(key, i)
        return self.take(np.array(list(first.values()), int))


class ForAll:
    """u holds the coordinates of its Parameters, as θ does those of the repaired ones.

    Attributes:
        table: u for each scenario, (N, k), with the box at its centre. A box alone is one scenario.
        ranging: The d coordinates over which the box has some width.
    """

    def __init__(self, given: Any, problem: cp.Problem) -> None:
        check_problem(problem)
        if not isinstance(given, Mapping):
            raise TypeError(
                f"for_all must be a dict from Parameters to their scenarios or to a Box, not "
                f"{type(given).__name__}."
            )
        if not given:
            raise ValueError("for_all is empty. Give it a Parameter, or leave it out.")
        self.parameters = check_parameters(given, problem.parameters(), "for_all", "the problem")
        if hidden := [p for p in problem.parameters() if isinstance(p, cp.CallbackParam)]:
            raise ValueError(
                f"Parameter {hidden[0].name()} is a CallbackParam, which would not follow the "
                "scenarios. Write it as an expression of the others, or as a plain Parameter."
            )
        self.layouts = layouts_of(self.parameters)
        self._given = list(given.values())
        parts = [_read(value, lay) for value, lay in zip(self._given, self.layouts, strict=True)]
        self._is_box = [isinstance(value, Box) for value in self._given]
        counts = {
            layout: len(part)
            for layout, part, is_box in zip(self.layouts, parts, self._is_box, strict=True)
            if not is_box
        }
        if len(set(counts.values())) > 1:
            listed = ", ".join(f"{count} for {lay.name}" for lay, count in counts.items())
            raise ValueError(
                f"The numbers of scenarios in for_all differ: {listed}. Give each the same number."
            )
        self.has_scenarios = bool(counts)
        self.table = np.zeros((max(counts.values(), default=1), self.layouts[-1].slice.stop))
        ends = np.zeros((2, self.table.shape[1]))
        for layout, part, is_box in zip(self.layouts, parts, self._is_box, strict=True):
            if is_box:
                ends[:, layout.slice] = part
            self.table[:, layout.slice] = part[0] / 2 + part[1] / 2 if is_box else part
        self.ranging = np.flatnonzero(ends[0] < ends[1])
        self._ends = ends[:, self.ranging]

    def __len__(self) -> int:
        return len(self.table)

    @property
    def has_box(self) -> bool:
        return len(self.ranging) > 0

    def repairable(self, parameters: Any, problem: cp.Problem) -> list[cp.Parameter] | None:
        """Check the user's list. None stands for all the others."""
        if parameters is None:
            return None
        chosen = check_parameters(parameters, problem.parameters(), "parameters", "the problem")
        varied = {p.id for p in self.parameters}
        if both := [p for p in chosen if p.id in varied]:
            raise ValueError(
                f"Parameter {both[0].name()} is both in `parameters` and in for_all, which holds "
                "those that may not change. Remove it from one of them."
            )
        return chosen

    def cases(self, scenarios: Indices, ends: Indices | None = None) -> Cases:
        """Each of the scenarios with each of the `ends` (C, d); by default, with the centre."""
        ends = np.zeros((1, len(self.ranging)), int) if ends is None else ends
        return Cases(scenarios.repeat(len(ends)), np.tile(ends, (len(scenarios), 1)))

    def points(self, cases: Cases) -> Floats:
        """u, (B, k)."""
        points = self.table[cases.scenario]
        lower, upper = self._ends
        middle = points[:, self.ranging]
        points[:, self.ranging] = np.choose(cases.ends + 1, [lower, middle, upper])
        return points

    def as_given(self, case: Cases) -> dict[cp.Parameter, Any]:
        """One case. A value is a tensor if its scenarios were one, and otherwise an array."""
        point = self.points(case)
        return {
            lay.parameter: given[int(case.scenario[0])].detach().clone()
            if isinstance(given, Tensor) and given.layout == torch.strided
            else lay.scatter(point[:, lay.slice]).reshape(lay.shape).copy()
            for lay, given in zip(self.layouts, self._given, strict=True)
        }

    def name(self, case: Cases) -> str:
        """One case's name, for a report."""
        scenario = f"scenario {case.scenario[0]}" * self.has_scenarios
        if not self.has_box:
            return scenario or "the box's only point"
        ends = case.ends[0]
        usual = 1 if ends.sum() >= 0 else -1
        words = {1: "upper", -1: "lower"}
        odd = self.ranging[ends != usual]
        point = f"the corner with all at their {words[usual]} ends"
        if not ends.any():
            point = "the box's centre"
        elif len(odd):
            more = f" and {len(odd) - _NAMED:,} more" * (len(odd) > _NAMED)
            listed = ", ".join(map(self.entry_name, odd[:_NAMED]))
            point = f"the corner with only {listed}{more} at the {words[-usual]} end"
        return f"{scenario} at {point}" if scenario else point

    def entry_name(self, coordinate: int) -> str:
        layout = next(lay for lay in self.layouts if coordinate < lay.slice.stop)
        entry = layout.entries[(layout.coordinate == coordinate - layout.slice.start).argmax()]
        return entry_name(layout.name, tuple(map(int, np.unravel_index(entry, layout.shape))))

    @property
    def extent(self) -> str:
        """What a claim is made for."""
        box = "at every point of the box" * any(self._is_box)
        count = "its one scenario" if len(self) == 1 else f"all {len(self):,} scenarios"
        scenarios = f"in {count}" * self.has_scenarios
        return ", ".join(filter(None, [scenarios, box]))


def _read(value: Any, layout: Layout) -> Floats:
    """The coordinates of each scenario, or of a box's two ends."""
    name = layout.name
    if isinstance(value, Box):
        if value.shape != layout.shape:
            raise ValueError(
                f"The Box for {name} has shape {value.shape}; expected shape {layout.shape}."
            )
        if layout.is_complex or layout.definite:
            kind = "complex" if layout.is_complex else "semidefinite"
            raise ValueError(
                f"Parameter {name} is {kind}, so its values do not form a Box. Give it scenarios."
            )
        array = np.stack([value.lower.numpy(), value.upper.numpy()])
        return _coordinates(array, layout, "The {} end of the Box", ["lower", "upper"])
    array = _array(value, name)
    if not array.ndim or array.shape[1:] != layout.shape:
        expected = ", ".join(map(str, ("N", *layout.shape)))
        raise ValueError(
            f"The scenarios for {name} have shape {array.shape}; expected shape ({expected}), "
            "with a leading dimension for N scenarios."
        )
    if not len(array):
        raise ValueError(f"There are no scenarios for {name}. Give at least one.")
    if np.iscomplexobj(array) and not layout.is_complex:
        raise TypeError(
            f"The scenarios for {name} are complex, but that Parameter is real. Pass real "
            "numbers, or declare it with complex=True."
        )
    array = array.astype(complex if layout.is_complex else float)
    return _coordinates(array, layout, "Scenario {}", range(len(array)))


def _array(value: Any, name: str) -> np.ndarray:
    def plain(part: Any) -> Any:
        if isinstance(part, Tensor):
            dense = part.detach().cpu().to_dense()
            return to_numpy(dense)
        if isinstance(part, list | tuple):
            return [plain(each) for each in part]
        return part.toarray() if sp.issparse(part) else part

    try:
        array = np.asarray(plain(value))
    except ValueError:
        raise ValueError(
            f"The scenarios for {name} differ in shape. Give each that Parameter's shape."
        ) from None
    if array.dtype.kind not in "fiubc":
        raise TypeError(
            f"for_all gives {value!r:.40} for {name}. Pass a Box, or an array, a list or a tensor "
            "of scenarios."
        )
    return array


def _coordinates(array: np.ndarray, layout: Layout, what: str, labels: Any) -> Floats:
    def refuse(wrong: Mask, fault: str) -> None:
        if wrong.any():
            raise ValueError(f"{what.format(labels[wrong.argmax()])} for {layout.name} {fault}")

    flat = array.reshape(len(array), -1)
    refuse(np.isnan(flat).any(1), "holds NaN. Give it numbers.")
    coordinates = layout.gather(flat)
    if not layout.is_dense:
        kept = layout.scatter(coordinates)
        refuse(
            abs(kept - flat).max(1) > _PATTERN_TOL * abs(kept).max(1),
            "lacks that Parameter's symmetry or pattern of zeros. Correct it.",
        )
    attributes = layout.parameter.attributes
    obeys = layout.obeys_attributes(coordinates)
    if attributes["integer"] is True or attributes["boolean"] is True:
        obeys &= (coordinates == coordinates.round()).all(1)
        obeys &= (coordinates <= 1).all(1) | (not attributes["boolean"])
    refuse(
        ~obeys,
        "breaks that Parameter's attributes, such as its sign or bounds. Correct it, or drop the "
        "attribute.",
    )
    return coordinates
