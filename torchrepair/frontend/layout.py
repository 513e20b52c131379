"""Between a Parameter's entries and θ, which holds each independent number once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ..conic.arrays import Floats, Indices, Mask, no_indices
from ..conic.pattern import Groups
from .complex import Pairs, array_parts
from .expressions import stored_value, substitute


@dataclass(frozen=True)
class _AttributeTolerances:
    """No looser than CVXPY's own checks, so that it takes every value that passes ours."""

    bound: float = 1e-10
    eigenvalue: float = 1e-9
    # The rounding error of an eigenvalue, relative to the largest.
    rounding: float = 1e-15


_TOL = _AttributeTolerances()


class Bounds(NamedTuple):
    lower: Floats
    upper: Floats


def _real_pattern(parameter: cp.Parameter, *, symmetric: bool) -> tuple[Indices, Indices]:
    """The entries that the attributes do not fix at zero, and the number behind each."""
    shape = parameter.shape
    if symmetric:
        i, j = np.triu_indices(shape[-1])
        place = np.zeros(shape, int)
        numbers = np.arange(place[..., i, j].size).reshape(*shape[:-2], -1)
        place[..., i, j] = place[..., j, i] = numbers
        return np.arange(place.size), place.ravel()
    if parameter.attributes["diag"]:
        entries = np.flatnonzero(np.broadcast_to(np.eye(shape[-1], dtype=bool), shape))
    elif parameter.sparse_idx is not None:
        entries = np.ravel_multi_index(parameter.sparse_idx, shape)
    else:
        entries = np.arange(parameter.size)
    return entries, np.arange(len(entries))


