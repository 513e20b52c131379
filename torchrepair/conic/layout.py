"""Between a Parameter's entries and θ, which holds each independent number once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..solvers import Array, Groups
from .canonical import stored_value, substitute


class Layout:
    """One parameter. Entry `entries[k]` of the flattened array holds coordinate `owner[k]`.

    A symmetric parameter has two entries for most coordinates. Entries that its attributes
    fix at zero are not listed.
    """

    def __init__(self, parameter: cp.Parameter, start: int = 0) -> None:
        self.parameter, self.shape, self.name = parameter, parameter.shape, parameter.name()
        attributes = parameter.attributes
        self.definite = int(bool(attributes["PSD"])) - int(bool(attributes["NSD"]))
        self.symmetric = bool(attributes["symmetric"] or self.definite)
        self.plain = not (self.symmetric or attributes["diag"] or parameter.sparse_idx is not None)
        if self.symmetric:
            i, j = np.triu_indices(self.shape[0])
            place = np.zeros(self.shape, int)
            place[i, j] = place[j, i] = np.arange(len(i))
            self.entries, self.owner = np.arange(place.size), place.ravel()
        else:
            if attributes["diag"]:
                self.entries = np.arange(self.shape[0]) * (self.shape[0] + 1)
            elif parameter.sparse_idx is not None:
                self.entries = np.ravel_multi_index(parameter.sparse_idx, self.shape)
            else:
                self.entries = np.arange(parameter.size)
            self.owner = np.arange(len(self.entries))
        self.size = int(self.owner.max(initial=-1)) + 1
        self.slice = slice(start, start + self.size)
        self.by_coordinate = Groups(self.owner, self.size)
        self.copies = np.bincount(self.owner, minlength=self.size)

    def pick(self, value: Any) -> Array:
        """The listed entries of an array that broadcasts to the parameter's shape."""
        if not self.shape:
            return np.asarray(value, float).reshape(1)
        where = np.unravel_index(self.entries, self.shape)
        if sp.issparse(value):
            return np.asarray(sp.csr_array(value)[where], float).ravel()
        return np.broadcast_to(np.asarray(value, float), self.shape)[where]

    def current(self) -> Array:
        """The coordinates of `parameter.value`."""
        value = stored_value(self.parameter)
        if value is None:
            raise ValueError(f"Parameter {self.name} has no value. Set {self.name}.value first.")
        picked = self.pick(value)
        if np.isnan(picked).any():
            raise ValueError(f"Parameter {self.name} holds NaN. Give it numbers.")
        return self.by_coordinate.sum(picked[None])[0] / self.copies

    def gather(self, flat: Array) -> Array:
        """Coordinates from a batch of flattened arrays. Mirrored entries are averaged."""
        if self.plain:
            return flat
        return self.by_coordinate.sum(flat[:, self.entries]) / self.copies

    def scatter(self, coordinates: Array) -> Array:
        """A batch of flattened arrays from coordinates."""
        if self.plain:
            return coordinates
        flat = np.zeros((len(coordinates), self.parameter.size))
        flat[:, self.entries] = coordinates[:, self.owner]
        return flat

    def value(self, coordinates: Array) -> Any:
        """One value as CVXPY takes it."""
        if self.parameter.sparse_idx is not None:
            return sp.coo_array((coordinates.copy(), self.parameter.sparse_idx), shape=self.shape)
        return self.scatter(coordinates[None]).reshape(self.shape).copy()

    def assign(self, coordinates: Array) -> None:
        name = "value" if self.parameter.sparse_idx is None else "value_sparse"
        setattr(self.parameter, name, self.value(coordinates))

    def bounds(self, lower: Any = -np.inf, upper: Any = np.inf) -> tuple[Array, Array]:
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
        return self.by_coordinate.max(low[None])[0], -self.by_coordinate.max(-high[None])[0]

    def obeys_attributes(self, coordinates: Array, slack: float = 0.0) -> Array:
        """Whether CVXPY would take each value of a batch. `slack` is relative."""
        parameter, ok = self.parameter, np.ones(len(coordinates), bool)
        if parameter.bounds is not None or parameter.is_nonneg() or parameter.is_nonpos():
            low, high = self.bounds()
            give = 1e-10 + slack * abs(np.nan_to_num(coordinates, posinf=0, neginf=0))
            ok &= ((coordinates >= low - give) & (coordinates <= high + give)).all(1)
        if self.definite:
            matrices = np.nan_to_num(self.scatter(coordinates)).reshape(-1, *self.shape)
            eigenvalues = np.linalg.eigvalsh(self.definite * matrices)
            ok &= eigenvalues[:, 0] >= -1e-9 - (slack + 1e-15) * abs(eigenvalues).max(1)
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


def current_theta(layouts: Sequence[Layout]) -> Array:
    return np.concatenate([np.zeros(0), *(layout.current() for layout in layouts)])
