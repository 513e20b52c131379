"""A pass with no solves, at the first weights, which learns what kind of outputs the model gives.

It finds the outputs that no free weight reaches, and measures how far an output can move while its
input stays the same: by rounding, and by the rest of its batch.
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
    # An output's error under any batching is taken as `safety` times the error that was measured.
    safety: float = 2.0
    # The epsilons of bfloat16, of float16 and TF32, and of float32. A model may compute in any of
    # them, whatever it stores.
    precisions: tuple[float, ...] = (2.0**-7, 2.0**-10, 2.0**-23)
    # If the weights are perturbed by `probe` times the model's epsilon, its outputs move in steps.
    probe: float = 0.25
    # Steps make the outputs' second difference over `ragged` times their first. Kinks alone give
    # a tenth of that.
    ragged: float = 0.4
    # A move is more than rounding if it exceeds both `rounding_errors` times the output's rounding
    # error and `rtol` times its size.
    rounding_errors: float = 8.0
    rtol: float = 1e-4


_TOL = _Tolerances()


# The operations, other than views, that only move entries about.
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
    """Marks the coordinates of θ (k,) that no free weight reaches, for any input of the batch.

    A zero gradient would not show that: the output may be clipped, or behind a detach(). So the
    weights are set to NaN, and every operation is made to pass that on.
    """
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


class RoundingProbe:
    """Measures rounding by stochastic arithmetic, as large terms may cancel in a small output."""

    def __init__(self, network: Network) -> None:
        self._network = network
        own = dict(network.model.named_parameters()) | network.weights.tensors
        self._tensors = {name: t.detach() for name, t in own.items() if t.is_floating_point()}
        self.precision = 0.0  # of the model's arithmetic, where that is coarser than its weights

    def perturbed(self, values: Values, fraction: float | None = None) -> Values:
        """Multiply each weight by 1 ± `fraction`, which is by default the model's epsilon."""
        generator = torch.Generator().manual_seed(0)

        def moved(tensor: Tensor) -> Tensor:
            bits = torch.randint(
                2, tensor.shape, generator=generator, dtype=torch.int8, device="cpu"
            )
            step = fraction or max(torch.finfo(tensor.dtype).eps, self.precision)
            return tensor + tensor * (2 * bits - 1).to(tensor.device) * step

        return {name: moved(tensor) for name, tensor in (self._tensors | values).items()}

    def find_precision(self, batch: Batch, theta: Floats) -> None:
        """Probe the model, since autocast and TF32 leave no sign in its dtypes."""
        stored = max(torch.finfo(tensor.dtype).eps for tensor in self._tensors.values())
        for precision in (each for each in _TOL.precisions if _TOL.probe**2 * each > stored):
            up, down = (
                finite_part(self._network.theta(self.perturbed({}, fraction), batch.tensors))
                for fraction in (_TOL.probe * precision, -_TOL.probe * precision)
            )
            first = np.linalg.norm(up - down, axis=0)
            second = np.linalg.norm(up + down - 2 * finite_part(theta), axis=0)
            # An output that hardly moves is ragged in any precision.
            moves = first > _TOL.probe**3 * precision * np.linalg.norm(up, axis=0)
            if moves.any() and np.median(second[moves] / first[moves]) > _TOL.ragged:
                self.precision = precision
                return

    def error(self, perturbed: Values, batch: Batch, theta: Floats) -> Floats:
        """About how far rounding can move each coordinate of θ; (k,)."""
        other = self._network.holding(perturbed, lambda: self._network.call(batch.tensors))
        moved = abs(finite_part(theta_of(other)) - finite_part(theta))
        own = other.grid.epsilon * abs(finite_part(theta))
        return _TOL.safety * np.maximum(moved, own).max(0, initial=0)


class Batching(NamedTuple):
    """What other batches would do to the outputs of one."""

    again: Floats  # (k,); how far a typical θ moves when the same batch is given once more
    elsewhere: Floats  # (k,); how far any θ moves when its row is given in another batch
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
        """The rounding errors, which include the effect of batching unless rows are mixed."""
        return np.maximum(self.scales.noise, self.batching.error * (not self.mixes_rows))

    @property
    def is_random(self) -> bool:
        return bool((self.batching.again > _TOL.rtol * self.scales.size).any())

    @property
    def mixes_rows(self) -> bool:
        size, noise = self.scales
        rounding = np.maximum(_TOL.rounding_errors * noise, _TOL.rtol * size)
        return bool((self.batching.elsewhere > rounding).any())

    @property
    def is_separable(self) -> bool:
        return self.has_rows and self.batching.can_be_cut and not self.mixes_rows


def first_look(
    network: Network, rounding: RoundingProbe, inputs: Any, separator: Separator
) -> FirstLook:
    """Over this rank's inputs. Raises ValueError for an output that is not a number."""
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
            rounding.find_precision(batch, theta)
            perturbed = rounding.perturbed(values)
        own = FirstLook(
            theta[:1],
            Scales.of(theta, rounding.error(perturbed, batch, theta)),
            constant_outputs(network, tensors, theta) if look.constant.any() else look.constant,
            batching(network, values, batch, theta),
            batch.size > 1,
        )
        look = look.joined(own)
        seen += batch.size
        if not separator.options.settings.seconds_left:
            return look._replace(constant=zero != 0)
    return look
