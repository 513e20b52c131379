"""How far the model's own arithmetic can stray from that of real numbers.

A sum may be taken in any order. The bounds are those of Higham, "Accuracy and stability of
numerical algorithms", chapter 3.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .forms import Form, Operand

# The error of a function such as tanh, in roundings. The vendors state 1 to 8.
_FUNCTION_ROUNDINGS = 16
# A kernel for half precision that works in float32 stores a result at most `_STORES` times.
_STORES = 3
# What is lost of each factor of a float32 product that may be cut short.
_CUT = {"tf32": 2.0**-10, "high": 2.0**-10, "bf16": 2.0**-7, "medium": 2.0**-7}


@dataclass(frozen=True)
class Precision:
    """The arithmetic of one operation."""

    dtype: torch.dtype
    cut: float = 0.0  # of each factor in a product of matrices
    sums_in_float32: bool = False  # whether a product of half-precision matrices is known to

    @classmethod
    def of(cls, dtype: torch.dtype, device: torch.device, *, is_convolution: bool) -> Precision:
        """By PyTorch's settings as they are now."""
        is_cpu = device.type == "cpu"
        cut = _cut(is_cpu=is_cpu, is_convolution=is_convolution) * (dtype == torch.float32)
        return cls(dtype, cut, is_cpu and not is_convolution)

    @property
    def tiny(self) -> float:
        return torch.finfo(self.dtype).tiny

    def relative_error(self, roundings: int) -> float:
        """A bound on the relative error after a chain of roundings."""
        return math.expm1(min(roundings * torch.finfo(self.dtype).eps / 2, 10))

    def _relative_error_in_kernel(self, roundings: int) -> float:
        if self.dtype.itemsize >= 4:
            return self.relative_error(roundings)
        return Precision(torch.float32).relative_error(roundings) + self.relative_error(_STORES)

    @property
    def of_function(self) -> float:
        return self._relative_error_in_kernel(_FUNCTION_ROUNDINGS)

    def rounded(self, x: Form, roundings: int = 1) -> Form:
        return x.rounded(self.relative_error(roundings), self.tiny)

    def error(self, terms: Tensor, relative: float) -> Tensor:
        """The error of a result whose terms' moduli sum to `terms`. NaN if they could overflow."""
        is_finite = terms * (1 + relative) < torch.finfo(self.dtype).max
        return (relative * terms + self.tiny).where(is_finite, math.nan)

    def of_sum(self, terms: Tensor, count: int) -> Tensor:
        return self.error(terms, self.relative_error(count + 1)) + count * self.tiny

    def of_products(self, terms: Tensor, count: int) -> Tensor:
        """The error of a sum of `count` products, with a bias and a factor."""
        of_chain = self._relative_error_in_kernel if self.sums_in_float32 else self.relative_error
        relative = of_chain(count + 3)
        return self.error(terms, relative + 3 * self.cut * (1 + relative)) + count * self.tiny

    def stored(self, value: Operand) -> Operand:
        """A constant, as the dtype holds it."""
        if isinstance(value, Form):
            return value
        return torch.as_tensor(value, dtype=torch.float64, device="cpu").to(self.dtype).double()


def _cut(*, is_cpu: bool, is_convolution: bool) -> float:
    backends = torch.backends
    if hasattr(backends, "fp32_precision"):  # since PyTorch 2.9
        mkldnn = backends.mkldnn
        convolution = mkldnn.conv if is_cpu else backends.cudnn.conv  # type: ignore[attr-defined]
        product = mkldnn.matmul if is_cpu else backends.cuda.matmul  # type: ignore[attr-defined]
        modes = [product.fp32_precision, convolution.fp32_precision * is_convolution]
    else:
        is_tf32 = is_convolution and not is_cpu and backends.cudnn.allow_tf32
        modes = [torch.get_float32_matmul_precision(), "tf32" * is_tf32]
    return max(_CUT.get(mode, 0.0) for mode in modes)
