"""Use the caller's model, and leave no trace on it.

Read PyTorch's graph: whether an output is affine in the weights, and where its head is.

The network as a map from weights and inputs to θ, with its derivatives.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..conic.arrays import Floats, divisor
from ..frontend.layout import Layout
from ..frontend.tensors import Inputs
from .data.inputs import Batch, Example, joined, map_tensors, rows_of
from .data.weights import Values, Weights
from .subspaces.spaces import Space

_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")


@contextmanager
def in_eval_mode(model: torch.nn.Module) -> Iterator[None]:
    modes = [(module, module.training) for module in model.modules()]
    try:
        model.eval()
        yield
    finally:
        for module, training in modes:
            module.training = training


class CallersAutocast:
    """The autocast that the caller has on. It is for the model, and not for our own arithmetic."""

    def __init__(self) -> None:
        self._dtypes = {
            device: torch.get_autocast_dtype(device)
            for device in _AUTOCAST_DEVICES
            if torch.is_autocast_enabled(device)
        }

    @contextmanager
    def switched(self, *, on: bool) -> Iterator[None]:
        with ExitStack() as stack:
            for device, dtype in self._dtypes.items():
                stack.enter_context(torch.autocast(device, dtype, on, cache_enabled=False))
            yield


def with_tensors(
    model: torch.nn.Module, values: dict[str, Tensor], function: Callable[[], Any]
) -> Any:
    """Call the function while the model holds these tensors, and copies of its other buffers.

    `torch.func.functional_call` would not restore a module that is registered under two names.
    """
    own = dict(model.named_parameters()) | dict(model.named_buffers())
    surrogates = {id(buffer): buffer.clone() for buffer in model.buffers()}
    surrogates |= {id(own[name]): value for name, value in values.items()}
    # A scripted module's tables are no dicts: they can only be listed and assigned to.
    tables: list[Any] = [table for m in model.modules() for table in (m._parameters, m._buffers)]
    places = [(table, *item) for table in tables for item in table.items()]
    try:
        for table, name, tensor in places:
            if id(tensor) in surrogates:
                table[name] = surrogates[id(tensor)]
        return function()
    finally:
        for table, name, tensor in places:
            table[name] = tensor
        torch.clear_autocast_cache()  # it would hold on to a copy of each stand-in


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


Result = TypeVar("Result")


class Network:
    """`is_separable` tells that a row gives the same output in a batch of any size."""

    def __init__(
        self,
        model: torch.nn.Module,
        forward: Callable[[Any, Any], Any] | None,
        layouts: Sequence[Layout],
        weights: Weights,
    ) -> None:
        self.model = model
        self.layouts = layouts
        self.weights = weights
        self.autocast = CallersAutocast()
        self.is_separable = False
        self._forward = forward or self._default_forward
        # DDP's own forward would wait for the other ranks, which hold other inputs.
        is_wrapper = isinstance(model, torch.nn.parallel.DistributedDataParallel)
        self._module: Any = model.module if is_wrapper else model

    def _default_forward(self, model: torch.nn.Module, batch: Any) -> Any:
        batch = map_tensors(lambda tensor: tensor.to(self.weights.device), batch)
        return model(*batch) if isinstance(batch, tuple | list) else model(batch)

    def forward(self, batch: Any) -> list[Any]:
        # A scripted model would fuse its graph, which then could not be read.
        with self.autocast.switched(on=True), torch.jit.optimized_execution(False):
            # A first layer may work in place.
            out = self._forward(self._module, map_tensors(torch.clone, batch))
        return list(out) if isinstance(out, tuple | list) else [out]

    def call(self, batch: Any) -> Inputs:
        """The checked outputs, at the weights that the model holds."""
        values = self.forward(batch)
        try:
            return Inputs.check(values, self.layouts)
        except (TypeError, ValueError) as error:
            raise type(error)(
                f"The model's output does not fit the parameters. {error} Pass forward=, a "
                "function of (model, batch) that gives one tensor for each parameter."
            ) from None

    def holding(self, values: Values, function: Callable[[], Result]) -> Result:
        return with_tensors(self.model, values, function)

    def differentiating(self, values: Values, function: Callable[[list[Tensor]], Result]) -> Result:
        """Call a function of the leaves that stand for these weights."""
        leaves = {name: tensor.detach().requires_grad_() for name, tensor in values.items()}
        with torch.enable_grad():
            return self.holding(leaves, lambda: function(list(leaves.values())))

    def theta(self, values: Values, batch: Any) -> Floats:
        """θ for each row of a batch."""
        return theta_of(self.holding(values, lambda: self.call(batch)))

    def theta_of(self, values: Values, examples: Sequence[Example]) -> Floats:
        def all_rows() -> Floats:
            if self.is_separable:
                batches = joined(Batch(example.batch, 1) for example in examples)
                return np.concatenate([theta_of(self.call(each.tensors)) for each in batches])
            distinct = {id(example.batch): example.batch for example in examples}
            thetas = {key: theta_of(self.call(batch)) for key, batch in distinct.items()}
            return np.stack([thetas[id(batch)][row] for batch, row in examples])

        return self.holding(values, all_rows)

    def example(self, batch: Batch, row: int) -> Example:
        """An input to keep. It is cut out of its batch if the model allows that."""
        if self.is_separable:
            return Example(rows_of(batch, np.array([row])), 0)
        return Example(batch.tensors, row)

    def gradients(
        self,
        space: Space,
        u: Tensor | None,
        examples: Sequence[Example],
        normals: Floats,
        *,
        through_heads: bool = False,
    ) -> Tensor:
        """For each example, the gradient of normal·θ in u; (examples, len(u)), on the device."""
        weights = self.weights
        rows = torch.zeros(len(examples), len(space), dtype=weights.dtype, device=weights.device)
        # Half precision could not hold a normal's own size.
        size = divisor(abs(normals).max(1, keepdims=True))

        def fill(leaves: list[Tensor]) -> None:
            for k, (example, normal) in enumerate(zip(examples, normals / size, strict=True)):
                outputs = self.call(example.batch)
                if through_heads:
                    see_through_heads(outputs.tensors)
                seed = np.zeros((outputs.count, len(normal)))
                seed[example.row] = normal
                gradient = weights.join(backward(outputs, seed, leaves)).nan_to_num_(0.0, 0.0, 0.0)
                rows[k] = space.pullback(gradient) * float(size[k, 0])

        self.differentiating(space.at(u), fill)
        return rows.nan_to_num_(0.0, 0.0, 0.0)

    def has_heads(self, values: Values, example: Example) -> bool:
        """Whether a function that can saturate follows the last layer."""
        return self.differentiating(
            values, lambda _: see_through_heads(self.call(example.batch).tensors)
        )

    def is_affine_at(self, values: Values, examples: Sequence[Example]) -> bool:
        def check(leaves: list[Tensor]) -> bool:
            batches = [Batch(example.batch, 1) for example in examples]
            return all(
                is_affine(self.call(batch.tensors).tensors, leaves)
                for batch in (joined(batches) if self.is_separable else batches)
            )

        return self.differentiating(values, check)


def theta_of(outputs: Inputs) -> Floats:
    return outputs.theta(outputs.on_cpu())


def backward(
    outputs: Inputs, seed: Floats, tensors: Sequence[Tensor], *, keep_graph: bool = False
) -> list[Tensor]:
    """The gradient of Σ seed·θ in some tensors of the graph."""
    pairs = zip(outputs.tensors, outputs.gradients(seed), strict=True)
    if not (live := [(t, g.to(t.device)) for t, g in pairs if t.requires_grad]):
        return [torch.zeros_like(tensor) for tensor in tensors]
    ends, seeds = zip(*live, strict=True)
    parts = torch.autograd.grad(ends, tensors, seeds, keep_graph, materialize_grads=True)
    return [part.to_dense() for part in parts]
