"""Record the ATen operations by which a function gets from one tensor to its results.

Each number that depends on the input gets an id, and each storage has a shadow that holds the ids
of its entries. A view reads the same shadow, and a write in place writes to it, so aliases need no
rules. An operation that only moves entries is applied to the ids. Whatever is not known is refused.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from .graph import Graph, GraphStep, TracedTensor
from .layers import LAYERS
from .pointwise import POINTWISE, NoBounds, Rule
from .precision import Precision


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


_VIEWS = _names("_unsafe_view unsafe_split unsafe_split_with_sizes")  # their schemas do not say so
_SHAPE_ONLY = _names(
    "empty_like zeros_like ones_like full_like new_empty new_zeros new_ones new_full zero "
    "new_empty_strided is_same_size"
)
_MOVES = _names(
    "_to_copy clone copy fill cat stack repeat flip roll tril triu diag_embed index index_select "
    "gather index_put masked_fill constant_pad_nd reflection_pad1d reflection_pad2d "
    "replication_pad1d replication_pad2d pixel_shuffle pixel_unshuffle im2col"
)
# The arguments of a move that say where entries go, and those that a new entry is filled with.
_PLACES = _names("index indices mask")
_FILLS = _names("value")
# These read a tensor's memory without an ATen operation.
_ESCAPES = _names(
    "numpy tolist item data_ptr untyped_storage storage _typed_storage apply_ map_ map2_ __array__ "
    "__dlpack__ __float__ __int__ __bool__ __index__ __complex__ __reduce_ex__ __deepcopy__ "
    "__repr__ __format__"
)
_CONSTRUCTORS = _names("tensor as_tensor asarray new_tensor new")
_FLOATS = (torch.float16, torch.bfloat16, torch.float32, torch.float64)


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def _key(tensor: Tensor) -> int | None:
    return tensor.untyped_storage()._cdata if tensor.layout == torch.strided else None


def _on_cpu(tensor: Tensor) -> Tensor:
    return tensor.detach().to_dense().cpu().to(torch.float64, copy=True)


class _Recorder(TorchDispatchMode):
    """The id 0 marks a constant. One under 0 marks a result that has no bounds, such as argmax."""

    def __init__(self, given: Tensor) -> None:
        super().__init__()
        self.steps: list[GraphStep] = []
        self.refusal: str | None = None  # kept, since the model may catch the exception
        self._shadows: dict[int | None, tuple[Tensor, torch.dtype]] = {}
        self._made = {_key(given): given}  # alive, so that no other storage takes its key
        self._starts = [1]  # the first id of each result
        self._unbounded: list[str] = []
        self._write(given, self._new_ids(given.shape))

    def refuse(self, what: str) -> NoReturn:
        self.refusal = self.refusal or what
        raise NoBounds(self.refusal)

    def _new_ids(self, shape: torch.Size) -> Tensor:
        self._starts.append(self._starts[-1] + shape.numel())
        return torch.arange(*self._starts[-2:], dtype=torch.float64, device="cpu").view(shape)

    def _ids(self, tensor: Tensor) -> Tensor:
        if (key := _key(tensor)) not in self._shadows:
            return torch.zeros((), dtype=torch.float64, device="cpu").expand(tensor.shape)
        shadow, dtype = self._shadows[key]
        if dtype != tensor.dtype or tensor.is_neg():
            self.refuse("a view of a tensor's bits")
        return shadow.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def _write(self, tensor: Tensor, ids: Tensor) -> None:
        if type(tensor) not in (Tensor, torch.nn.Parameter) or (key := _key(tensor)) is None:
            self.refuse("a tensor that is not a plain dense one")
        if key not in self._shadows:
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            self._shadows[key] = ids.new_zeros(size), tensor.dtype
        self._ids(tensor).copy_(ids)

    def varies(self, tree: Any) -> bool:
        with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
            return any(_key(t) in self._shadows and self._ids(t).any() for t in _tensors(tree))

    def is_shared(self, tree: Any) -> bool:
        """Whether some of its memory, within its view or not, has depended on the input."""
        with torch._C.DisableTorchFunction():
            return any(_key(tensor) in self._shadows for tensor in _tensors(tree))

    def entries(self, ids: Tensor, values: Tensor) -> TracedTensor:
        flat = ids.long().flatten()
        if (flat < 0).any():
            self.refuse(self._unbounded[-1 - int(flat.min())])
        starts = torch.tensor(self._starts, device="cpu")
        source = torch.searchsorted(starts, flat, right=True) - 1
        sources = source[flat > 0].unique().tolist()
        places = torch.zeros_like(flat)
        count = 0
        for k in sources:
            places = places.where(source != k, flat - starts[k] + count)
            count += self._starts[k + 1] - self._starts[k]
        constants = self._constant(values.expand(ids.shape).flatten()[flat == 0])
        places[flat == 0] = count + torch.arange(len(constants), device="cpu")
        in_order = torch.equal(places, torch.arange(count + len(constants), device="cpu"))
        return TracedTensor(sources, constants, None if in_order else places, ids.shape)

    def _constant(self, values: Tensor) -> Tensor:
        """The input is NaN, so a constant that is NaN has most likely come from it unseen."""
        if values.isnan().any():
            self.refuse("a value that is NaN, or that was computed outside PyTorch")
        return values

    def read(self, tensor: Tensor) -> tuple[Tensor, Tensor]:
        if tensor.is_complex():
            self.refuse("complex numbers")
        return self._ids(tensor).clone(), _on_cpu(tensor)

    def _step(
        self, rule: Rule, precision: Precision, shape: torch.Size, arguments: list, keywords: dict
    ) -> Tensor:
        self.steps.append(GraphStep(rule, precision, arguments, keywords, shape.numel()))
        return self._new_ids(shape)

    def _cast(self, ids: Tensor, values: Tensor, old: torch.dtype, new: torch.dtype) -> Tensor:
        """The ids of a tensor's entries once they are in another dtype."""
        if old in (new, torch.bool) or new == torch.float64 or not ids.any():
            return ids
        if new == torch.float32 and old.itemsize < 4:
            return ids
        given = [self.entries(ids, values)]
        return self._step(Precision.rounded, Precision(new), ids.shape, given, {}) * (ids != 0)

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict | None = None
    ) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__.removesuffix("_")
        with torch._C.DisableTorchFunction():
            if name not in POINTWISE | LAYERS and name not in _MOVES and not func.is_view:
                with self:  # under inference mode, even `linear` comes here whole
                    if (parts := func.decompose(*args, **kwargs)) is not NotImplemented:
                        return parts
            return self._record(func, name, args, kwargs)

    def _record(self, func: Any, name: str, args: Any, kwargs: dict) -> Any:
        schema = func._schema.arguments
        named = dict(zip((each.name for each in schema), args, strict=False)) | kwargs
        written = [named.get(a.name) for a in schema if a.alias_info and a.alias_info.is_write]
        is_view = func.is_view or name in _VIEWS or torch.Tag.inplace_view in func.tags
        if torch.Tag.nondeterministic_seeded in func.tags:
            self.refuse(str(func.overloadpacket))
        if not is_view and any(_key(tensor) not in self._made for tensor in _tensors(written)):
            self.refuse("a tensor that it changes from one call to the next")
        if func.namespace != "aten" and self.is_shared(named):
            self.refuse(str(func.overloadpacket))
        outs = {each.name for each in schema if each.is_out}
        operands = {key: value for key, value in named.items() if key not in outs}
        if is_view or name in _SHAPE_ONLY or not self.varies(operands):
            result = func(*args, **kwargs)
            for tensor in _tensors(written) if not is_view else ():
                self._write(tensor, torch.zeros((), dtype=torch.float64, device="cpu"))
        else:
            result = self._follow(func, name, operands, lambda: func(*args, **kwargs))
        if not is_view or name == "lift_fresh":
            self._made |= {_key(tensor): tensor for tensor in _tensors(result)}
        return result

    def _follow(self, func: Any, name: str, operands: dict, run: Callable[[], Any]) -> Any:
        label = str(func.overloadpacket)
        if name == "_local_scalar_dense":
            self.refuse("a tensor's value in Python, as by .item() or an `if`")
        if name not in POINTWISE | LAYERS and name not in _MOVES:
            self.refuse(label)
        if any(self.varies(operands.get(key)) for key in _PLACES) or operands.get("accumulate"):
            self.refuse(f"{label} at places that depend on the input, or with accumulation")
        before = {id(tensor): self.read(tensor) for tensor in _tensors(operands)}
        first, *others = _tensors(result := run())
        dtypes = [t.dtype for t in _tensors(operands) if t.is_floating_point()]
        is_comparison = name in ("gt", "ge", "lt", "le") and dtypes
        dtype = max(dtypes, key=lambda d: torch.finfo(d).eps) if is_comparison else first.dtype
        if dtype not in _FLOATS:
            self.refuse(f"{label} with a result in {dtype}")

        def ids_of(tensor: Tensor) -> Tensor:
            return self._cast(*before[id(tensor)], tensor.dtype, dtype)

        if name in _MOVES:
            ids = _moved(func, name, operands, ids_of)
        else:
            known: dict[int, Any] = {}
            for tensor in _tensors(operands):
                values = before[id(tensor)][1]
                ids = ids_of(tensor).expand(first.shape if name in POINTWISE else tensor.shape)
                known[id(tensor)] = (
                    self.entries(ids, values) if ids.any() else self._constant(values)
                )
            given = tree_map_only(Tensor, lambda tensor: known[id(tensor)], operands)
            keywords = {a.name for a in func._schema.arguments if a.kwarg_only}
            ids = self._step(
                (POINTWISE | LAYERS)[name],
                Precision.of(dtype, first.device, is_convolution="convolution" in name),
                first.shape,
                [value for key, value in given.items() if key not in keywords],
                {key: value for key, value in given.items() if key in keywords},
            )
        self._write(first, ids)
        for other in others:
            self._unbounded.append(f"the second result of {label}")
            self._write(other, ids.new_tensor(-len(self._unbounded)))
        return result


