"""Sharded weights and chosen groups, on two gloo processes on loopback."""

import copy
import io
import os
import sys

import numpy as np
import pytest
import torch
import torch.distributed as dist
from support import closure_of, run, tensor
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard

import torchrepair as tr
from torchrepair.optimizer.ranks import Ranks


def zeros(inputs=2, outputs=1):
    model = torch.nn.Linear(inputs, outputs, bias=False, dtype=torch.float64)
    torch.nn.init.zeros_(model.weight)
    return model


def whole(model):
    return [p.full_tensor() if hasattr(p, "full_tensor") else p for p in model.parameters()]


def closed_forms(rank, mesh):
    """Each row must meet w₀ - 3 w₁ ≤ -3. With one row, a rank's shard is empty."""
    point = torch.tensor([1.0, -3.0], dtype=torch.float64)
    for kind, rows, least in [
        (tr.L1, 1, 1),
        (tr.L2, 3, 2.7**0.5),
        (tr.SquaredL2, 3, 2.7),
        (tr.Linf, 1, 0.75),
        (tr.L0, 3, 3),
    ]:
        model = fully_shard(zeros(2, rows), mesh=mesh)
        optimizer = tr.ProxPenaltyOptimizer(model.parameters(), kind())
        run(optimizer, lambda model=model: (model(point) + 3).relu().sum())
        assert optimizer.status == "solved" and (whole(model)[0] @ point).max() <= -3 + 1e-9
        assert optimizer.cost == pytest.approx(least, rel=1e-2)


def as_one_process(rank, mesh):
    """Uneven shards, weights and bounds by entry, an unsharded tensor, minibatches, a reload."""
    replicated = init_device_mesh("cpu", (2, 1), mesh_dim_names=("replicate", "shard"))
    weight = np.linspace(0, 2, 15)
    for kind, on in [(tr.L1, mesh), (tr.L2, mesh), (tr.Linf, mesh), (tr.SquaredL2, replicated)]:
        ends = []
        for sharded in (True, False):
            torch.manual_seed(0)
            model = torch.nn.Linear(4, 3, dtype=torch.float64)
            if sharded:
                fully_shard(model, mesh=on, ignored_params={model.bias})
            metric = kind(weight, upper=0.6 + weight)
            optimizer = tr.ProxPenaltyOptimizer(model.parameters(), metric, distributed=sharded)
            for step, batch in enumerate(torch.rand(5, 2, 3, 4, dtype=torch.float64)):
                if step == 3:
                    torch.save(optimizer.state_dict(), file := io.BytesIO())
                    optimizer = tr.ProxPenaltyOptimizer(model.parameters(), distributed=sharded)
                    optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
                x = batch[rank] if sharded else batch
                optimizer.step(closure_of(optimizer, lambda m=model, x=x: (1 - m(x)).relu().mean()))
            ends.append((whole(model), optimizer.cost))
        torch.testing.assert_close(*ends)


def groups(rank, mesh):
    own = [dist.new_group([k]) for k in range(2)][rank]
    theta = tensor(0.0)
    optimizer = tr.ProxPenaltyOptimizer([theta], group=own)
    run(optimizer, lambda: (1 + rank - theta).relu())
    assert theta.item() == pytest.approx(1 + rank, rel=1e-3)
    assert copy.deepcopy(optimizer).status == "solved"

    params = list(fully_shard(zeros(), mesh=mesh).parameters())
    for options, message in [
        ({"group": own}, "step together"),
        ({"distributed": False}, "step together"),
        ({"group": own, "distributed": False}, "Leave one"),
        ({"metric": lambda v: v.sum()}, "metric is a function"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            tr.ProxPenaltyOptimizer(params, **options)


def one_rank_differs(rank, mesh):
    theta = tensor([0.0, 0.0])
    optimizer = tr.ProxPenaltyOptimizer([theta])
    closure = closure_of(optimizer, lambda: (1 - theta[0]).relu())
    while not optimizer.converged:
        optimizer.step(closure if rank else lambda: None)
    assert theta.tolist() == pytest.approx([1, 0], rel=1e-3)
    if rank:
        theta[1].backward()
    with pytest.raises(RuntimeError, match="accumulated"):
        optimizer.step(lambda: (t := (2 - theta[0]).relu(), t.backward())[0])


def the_older_fsdp(rank, mesh):
    for original in (False, True):
        model = FullyShardedDataParallel(
            zeros(), device_id=torch.device("cpu"), use_orig_params=original
        )
        with pytest.raises(TypeError, match=r"FullyShardedDataParallel.*fully_shard"):
            tr.ProxPenaltyOptimizer(model.parameters())


def worker(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=2)
    mesh = init_device_mesh("cpu", (2,))
    for check in (closed_forms, as_one_process, groups, one_rank_differs, the_older_fsdp):
        check(rank, mesh)
    dist.destroy_process_group()


@pytest.mark.skipif(
    not hasattr(torch.cpu.Stream, "record_event"), reason="this torch cannot shard on the CPU"
)
def test_on_two_ranks(tmp_path):
    torch.multiprocessing.spawn(worker, args=(tmp_path,), nprocs=2)


def test_cpu_tensors_travel_on_the_device_that_the_group_carries(monkeypatch, device):
    seen = []
    monkeypatch.setattr(dist, "get_backend_config", lambda group: f"{device}:nccl")
    monkeypatch.setattr(dist, "all_reduce", lambda t, *_: seen.append(t.mul_(2).device.type))
    total = Ranks((None,)).reduce(torch.ones(2))
    assert seen == [device] and total.device.type == "cpu" and total.tolist() == [2, 2]
