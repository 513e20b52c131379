"""Each feature of a training loop gives the weights that the plain loop gives."""

import contextlib
import os
import sys

import lightning
import pytest
import torch
import torch.distributed as dist
import transformers
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

import torchrepair as tr

DATA = torch.randn(12, 8, 3, generator=torch.Generator().manual_seed(0))  # 12 batches


def network():
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2))


def optimizer_of(model):
    base = torch.optim.Adam(model.parameters(), 0.05)
    return tr.ProxPenaltyOptimizer(model.parameters(), base=base)


def constrained_loss(model, optimizer, batch):
    """The task wants outputs of 1, and t* wants their sum under 0.3."""
    theta = model(batch).float()
    optimizer.constrain((theta.sum(1) - 0.3).relu().mean())
    return (theta - 1).square().mean()


def weights(model):
    assert model(DATA).sum(-1).mean() < 1  # Adam alone is near 2 by now
    return torch.nn.utils.parameters_to_vector(model.parameters()).detach()


def trained(wrap=lambda model: model, data=DATA, parts=1, clip=None, scaler=None, autocast=False):
    model = network()
    optimizer, call = optimizer_of(model), wrap(model)
    scaler = scaler or torch.amp.GradScaler("cpu", enabled=False)
    for batch in data:
        optimizer.zero_grad()
        for part in batch.chunk(parts):
            with torch.autocast("cpu", enabled=autocast):
                loss = constrained_loss(call, optimizer, part) / parts
            scaler.scale(loss).backward()
        if clip:
            scaler.unscale_(optimizer)
            torch.nn.utils.clip_grad_norm_(model.parameters(), clip)
        scaler.step(optimizer)
        scaler.update()
    return weights(model)


def assert_same(found, expected, atol=1e-4):
    torch.testing.assert_close(found, expected, atol=atol, rtol=0)


def test_accumulation():
    assert_same(trained(parts=4), trained())


@pytest.mark.parametrize("clip", [None, 0.1])
def test_a_grad_scaler_with_and_without_clipping(clip):
    assert_same(trained(scaler=torch.amp.GradScaler("cpu"), clip=clip), trained(clip=clip))


def test_a_step_that_the_scaler_skips_does_no_harm():
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**127, backoff_factor=2.0**-120)
    model, twin = network(), network()
    optimizer, plain = optimizer_of(model), optimizer_of(twin)
    for _ in range(2):
        optimizer.zero_grad()
        scaler.scale(8 * constrained_loss(model, optimizer, DATA[0] + 2)).backward()
        scaler.step(optimizer)
        scaler.update()
    constrained_loss(twin, plain, DATA[0] + 2).backward()
    plain.step()
    assert scaler.get_scale() == 128
    assert_same(*([*each.parameters()] for each in (model, twin)))


def test_autocast():
    assert_same(trained(autocast=True), trained(), atol=0.1)


def test_a_compiled_model_that_was_trained_before():
    """The last batch is smaller, and a graph with dynamic shapes is compiled in one piece."""
    with torch._functorch.config.patch(donated_buffer=True):
        data = [*DATA, DATA[0, :5]]

        def compiled(model):
            return torch.compile(model, backend="aot_eager")

        compiled(network())(DATA[0]).sum().backward()
        assert_same(trained(compiled, data), trained(data=data))


class Module(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.model = network()

    def training_step(self, batch):
        loss = constrained_loss(self.model, self.optimizers(), batch)
        if self.automatic_optimization:
            return loss
        self.manual_backward(loss)
        self.optimizers().step()
        self.optimizers().zero_grad()

    def configure_optimizers(self):
        return optimizer_of(self)


@pytest.mark.parametrize(
    ("parts", "clip", "automatic"), [(1, None, True), (2, 0.1, True), (1, None, False)]
)
def test_lightning_with_a_checkpoint(tmp_path, parts, clip, automatic):
    for epochs, saved in ((1, None), (2, tmp_path / "saved")):
        module = Module()
        module.automatic_optimization = automatic
        trainer = lightning.Trainer(
            accelerator="cpu",
            max_epochs=epochs,
            accumulate_grad_batches=parts,
            gradient_clip_val=clip,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(module, DataLoader(DATA.flatten(0, 1), 8 // parts), ckpt_path=saved)
        trainer.save_checkpoint(tmp_path / "saved")
    assert_same(weights(module.model), trained(data=[*DATA, *DATA], clip=clip))


class Trainer(transformers.Trainer):
    def compute_loss(self, model, inputs, **_):
        return constrained_loss(model, self.optimizer.optimizer, inputs["batch"])

    def get_train_dataloader(self):
        return DataLoader([{"batch": row} for row in DATA.flatten(0, 1)], 4)


def test_hugging_faces_trainer_with_a_checkpoint(tmp_path):
    arguments = transformers.TrainingArguments(
        tmp_path,
        num_train_epochs=1,
        gradient_accumulation_steps=2,
        max_grad_norm=0.1,
        lr_scheduler_type="constant",
        save_steps=7,
        use_cpu=True,
        disable_tqdm=True,
    )
    for saved in (None, str(tmp_path / "checkpoint-7")):
        model = network()
        trainer = Trainer(
            model, arguments, train_dataset=[0], optimizers=(optimizer_of(model), None)
        )
        trainer.train(resume_from_checkpoint=saved)
        assert_same(weights(model), trained(clip=0.1))


def worker(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    dist.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=2)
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
    torch.save(ends, folder / f"{rank}.pt")
    if hasattr(torch.cpu.Stream, "record_event"):  # or else this torch cannot shard on the CPU
        with pytest.raises(TypeError, match="fully_shard"):
            optimizer_of(fully_shard(network(), mesh=init_device_mesh("cpu", (2,))))
    dist.barrier()
    dist.destroy_process_group()


def test_two_ranks_equal_one_process(tmp_path):
    torch.multiprocessing.spawn(worker, args=(tmp_path,), nprocs=2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert_same(first, second, atol=0)
    assert_same(first, [trained()] * 2)
