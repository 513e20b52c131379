"""A pass with no solves, at the first weights: what kind of outputs does the model give?"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..core.arrays import Floats, Mask
from .constants import constant_outputs
from .cuts import Scales, Separator
from .inputs import Batch, batches_of
from .outputs import Network
from .rounding import Batching, Shaker, batching


@dataclass(frozen=True)
class _Tolerances:
    """An output that moves by more than both of these has not merely been rounded."""

    rounding_errors: float = 8.0
    share_of_size: float = 1e-4


_TOL = _Tolerances()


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
