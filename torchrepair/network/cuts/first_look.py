"""Which outputs come with the input, so that no value of the free weights can change them.

A zero gradient does not show that: the output may be clipped, or behind a detach(). So the weights
are set to NaN, and every operation is made to pass that on.

How far an output can move while its input stays: by rounding, and by the rest of its batch.

A pass with no solves, at the first weights: what kind of outputs does the model give?
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ...conic.arrays import Floats, Indices, Mask, finite_part
from ...frontend.tensors import Inputs
from ...log import log
from ..data.inputs import Batch, batches_of, rows_of
from ..data.weights import Values
from ..outputs import Network, theta_of
from .cuts import Scales, Separator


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

    # An output that moves by more than both of these has not merely been rounded.
    rounding_errors: float = 8.0
    share_of_size: float = 1e-4


_TOL = _Tolerances()


# Besides the views, these only move entries about.
_MOVES = frozenset(
    ["_to_copy", "_unsafe_view", "cat", "clone", "copy_", "gather", "index", "index_put_"]
) | {"index_select", "repeat", "stack"}


class _LostTrack(Exception):
    """The weights have reached a place where NaN cannot follow, such as a Python `if`."""


class _SpreadNaN(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.is_lost = False
        self._marked: dict[int, Tensor] = {}  # masks and indices that depend on the weights

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict | None = None
    ) -> Any:
        given = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        is_marked = any(id(tensor) in self._marked for tensor in given)
        missing = [mask for tensor in given if (mask := tensor.isnan()).any()]
        result = func(*args, **kwargs or {})
        for out in tree_leaves(result) if is_marked or missing else ():
            if isinstance(out, Tensor) and (out.is_floating_point() or out.is_complex()):
                if is_marked or not (func.is_view or func.overloadpacket.__name__ in _MOVES):
                    is_pointwise = torch.Tag.pointwise in func.tags and not is_marked
                    for mask in missing if is_pointwise else [out.new_ones((), dtype=torch.bool)]:
                        out.masked_fill_(mask, math.nan)
            elif isinstance(out, Tensor) and not func._schema.is_mutable:
                self._marked[id(out)] = out
            elif out is not None:
                self.is_lost = True
                raise _LostTrack
        return result


def constant_outputs(network: Network, batch: Any, theta: Floats) -> Mask:
    """Marks the coordinates of θ (k,) that no free weight reaches, for any input of the batch."""
    tensors = network.weights.tensors
    unknown = {name: torch.full_like(tensor, math.nan) for name, tensor in tensors.items()}
    spreading = _SpreadNaN()

    def run() -> list[Any]:
        with spreading, torch.compiler.set_stance("force_eager"):
            return network.forward(batch)

    try:
        found = theta_of(Inputs.check(network.holding(unknown, run), network.layouts))
        return (found == theta).all(0) & (not spreading.is_lost)
    except Exception as error:  # whatever the model makes of NaN
        log.debug("network: no output is known to be constant, after %r", error)
        return np.zeros(theta.shape[1], bool)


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


class FirstLook(NamedTuple):
    sample: Floats  # the first θ, (1, k); or (0, k) if there are no inputs
    scales: Scales
    constant: Mask  # (k,); no free weight reaches these coordinates
    batching: Batching
    has_rows: bool  # whether some batch has shown that the outputs have a row for each input

    def joined(self, other: FirstLook) -> FirstLook:
        return FirstLook(
            self.sample if len(self.sample) else other.sample,
            self.scales.joined(other.scales),
            self.constant & other.constant,
            self.batching.joined(other.batching),
            self.has_rows or other.has_rows,
        )

    @property
    def noise(self) -> Floats:
        """With what other batches were seen to do, if that is only rounding."""
        return np.maximum(self.scales.noise, self.batching.error * (not self.mixes_rows))

    @property
    def is_random(self) -> bool:
        return bool((self.batching.again > _TOL.share_of_size * self.scales.size).any())

    @property
    def mixes_rows(self) -> bool:
        size, noise = self.scales
        rounding = np.maximum(_TOL.rounding_errors * noise, _TOL.share_of_size * size)
        return bool((self.batching.elsewhere > rounding).any())

    @property
    def is_separable(self) -> bool:
        return self.has_rows and self.batching.can_be_cut and not self.mixes_rows


def first_look(network: Network, shaker: Shaker, inputs: Any, separator: Separator) -> FirstLook:
    """It also refuses outputs that are not numbers."""
    zero = np.zeros(separator.program.linear.shape[1])
    look = FirstLook(
        zero[None][:0], Scales(zero, zero), zero == 0, Batching(zero, zero, True), False
    )
    values = network.weights.as_they_are()
    seen = 0
    for tensors in batches_of(inputs):
        if not len(theta := network.theta(values, tensors)):
            continue
        broken = separator.is_broken(theta)
        if broken.any():
            fault = separator.compiled.fault(theta[broken.argmax()])
            raise ValueError(f"The model's output for input {seen + broken.argmax()}: {fault}")
        batch = Batch(tensors, len(theta))
        if not seen:
            shaker.find_precision(batch, theta)
            shaken = shaker.shaken(values)
        own = FirstLook(
            theta[:1],
            Scales.of(theta, shaker.error(shaken, batch, theta)),
            constant_outputs(network, tensors, theta) if look.constant.any() else look.constant,
            batching(network, values, batch, theta),
            batch.size > 1,
        )
        look = look.joined(own)
        seen += batch.size
        if not separator.options.settings.seconds_left:
            return look._replace(constant=zero != 0)
    return look
