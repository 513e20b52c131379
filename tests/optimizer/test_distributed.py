"""Two gloo processes on loopback, each with half the batch, against one process with all of it."""

import contextlib
import os
import sys

import pytest
import torch
import torch.distributed as dist
from loops import DATA, assert_same, constrained_loss, network, optimizer_of, trained, weights
from support import budget, closure_of, interval
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

import torchrepair as tr


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        problem, parameters, x = budget()
        self.linear = torch.nn.Linear(3, 2, dtype=torch.float64)
        self.layer = tr.RepairLayer(problem, parameters, [x], repair=parameters[:1])
        self.loss = tr.SolvabilityLoss(problem, parameters)

    def forward(self, features):
        low = self.linear(features) + 1
        out = self.layer(low, 1.0)
        return out.cost.mean() + self.loss(low, 1.0) + 1e-2 * out[0].square().mean()


def train(rows, wrap):
    features = torch.randn(8, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(1))[
        rows
    ]
    model = wrap(Model())
    optimizer, rates = tr.ProxPenaltyOptimizer(model.parameters(), tr.L2()), []
    for _ in range(12):
        optimizer.step(closure_of(optimizer, lambda: model(features)))
        rates.append(optimizer.param_groups[0]["lr"])
    # A bare tensor, whose gradient no DDP averages. One rank's half is solvable from the start.
    demands, high = (
        torch.arange(8.0, dtype=torch.float64)[rows],
        torch.tensor(4.0, dtype=torch.float64, requires_grad=True),
    )
    bare, loss = tr.ProxPenaltyOptimizer([high]), tr.SolvabilityLoss(*interval())
    for _ in range(12):
        bare.step(closure_of(bare, lambda: loss(demands, high)))
    return [p.detach() for p in (*model.parameters(), high)] + [torch.tensor(rates)]


def train_under_a_base(rank, folder):
    ends = []
    for options in ({}, {"find_unused_parameters": True, "gradient_as_bucket_view": True}):
        model = network()
        optimizer, wrapped = optimizer_of(model), DistributedDataParallel(model, **options)
        for batch in DATA:
            optimizer.zero_grad()
            for k, part in enumerate(batch.chunk(2)[rank].chunk(2)):
                with contextlib.nullcontext() if k else wrapped.no_sync():
                    (constrained_loss(wrapped, optimizer, part) / 2).backward()
            optimizer.step()
        ends.append(weights(model))
    torch.save(ends, folder / f"base{rank}.pt")
    if hasattr(torch.cpu.Stream, "record_event"):  # or else this torch cannot shard on the CPU
        with pytest.raises(TypeError, match="fully_shard"):
            optimizer_of(fully_shard(network(), mesh=init_device_mesh("cpu", (2,))))


def worker(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    dist.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=2)
    if rank == 0:  # alone: it would hang if it communicated
        assert tr.repair(*interval(), values=[2, 1], method="penalty").ok
    torch.save(
        train(slice(4 * rank, 4 * rank + 4), DistributedDataParallel),
        folder / f"{rank}.pt",
    )
    train_under_a_base(rank, folder)
    dist.barrier()  # torch 2.6 can hang if a group ends while its thread still holds a tensor
    dist.destroy_process_group()


def test_two_ranks_equal_one_process(tmp_path):
    torch.multiprocessing.spawn(worker, args=(tmp_path,), nprocs=2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    torch.testing.assert_close(first, train(slice(None), lambda model: model), atol=1e-5, rtol=1e-5)
    assert first[2] > 4.5
    first, second = (torch.load(tmp_path / f"base{rank}.pt") for rank in range(2))
    assert_same(first, second, atol=0)
    assert_same(first, [trained()] * 2)
