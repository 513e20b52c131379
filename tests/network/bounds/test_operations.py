"""No output of any supported operation lies outside its bounds, and the bounds are not idle."""

import contextlib
import copy

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torchrepair.network.bounds.forms import Form
from torchrepair.network.bounds.layers import LAYERS
from torchrepair.network.bounds.pointwise import POINTWISE, NoBounds
from torchrepair.network.bounds.trace import traced

aten = torch.ops.aten


def ramp(x, *shape):
    return (3 * torch.arange(np.prod(shape), dtype=torch.float64)).sin().view(shape).to(x.dtype)


def image(x):
    return x.view(-1, 2, 3, 4)


def in_place(x):
    y = x.clone()
    view = y[:, ::2]
    view.relu_().mul_(y[:, 1::2])
    y.T[3:6].zero_()
    y[:, -1] = 2
    torch.add(x[:, :2], 1, out=y[:, 6:8])
    z = x.new_zeros(len(x), 30)
    z[:, 3:27] += y
    z[:, [0, 1]] = view[:, 4:6]
    return z, view


def moves(x):
    y = image(x)
    parts = [y.flip(2).roll(1, 3), y.tril(), y.repeat(1, 1, 2, 1), y.permute(0, 3, 1, 2)]
    parts += [F.pad(y, (1, 2), value=3.0), F.pad(y, (1, 1, 1, 1), "reflect"), x.unfold(1, 3, 2)]
    parts += [F.pad(y, (1, 1, 1, 0), "replicate"), x[:, [5, 5, 0]], torch.diag_embed(x[:, :2])]
    parts += [x.masked_fill(ramp(x, 24) > 0, -2.0), torch.stack(x.chunk(3, 1), 2), F.unfold(y, 2)]
    return torch.cat([part.flatten(1) for part in parts], 1)


def batch_norm(x):
    statistics = ramp(x, 2), ramp(x, 2) + 1.5
    return F.batch_norm(image(x), *statistics, ramp(x, 2) - 2, ramp(x, 2))


def no_training(x):
    arguments = x, None, None, ramp(x, 24), ramp(x, 24) + 2, 0.1, 1e-5
    return aten._native_batch_norm_legit_no_training(*arguments)[0]


def rows(function):
    return lambda x: torch.stack([function(row) for row in x])