class Layout:
    """One parameter. Entry `entries[k]` of the flattened array holds coordinate `coordinate[k]`.

    A symmetric parameter has two entries for most coordinates. Entries that its attributes
    fix at zero are not listed. A complex entry is listed once for each part: `is_imag[k]` tells
    which, and `sign[k]` is -1 where a Hermitian matrix holds the conjugate. The real parts'
    coordinates come first, and `pairs` matches them with the imaginary ones.
    """

    def __init__(self, parameter: cp.Parameter, start: int = 0) -> None:
        self.parameter = parameter
        self.shape = parameter.shape
        self.name = parameter.name()
        attributes = parameter.attributes
        self.is_complex = bool(parameter.is_complex())
        self.definite = int(bool(attributes["PSD"])) - int(bool(attributes["NSD"]))
        self.symmetric = bool(attributes["symmetric"] or attributes["hermitian"] or self.definite)
        self.is_dense = not (
            self.symmetric
            or self.is_complex
            or attributes["diag"]
            or parameter.sparse_idx is not None
        )
        self.entries, self.coordinate = _real_pattern(parameter, symmetric=self.symmetric)
        self.is_imag = np.full(len(self.entries), bool(attributes["imag"]))
        self.sign = np.ones(len(self.entries))
        self.pairs = Pairs(no_indices(), no_indices())
        if self.is_complex and not attributes["imag"]:
            self._add_imaginary_parts()
        # Where each listed number is, once the parts of complex entries stand side by side.
        self._places = 2 * self.entries + self.is_imag if self.is_complex else self.entries
        self.size = int(self.coordinate.max(initial=-1)) + 1
        self.slice = slice(start, start + self.size)
        self.by_coordinate = Groups(self.coordinate, self.size)
        self.copies = np.bincount(self.coordinate, minlength=self.size)

    def _add_imaginary_parts(self) -> None:
        sign = self.sign
        count = self.coordinate.max(initial=-1) + 1
        if self.parameter.is_hermitian():
            *_, i, j = np.unravel_index(self.entries, self.shape)
            sign = np.sign(j - i)
        has = sign != 0
        real, number = np.unique(self.coordinate[has], return_inverse=True)
        self.pairs = Pairs(real, count + np.arange(len(real)))
        self.entries = np.append(self.entries, self.entries[has])
        self.coordinate = np.append(self.coordinate, count + number)
        self.is_imag = np.append(self.is_imag, np.ones(len(number), bool))
        self.sign = np.append(self.sign, sign[has])

    def pick(self, value: Any) -> Floats:
        """The listed entries of a real array that broadcasts to the parameter's shape."""
        if not self.shape:
            return np.asarray(value, float).reshape(1)[self.entries]
        where = np.unravel_index(self.entries, self.shape)
        if sp.issparse(value):
            return np.asarray(sp.csr_array(value)[where], float).ravel()
        return np.broadcast_to(np.asarray(value, float), self.shape)[where]

    def current(self) -> Floats:
        """The coordinates of `parameter.value`."""
        value = stored_value(self.parameter)
        if value is None:
            raise ValueError(f"Parameter {self.name} has no value. Set {self.name}.value first.")
        picked = self.pick(np.real(value))
        if self.is_complex:
            picked = np.where(self.is_imag, self.sign * self.pick(np.imag(value)), picked)
        if np.isnan(picked).any():
            raise ValueError(f"Parameter {self.name} holds NaN. Give it numbers.")
        return self.by_coordinate.sum(picked[None])[0] / self.copies

    def gather(self, flat: np.ndarray) -> Floats:
        """Coordinates from a batch of flattened arrays. Mirrored entries are averaged."""
        if self.is_dense:
            return flat
        return self.by_coordinate.sum(array_parts(flat)[:, self._places] * self.sign) / self.copies

    def scatter(self, coordinates: Floats) -> np.ndarray:
        """A batch of flattened arrays from coordinates; complex if the parameter is."""
        if self.is_dense:
            return coordinates
        flat = np.zeros((len(coordinates), self.parameter.size * (1 + self.is_complex)))
        flat[:, self._places] = coordinates[:, self.coordinate] * self.sign
        return flat.view(complex) if self.is_complex else flat

    def entry(self, coordinates: Floats, entry: int) -> float | complex:
        """One entry of the flattened array."""
        at = self.entries == entry
        parts = np.zeros(2)
        parts[self.is_imag[at].astype(int)] = coordinates[self.coordinate[at]] * self.sign[at]
        return complex(*parts) if self.is_complex else float(parts[0])

    def numbered(self) -> np.ndarray:
        """The array in which each part is ±(1 + its place in θ), or 0 if it is fixed at zero."""
        numbers = np.arange(self.slice.start + 1, self.slice.stop + 1, dtype=float)
        return self.scatter(numbers[None]).reshape(self.shape)

    def value(self, coordinates: Floats) -> Any:
        """One value as CVXPY takes it."""
        if self.parameter.sparse_idx is not None:
            stored = coordinates * (1j if self.parameter.is_imag() else 1)
            if len(self.pairs):
                stored = stored[self.pairs.real] + 1j * stored[self.pairs.imag]
            return sp.coo_array((stored, self.parameter.sparse_idx), shape=self.shape)
        return self.scatter(coordinates[None]).reshape(self.shape).copy()

    def assign(self, coordinates: Floats) -> None:
        name = "value" if self.parameter.sparse_idx is None else "value_sparse"
        setattr(self.parameter, name, self.value(coordinates))

    def bounds(self, lower: Any = -np.inf, upper: Any = np.inf) -> Bounds:
        """The tighter of the given bounds and the parameter's own, by coordinate."""
        parameter = self.parameter
        low = self.pick(lower)
        high = self.pick(upper)
        if parameter.bounds is not None:
            own = [b.value if isinstance(b, cp.Expression) else b for b in parameter.bounds]
            low = np.maximum(low, self.pick(own[0]))
            high = np.minimum(high, self.pick(own[1]))
        if parameter.is_nonneg():
            low = np.maximum(low, 0)
        if parameter.is_nonpos():
            high = np.minimum(high, 0)
        return Bounds(self.by_coordinate.max(low[None])[0], -self.by_coordinate.max(-high[None])[0])

    @cached_property
    def is_limited(self) -> bool:
        """Whether the parameter's attributes rule out some values."""
        parameter = self.parameter
        has_sign = parameter.is_nonneg() or parameter.is_nonpos()
        return bool(parameter.bounds is not None or has_sign or self.definite)

    def obeys_attributes(self, coordinates: Floats, slack: float = 0.0) -> Mask:
        """Whether CVXPY would take each value of a batch. `slack` is relative."""
        ok = np.ones(len(coordinates), bool)
        if self.is_limited:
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
