"""Read autograd's graph: whether outputs are affine in the weights, and where their heads are.

A head is a function that follows the last layer and can saturate, such as a sigmoid.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

from torch import Tensor

# The operations that are linear in all their arguments at once. Indexing by a tensor is not among
# them, since the index may depend on the weights.
_LINEAR = frozenset(
    [
        "AccumulateGrad",
        "Add",
        "Alias",
        "Cat",
        "Clone",
        "Complex",
        "Conj",
        "Expand",
        "Mean",
        "Neg",
        "Permute",
        "Reshape",
        "ReshapeAlias",
        "Rsub",
        "Select",
        "Slice",
        "Split",
        "SplitWithSizes",
        "Squeeze",
        "Stack",
        "Sub",
        "Sum",
        "T",
        "ToCopy",
        "Transpose",
        "Unbind",
        "UnsafeView",
        "Unsqueeze",
        "View",
        "ViewAsComplex",
    ]
)
# For each product, the places of its factors, of which only one may depend on the weights.
_PRODUCTS = {
    "Addmm": (1, 2),
    "Bmm": (0, 1),
    "Convolution": (0, 1),
    "Mm": (0, 1),
    "Mul": (0, 1),
    "Mv": (0, 1),
}
# Functions that only rise, and that are flat over some of their range.
_SATURATING = re.compile(
    r"Clamp\w*|Elu|Exp|Hardsigmoid|Hardtanh|LogSigmoid|Relu|Sigmoid|Softplus|Tanh"
)


def is_affine(outputs: Iterable[Tensor], weights: Iterable[Tensor]) -> bool:
    """False for any operation that is not known to keep a function affine."""
    leaves = {id(weight) for weight in weights}
    depends = {None: False}
    stack: list[Any] = [output.grad_fn for output in outputs]
    while stack:
        if (node := stack[-1]) in depends:
            stack.pop()
        elif new := [child for child, _ in node.next_functions if child not in depends]:
            stack += new
        else:
            varies = [depends[child] for child, _ in node.next_functions]
            depends[node] = any(varies) or id(getattr(node, "variable", None)) in leaves
            if depends[node] and not _keeps_affine(node, varies):
                return False
    return True


def _keeps_affine(node: Any, varies: list[bool]) -> bool:
    name = _operation(node)
    if name in _PRODUCTS:
        return sum(varies[k] for k in _PRODUCTS[name] if k < len(varies)) <= 1
    return name in _LINEAR or (name == "Div" and not any(varies[1:]))


def _operation(node: Any) -> str:
    return re.sub(r"Backward\d*$", "", type(node).__name__)


def see_through_heads(outputs: Iterable[Tensor]) -> bool:
    """Give slope 1 to each saturating function that follows the last layer.

    The gradient then tells which way to go, even from where the true one is zero. False if
    there is no such function.
    """
    stack: list[Any] = [output.grad_fn for output in outputs]
    seen: set[Any] = {None}
    found = False
    while stack:
        if (node := stack.pop()) in seen:
            continue
        seen.add(node)
        name = _operation(node)
        if _SATURATING.fullmatch(name):
            node.register_hook(lambda down, up: (up[0], *down[1:]))
            found = True
        if name == "Mul" or name not in _PRODUCTS:
            stack += [child for child, _ in node.next_functions]
    return found
