"""Gradient accumulation, loss scaling and Lightning."""

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import LearningRateMonitor
from lightning.pytorch.loggers import CSVLogger
from support import closure_of, tensor
from torch.utils.data import DataLoader

import torchrepair as tr


def violation(theta):
    return (3 - theta[0] - 2 * theta[1]).relu() + (1 - theta[0]).relu()


def repaired(backward):
    theta = torch.zeros(2, requires_grad=True)
    optimizer = tr.ProxPenaltyOptimizer([theta], tr.L2())

    def closure():
        backward(t := violation(theta), optimizer)
        return t

    while not optimizer.converged:
        optimizer.step(closure)
    assert optimizer.status == "solved"
    return theta.tolist()


@pytest.mark.parametrize("scale", [2.0**16, 8.0])
@pytest.mark.parametrize("unscale", [False, True])
def test_a_scaled_backward_gives_the_same_repair(scale, unscale):
    scaler = torch.amp.GradScaler("cpu", init_scale=scale, growth_interval=5)

    def backward(t, optimizer):
        scaler.scale(t).backward()
        if unscale:
            scaler.unscale_(optimizer)
            scaler.update()

    assert repaired(backward) == repaired(lambda t, _: t.backward()) == pytest.approx([1, 1], 0.02)


def test_the_scalers_own_step_is_refused():
    theta, scaler = torch.zeros(2, requires_grad=True), torch.amp.GradScaler("cpu")
    scaler.scale(violation(theta)).backward()
    with pytest.raises(TypeError, match="GradScaler"):
        scaler.step(tr.ProxPenaltyOptimizer([theta]))


def test_accumulation_inside_the_closure():
    theta = tensor([1.0, 1.0])
    optimizer = tr.ProxPenaltyOptimizer([theta])

    def closure():
        for k in range(2):
            (theta[k].relu() * 0.5).backward()
        return theta.relu().mean()

    while not optimizer.converged:
        optimizer.step(closure)
    assert optimizer.status == "solved" and theta.tolist() == pytest.approx([0, 0], abs=2e-3)


def test_accumulation_outside_the_closure_is_refused_and_changes_nothing():
    theta = tensor([1.0, 1.0])
    optimizer = tr.ProxPenaltyOptimizer([theta])
    theta[0].relu().backward()
    with pytest.raises(RuntimeError, match="accumulated outside"):
        optimizer.step(lambda: (t := theta[1].relu(), t.backward())[0])
    assert (theta.tolist(), theta.grad.tolist()) == ([1, 1], [1, 0])


def test_other_gradients_are_not_taken_for_accumulation():
    theta = tensor([0.0, 0.0])

    def closure():
        (t := violation(theta)).backward()
        return t

    theta[1].backward()  # left over from training
    optimizer = tr.ProxPenaltyOptimizer([theta])
    optimizer.step(closure)
    closure()  # to log the loss
    optimizer.step(closure)
    theta[1].backward()  # used by another optimizer
    torch.optim.SGD([theta], lr=1e-3).step()
    optimizer.step(closure)
    theta[1].backward()  # cleared by the closure
    optimizer.step(closure_of(optimizer, lambda: violation(theta)))
    assert violation(theta) < 4


class Module(lightning.LightningModule):
    """Batch k asks for p[k] ≤ 0, and batch 2 is skipped."""

    def __init__(self):
        super().__init__()
        self.p = torch.nn.Parameter(torch.ones(2))

    def training_step(self, k):
        return self.p[k].relu().sum() if k < 2 else None

    def on_train_batch_end(self, *_):
        self.trainer.should_stop = self.optimizers().converged

    def configure_optimizers(self):
        return tr.ProxPenaltyOptimizer(self.parameters(), patience=10)


def fit(folder, batches, checkpoint=None, **options):
    defaults = {"max_epochs": 300, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = lightning.Trainer(
        accelerator="cpu",
        logger=CSVLogger(folder),
        callbacks=[LearningRateMonitor()],
        log_every_n_steps=1,
        enable_checkpointing=False,
        **defaults | options,
    )
    trainer.fit(Module(), DataLoader(batches), ckpt_path=checkpoint)
    return trainer


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_lightning_with_a_monitor_skipped_batches_and_a_checkpoint(tmp_path, precision):
    fit(tmp_path, [2, 0, 1], max_epochs=2, precision=precision).save_checkpoint(tmp_path / "saved")
    trainer = fit(tmp_path, [2, 0, 1], tmp_path / "saved", precision=precision)
    p, optimizer = trainer.lightning_module.p, trainer.optimizers[0]
    assert optimizer.status == "solved" and p.max() <= 0
    assert optimizer.cost == pytest.approx(2, rel=0.1)


def test_lightnings_accumulation_is_refused(tmp_path):
    with pytest.raises(RuntimeError, match="accumulate_grad_batches=1"):
        fit(tmp_path, [0, 1], accumulate_grad_batches=2)
