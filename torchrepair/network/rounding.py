"""How far an output can move while its input stays: by rounding, and by the rest of its batch."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.arrays import Floats, Indices, finite_part
from .inputs import Batch, rows_of
from .outputs import Network, theta_of
from .weights import Values


@dataclass(frozen=True)
class _Tolerances:
    # An output's error under any batching is taken as this many times what was measured.
    safety: float = 2.0
    # Those of bfloat16, of float16 and TF32, and of float32. A model may compute in any of them,
    # whatever it stores.
    precisions: tuple[float, ...] = (2.0**-7, 2.0**-10, 2.0**-23)
    # Shaken by this share of its precision, a model's outputs move in steps,
    probe_share: float = 0.25
    # so that their second difference is more than this share of their first. Kinks give a tenth
    # of that.
    ragged: float = 0.4


_TOL = _Tolerances()


class Shaker:
    """Measures rounding by stochastic arithmetic, as large terms may cancel in a small output."""

    def __init__(self, network: Network) -> None:
        self._network = network
        own = dict(network.model.named_parameters()) | network.weights.tensors
        self._tensors = {name: t.detach() for name, t in own.items() if t.is_floating_point()}
        self.precision = 0.0  # of the model's arithmetic, where that is coarser than its weights

    def shaken(self, values: Values, share: float | None = None) -> Values:
        """Each weight is moved up or down by a share of itself; by default, by a rounding error."""
        generator = torch.Generator().manual_seed(0)

        def moved(tensor: Tensor) -> Tensor:
            bits = torch.randint(
                2, tensor.shape, generator=generator, dtype=torch.int8, device="cpu"
            )
            step = share or max(torch.finfo(tensor.dtype).eps, self.precision)
            return tensor + tensor * (2 * bits - 1).to(tensor.device) * step

        return {name: moved(tensor) for name, tensor in (self._tensors | values).items()}

    def find_precision(self, batch: Batch, theta: Floats) -> None:
        """Autocast and TF32 leave no sign in the dtypes of the weights or the outputs."""
        stored = max(torch.finfo(tensor.dtype).eps for tensor in self._tensors.values())
        for precision in (each for each in _TOL.precisions if _TOL.probe_share**2 * each > stored):
            up, down = (
                finite_part(self._network.theta(self.shaken({}, share), batch.tensors))
                for share in (_TOL.probe_share * precision, -_TOL.probe_share * precision)
            )
            first = np.linalg.norm(up - down, axis=0)
            second = np.linalg.norm(up + down - 2 * finite_part(theta), axis=0)
            # An output that hardly moves is ragged in any precision.
            moves = first > _TOL.probe_share**3 * precision * np.linalg.norm(up, axis=0)
            if moves.any() and np.median(second[moves] / first[moves]) > _TOL.ragged:
                self.precision = precision
                return

    def error(self, shaken: Values, batch: Batch, theta: Floats) -> Floats:
        """About how far rounding can move each coordinate of θ; (k,)."""
        other = self._network.holding(shaken, lambda: self._network.call(batch.tensors))
        moved = abs(finite_part(theta_of(other)) - finite_part(theta))
        own = other.grid.epsilon * abs(finite_part(theta))
        return _TOL.safety * np.maximum(moved, own).max(0, initial=0)


class Batching(NamedTuple):
    """What other batches would do to the outputs of one."""

    again: Floats  # (k,); how far a typical θ moves when the same batch is given once more
    elsewhere: Floats  # and how far any does when its rows are given in other company
    can_be_cut: bool

    def joined(self, other: Batching) -> Batching:
        return Batching(
            np.maximum(self.again, other.again),
            np.maximum(self.elsewhere, other.elsewhere),
            self.can_be_cut and other.can_be_cut,
        )

    @property
    def error(self) -> Floats:
        return _TOL.safety * np.maximum(self.again, self.elsewhere)


def batching(network: Network, values: Values, batch: Batch, theta: Floats) -> Batching:
    def moved(rows: Indices, compared: slice) -> Floats | None:
        try:
            found = network.theta(values, rows_of(batch, rows))
        except Exception:  # whatever the model makes of a batch that it was not written for
            return None
        if len(found) != len(rows):
            return None
        return abs(finite_part(found) - finite_part(theta[rows]))[compared].max(0, initial=0)

    every = np.arange(batch.size)
    half = batch.size // 2
    # One row, two rows and half of them; a batch's statistics differ most in the smallest.
    parts = [every[-1:], every[:2], every[half:]] if half else []
    found = [moved(rows, slice(None)) for rows in parts]
    can_be_cut = all(each is not None for each in found)
    if not can_be_cut:  # keep its size, and put copies of one row in place of either half
        found.append(moved(np.where(every < half, every, 0), slice(0, half)))
        found.append(moved(np.where(every < half, every[-1], every), slice(half, None)))
    again = abs(finite_part(network.theta(values, batch.tensors)) - finite_part(theta))
    nothing = np.zeros(theta.shape[1])
    elsewhere = np.max([nothing, *(each for each in found if each is not None)], axis=0)
    return Batching(np.median(again, axis=0), elsewhere, can_be_cut)