OPERATIONS = {
    "sums": lambda x: (x + x.flip(1), x - 0.1, 1 - x, -x, torch.add(x, x.flip(1), alpha=-0.3)),
    "products": lambda x: (x * x, x * x.flip(1), 0.3 * x, x / 3, x * ramp(x, 24), x[:, :1] * x),
    "quotients": lambda x: (x / (1 + x.abs()), 2 / (x.square() + 0.5)),
    "powers": lambda x: (x**3, x**2, x.abs() ** 1.3, x.abs().sqrt(), (x * x + 1).rsqrt()),
    "kinks": lambda x: (x.relu(), F.leaky_relu(x), F.leaky_relu(x, -2), F.prelu(x, ramp(x, 24))),
    "clamps": lambda x: (x.clamp(-0.1, 0.7), x.clamp_min(0.1), x.clamp_max(0.3), F.relu6(x)),
    "tensor clamps": lambda x: (x.clamp(x.flip(1), ramp(x, 24)), x.clamp(max=ramp(x, 24))),
    "extremes": lambda x: (x.maximum(x.flip(1)), x.minimum(ramp(x, 24))),
    "s-curves": lambda x: (x.tanh(), x.sigmoid(), x.atan(), x.erf(), F.hardsigmoid(x)),
    "exponentials": lambda x: (x.clamp(max=9).exp(), x.clamp(max=9).expm1()),
    "logarithms": lambda x: ((x.abs() + 0.1).log(), x.abs().log1p(), F.logsigmoid(x)),
    "waves": lambda x: (x.sin(), x.cos()),
    "softplus": lambda x: (F.softplus(x), F.softplus(x, 3.3, 2), F.softplus(x, -1)),
    "elu": lambda x: (F.elu(x), F.elu(x, 3.0), F.selu(x), F.celu(x, 0.3)),
    "gelu": lambda x: (F.gelu(x), F.gelu(x, approximate="tanh")),
    "swishes": lambda x: (F.silu(x), F.mish(x), F.hardswish(x), F.glu(x)),
    "where": lambda x: (x.where(x > 0.1, x * x), (x <= x.flip(1)) * x, (x >= 0) * x, (x < 1) * x),
    "linear": lambda x: (F.linear(x, ramp(x, 5, 24), ramp(x, 5)), image(x) @ ramp(x, 4, 2)),
    "bmm": lambda x: (image(x) @ image(x).mT, ramp(x, 5, 3) @ image(x), x @ ramp(x, 24)),
    "addmm": rows(lambda r: torch.addmm(r[:2], ramp(r, 3, 4), ramp(r, 4, 2), beta=2, alpha=-3)),
    "baddbmm": rows(lambda r: torch.baddbmm(r[:3], image(r)[0], image(r)[0].mT)),
    "vectors": rows(lambda r: torch.addmv(r[:2], ramp(r, 2, 24), r) + r.dot(r.flip(0))),
    "conv1d": lambda x: F.conv1d(x.view(-1, 2, 12), ramp(x, 4, 1, 3), ramp(x, 4), 2, 1, 2, 2),
    "conv2d": lambda x: F.conv2d(image(x), ramp(x, 3, 2, 3, 3), padding="same"),
    "transposed": lambda x: F.conv_transpose2d(image(x), ramp(x, 2, 3, 2, 2), ramp(x, 3), 2),
    "average": lambda x: (F.avg_pool2d(image(x), 2, 1, 1), F.avg_pool1d(x[:, None], 5, 2)),
    "adaptive": lambda x: (F.adaptive_avg_pool2d(image(x), 2), F.adaptive_max_pool2d(image(x), 2)),
    "max pool": lambda x: (
        F.max_pool2d(image(x), 2, ceil_mode=True),
        F.max_pool1d(x[:, None], 3, 2, 1, 2),
        F.max_pool3d(image(x)[:, None], 2, 1, 1),
    ),
    "3d pool": lambda x: F.avg_pool3d(image(x)[:, None].float(), 2),
    "reductions": lambda x: (x.sum(1), image(x).mean((1, 3)), image(x).cumsum(2)),
    "largest": lambda x: (image(x).amax((1, 2)), x.max(1)[0], x.amin(-1), image(x).min(2)[0]),
    "norms": lambda x: (x.norm(dim=1), x.norm(1, dim=1), image(x).norm(torch.inf, dim=2)),
    "softmax": lambda x: (image(x).softmax(2), image(x).log_softmax(-1)),
    "batch norm": lambda x: (batch_norm(x), no_training(x)),
    "layer norm": lambda x: F.layer_norm(image(x), (3, 4), ramp(x, 3, 4), ramp(x, 3, 4)),
    "group norm": lambda x: (F.group_norm(image(x), 1, ramp(x, 2)), F.instance_norm(image(x))),
    "casts": lambda x: (x.float().double(), x.bfloat16().to(x.dtype), F.dropout(x, 0.5, False)),
    "in place": in_place,
    "moves": moves,
}


def listed(function):
    def outputs(x):
        found = function(x)
        return list(found) if isinstance(found, tuple) else [found]

    return outputs


def boxes(dtype, inputs, seed):
    """Of all sizes, points included, and at all distances from 0."""
    torch.manual_seed(seed)
    scale = torch.tensor([1e-3, 1, 1, 3, 30]).repeat(6)[:, None]
    width = torch.tensor([0, 1e-6, 1e-3, 0.03, 0.3, 2]).repeat_interleave(5)[:, None]
    low = (scale * torch.randn(30, inputs)).to(dtype)
    return low.double(), (low + scale * width * torch.rand(30, inputs)).to(dtype).double()


def assert_enclosed(function, dtype, inputs=24, seed=0):
    """Each output lies within the part of its form that belongs to its own input."""
    low, high = boxes(dtype, inputs, seed)
    function = listed(function)
    with torch.no_grad():
        bounds = traced(function, low[:1].to(dtype)).bounds(low, high)
        shares = torch.rand(60, *low.shape, dtype=torch.float64)
        shares[:20] = shares[:20].round()
        points = low.lerp(high, shares).to(dtype)
        outputs = function(points.flatten(0, 1))
    box = Form.between(low, high)
    noise = ((points.double() - box.centre) / box.radius).nan_to_num()
    count = bounds.input_symbols
    symbols = torch.einsum("pci,sci->psc", noise, bounds.causes[:count])
    for form, output in zip(bounds.outputs, outputs, strict=True):
        form = form.reshaped(form.shape.numel())
        output = output.double().reshape(60, *form.centre.shape)
        assert not ((output < form.low) | (output > form.high)).any()
        line = form.centre + torch.einsum("psc,sco->pco", symbols, form.generators[:count])
        rest = form.radius + form.generators[count:].abs().sum(0)
        assert not ((output - line).abs() > rest + 4e-16 * form.terms).any()
        assert not (form.low.isfinite() & ~output.isfinite()).any()
        if dtype.itemsize >= 4:  # the boxes of width 1e-3 near 1 have narrow bounds
            assert ((form.high - form.low)[11:13] < 0.05 * (1 + form.size[11:13])).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16], ids=str)
