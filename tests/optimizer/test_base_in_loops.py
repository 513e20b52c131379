"""Each feature of a training loop gives the weights that the plain loop gives."""

import lightning
import pytest
import torch
import transformers
from loops import DATA, assert_same, constrained_loss, network, optimizer_of, trained, weights
from torch.utils.data import DataLoader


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
