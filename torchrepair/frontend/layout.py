"""Between a Parameter's entries and θ, which holds each independent number once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..core.arrays import Floats, Mask
from ..core.pattern import Groups
from .expressions import stored_value, substitute


@dataclass(frozen=True)
class _AttributeTolerances:
    """No looser than CVXPY's own checks, so that it takes every value that passes ours."""

    bound: float = 1e-10
    eigenvalue: float = 1e-9
    # The rounding error of an eigenvalue, as a share of the largest.
    rounding: float = 1e-15


_TOL = _AttributeTolerances()


class Bounds(NamedTuple):
    lower: Floats
    upper: Floats


class Layout:
    """One parameter. Entry `entries[k]` of the flattened array holds coordinate `coordinate[k]`.

    A symmetric parameter has two entries for most coordinates. Entries that its attributes
    fix at zero are not listed.
    """

    def __init__(self, parameter: cp.Parameter, start: int = 0) -> None:
        self.parameter, self.shape, self.name = parameter, parameter.shape, parameter.name()
        attributes = parameter.attributes
        self.definite = int(bool(attributes["PSD"])) - int(bool(attributes["NSD"]))
        self.symmetric = bool(attributes["symmetric"] or self.definite)
        self.is_dense = not (
            self.symmetric or attributes["diag"] or parameter.sparse_idx is not None
        )
        if self.symmetric:
            i, j = np.triu_indices(self.shape[0])
            place = np.zeros(self.shape, int)
            place[i, j] = place[j, i] = np.arange(len(i))
            self.entries, self.coordinate = np.arange(place.size), place.ravel()
        else:
            if attributes["diag"]:
                self.entries = np.arange(self.shape[0]) * (self.shape[0] + 1)
            elif parameter.sparse_idx is not None:
                self.entries = np.ravel_multi_index(parameter.sparse_idx, self.shape)
            else:
                self.entries = np.arange(parameter.size)
            self.coordinate = np.arange(len(self.entries))
        self.size = int(self.coordinate.max(initial=-1)) + 1
        self.slice = slice(start, start + self.size)
        self.by_coordinate = Groups(self.coordinate, self.size)
        self.copies = np.bincount(self.coordinate, minlength=self.size)

    def pick(self, value: Any) -> Floats:
        """The listed entries of an array that broadcasts to the parameter's shape."""
        if not self.shape:
            return np.asarray(value, float).reshape(1)
        where = np.unravel_index(self.entries, self.shape)
        if sp.issparse(value):
            return np.asarray(sp.csr_array(value)[where], float).ravel()
        return np.broadcast_to(np.asarray(value, float), self.shape)[where]

    def current(self) -> Floats:
        """The coordinates of `parameter.value`."""
        value = stored_value(self.parameter)
        if value is None:
            raise ValueError(f"Parameter {self.name} has no value. Set {self.name}.value first.")
        picked = self.pick(value)
        if np.isnan(picked).any():
            raise ValueError(f"Parameter {self.name} holds NaN. Give it numbers.")
        return self.by_coordinate.sum(picked[None])[0] / self.copies

    def gather(self, flat: Floats) -> Floats:
        """Coordinates from a batch of flattened arrays. Mirrored entries are averaged."""
        if self.is_dense:
            return flat
        return self.by_coordinate.sum(flat[:, self.entries]) / self.copies

    def scatter(self, coordinates: Floats) -> Floats:
        """A batch of flattened arrays from coordinates."""
        if self.is_dense:
            return coordinates
        flat = np.zeros((len(coordinates), self.parameter.size))
        flat[:, self.entries] = coordinates[:, self.coordinate]
        return flat

    def value(self, coordinates: Floats) -> Any:
        """One value as CVXPY takes it."""
        if self.parameter.sparse_idx is not None:
            return sp.coo_array((coordinates.copy(), self.parameter.sparse_idx), shape=self.shape)
        return self.scatter(coordinates[None]).reshape(self.shape).copy()

    def assign(self, coordinates: Floats) -> None:
        name = "value" if self.parameter.sparse_idx is None else "value_sparse"
        setattr(self.parameter, name, self.value(coordinates))

    def bounds(self, lower: Any = -np.inf, upper: Any = np.inf) -> Bounds:
        """The tighter of the given bounds and the parameter's own, by coordinate."""
        parameter = self.parameter
        low, high = self.pick(lower), self.pick(upper)
        if parameter.bounds is not None:
            own = [b.value if isinstance(b, cp.Expression) else b for b in parameter.bounds]
            low, high = np.maximum(low, self.pick(own[0])), np.minimum(high, self.pick(own[1]))
        if parameter.is_nonneg():
            low = np.maximum(low, 0)
        if parameter.is_nonpos():
            high = np.minimum(high, 0)
        return Bounds(self.by_coordinate.max(low[None])[0], -self.by_coordinate.max(-high[None])[0])

    def obeys_attributes(self, coordinates: Floats, slack: float = 0.0) -> Mask:
        """Whether CVXPY would take each value of a batch. `slack` is relative."""
        parameter, ok = self.parameter, np.ones(len(coordinates), bool)
        if parameter.bounds is not None or parameter.is_nonneg() or parameter.is_nonpos():
            low, high = self.bounds()
            give = _TOL.bound + slack * abs(np.nan_to_num(coordinates, posinf=0, neginf=0))
            ok &= ((coordinates >= low - give) & (coordinates <= high + give)).all(1)
        if self.definite:
            matrices = np.nan_to_num(self.scatter(coordinates)).reshape(-1, *self.shape)
            eigenvalues = np.linalg.eigvalsh(self.definite * matrices)
            give = _TOL.eigenvalue + (slack + _TOL.rounding) * abs(eigenvalues).max(1)
            ok &= eigenvalues[:, 0] >= -give
        return ok


def layouts_of(parameters: Sequence[cp.Parameter]) -> list[Layout]:
    layouts: list[Layout] = []
    for parameter in parameters:
        layouts.append(Layout(parameter, layouts[-1].slice.stop if layouts else 0))
    return layouts


def freeze(problem: cp.Problem, parameters: Sequence[cp.Parameter]) -> cp.Problem:
    """A copy of the problem in which these parameters are constants, at their current values."""
    values = {lay.parameter.id: lay.value(lay.current()) for lay in layouts_of(parameters)}
    return substitute(problem, values)


def current_theta(layouts: Sequence[Layout]) -> Floats:
    return np.concatenate([np.zeros(0), *(layout.current() for layout in layouts)])