@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_stays_within_its_bounds(name, dtype):
    assert_enclosed(OPERATIONS[name], dtype)


def test_every_rule_is_tried():
    seen = set()

    class Names(torch.utils._python_dispatch.TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            seen.add(func.overloadpacket.__name__)
            return func(*args, **kwargs or {})

    with Names():
        for function in OPERATIONS.values():
            function(torch.ones(1, 24))
    other_names = {"cudnn_batch_norm", "_convolution"}  # of the same rules, on a GPU and in scripts
    assert set(POINTWISE | LAYERS) - seen == other_names


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.first = nn.Sequential(nn.Linear(3, 16), nn.BatchNorm1d(16), nn.ReLU(inplace=True))
        self.block = nn.Sequential(nn.LayerNorm(16), nn.Linear(16, 16), nn.GELU(), nn.Dropout())
        self.cell = nn.GRUCell(16, 4)

    def forward(self, x):
        hidden = self.first(x)
        hidden += self.block(hidden)
        return self.cell(hidden).softmax(1), hidden.mean(1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_a_network_stays_within_its_bounds(seed, dtype):
    torch.manual_seed(seed)
    assert_enclosed(Residual().to(dtype).eval(), dtype, 3, seed)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("wrap", [torch.inference_mode(), torch.jit.script, copy.copy])
def test_a_wrapped_network_is_followed(wrap):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Unflatten(1, (1, 3)), nn.Conv1d(1, 4, 2), nn.Tanh(), nn.Linear(2, 2))
    assert_enclosed(wrap(model), torch.float32, 3)


def test_autocast_and_short_products_widen_the_bounds():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, 2))
    point = torch.rand(50, 3)

    def width():
        with torch.no_grad():
            form = traced(listed(model), point[:1]).bounds(*[point.double()] * 2).outputs[0]
            assert ((form.low[:, 0] <= model(point)) & (model(point) <= form.high[:, 0])).all()
        return (form.high - form.low).max()

    plain = width()
    with torch.autocast("cpu", cache_enabled=False):
        assert 100 * plain < width() < 0.5
    torch.set_float32_matmul_precision("high")
    try:
        assert 100 * plain < width() < 0.1
    finally:
        torch.set_float32_matmul_precision("highest")


def swallowed(x):
    with contextlib.suppress(Exception):
        return x * x.sum().item()
    return x


STATE = torch.zeros(1, 24)


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (lambda x: x.sort()[0], "aten.sort"),
        (lambda x: x.floor(), "aten.floor"),
        (lambda x: x if x.sum() > 0 else -x, "Python"),
        (lambda x: x * float(x[0, 0]), "Python"),
        (lambda x: torch.from_numpy(x.detach().numpy() > 0) * x, "numpy"),
        (lambda x: torch.tensor(np.asarray(x)), "Python"),
        (lambda x: torch.tensor(x.tolist()), "tolist"),
        (lambda x: torch.tensor([x[0, 0], x[0, 1]]), "list"),
        (lambda x: torch.full((1,), x[0, 0]), "Python"),
        (lambda x: torch.from_dlpack(torch.to_dlpack(x)) + 1, "outside PyTorch"),
        (lambda x: x[x > 0], "places that depend on the input"),
        (lambda x: x.long() * 1.0, "int64"),
        (lambda x: x.view(torch.int32) * 1.0, "bits"),
        (lambda x: x.max(1)[1] * 1.0, "second result of aten.max"),
        (lambda x: x + torch.randn(24), "aten.randn"),
        (lambda x: STATE.add_(x), "from one call to the next"),
        (lambda x: torch.fft.fft(x).real, "fft"),
        (swallowed, "Python"),
    ],
)
def test_what_has_no_bounds_is_named(function, named):
    with pytest.raises(NoBounds, match=named):
        traced(listed(function), torch.zeros(1, 24))


@pytest.mark.parametrize(
    "function",
    [torch.log, torch.sqrt, torch.reciprocal, lambda x: (100 * x).exp(), lambda x: x**-2],
)
def test_a_pole_or_an_overflow_leaves_no_bounds_even_behind_a_tanh(function):
    graph = traced(lambda x: [function(x).tanh().clamp(0, 1)], torch.zeros(1, 1))
    ends = torch.tensor([[[-0.5]], [[1.0]]], dtype=torch.float64)
    assert graph.bounds(*ends).outputs[0].low.isnan().all()