def _moved(func: Any, name: str, operands: dict, ids_of: Callable[[Tensor], Tensor]) -> Tensor:
    if name in ("_to_copy", "clone"):
        return ids_of(operands["self"])

    def given(key: str, value: Any) -> Any:
        if key in _FILLS and not isinstance(value, Tensor):
            return 0
        return tree_map_only(Tensor, Tensor.cpu if key in _PLACES else ids_of, value)

    functional = getattr(torch.ops.aten, name)
    return functional(*(given(key, value) for key, value in operands.items()))


class _Guard(TorchFunctionMode):
    """Refuses the ways out of PyTorch that no ATen operation shows."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict | None = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        given = [*args, *(kwargs or {}).values()]
        lists = [each for each in given if isinstance(each, list | tuple)]
        if name in _ESCAPES and self._recorder.is_shared(given):
            self._recorder.refuse(f"a tensor's value in Python, by Tensor.{name}")
        if name in _CONSTRUCTORS and self._recorder.varies(lists):
            self._recorder.refuse(f"a tensor's value in Python, by {name}() of a list")
        return func(*args, **kwargs or {})


def traced(function: Callable[[Tensor], Sequence[Any]], like: Tensor) -> Graph:
    """For inputs of the shape, dtype and device of `like`. It raises `NoBounds`."""
    given = torch.full(like.shape, math.nan, dtype=like.dtype, device=like.device)
    recorder = _Recorder(given)
    try:
        with torch.compiler.set_stance("force_eager"), _Guard(recorder), recorder:
            results = function(given)
    except Exception as error:  # whatever the model makes of a refusal, or of this input
        recorder.refuse(f"something that fails while it is traced ({error!r:.200})")
    if recorder.refusal:
        recorder.refuse(recorder.refusal)
    outputs = [recorder.entries(*recorder.read(torch.as_tensor(each))) for each in results]
    return Graph(recorder.steps, outputs, given.numel())
