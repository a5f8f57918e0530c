"""A short run of each framework on two ranks, which saves in mid-run or resumes from what the release saved.

The checkpoint is written inside an epoch, and either inside a round or while a message is under way.
"""

import warnings
from pathlib import Path

import torch
from frameworks import copied
from pinned2 import normal
from torch import nn
from torch.utils.data import DataLoader

import torchdecopt as tdo

SAVED_AT, STEPS, BATCH = 7, 15, 8  # an epoch has five batches


class Regression(nn.Module):
    """In float64. Its noise makes the result depend on each rank's saved random generator."""

    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(4, 17, bias=False), nn.BatchNorm1d(17), nn.Tanh(), nn.Linear(17, 1)).double()
        for k, p in enumerate(self.parameters()):
            p.data.copy_(normal(*p.shape, seed=k) / 2)

    def forward(self, x, labels):
        return {"loss": nn.functional.mse_loss(self.net(x + torch.rand_like(x) / 10), labels)}


def samples(rank):
    """40 on rank 0, and 24 on rank 1."""
    x = normal(40 - 16 * rank, 4, seed=rank) + rank
    return [{"x": row, "labels": row[:1] - row[1:2]} for row in x]


def with_lightning(rank, folder, save):
    import lightning

    from torchdecopt.integrations.lightning import DecentralizedStrategy

    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.regression = Regression()

        def training_step(self, batch):
            taken.append(self.global_step)
            return self.regression(**batch)["loss"]

        def configure_optimizers(self):
            optimizer = torch.optim.AdamW(self.parameters(), 0.03)
            return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.7)]

    class Saver(lightning.Callback):  # a ModelCheckpoint would store its absolute path
        def on_train_batch_end(self, trainer, *_):
            if save and trainer.global_step == SAVED_AT:
                trainer.save_checkpoint(path)

    model, path, taken = Model(), folder / "saved.ckpt", []
    trainer = lightning.Trainer(
        strategy=DecentralizedStrategy(local_steps=3),
        accelerator="cpu",
        devices=2,
        precision="64-true",
        max_steps=STEPS,
        callbacks=[Saver()],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(model, DataLoader(samples(rank), BATCH), ckpt_path=None if save else path)
    return model, trainer.optimizers[0], len(taken)


def with_trainer(rank, folder, save):
    from transformers import TrainingArguments

    from torchdecopt.integrations.transformers import DecentralizedTrainer

    args = TrainingArguments(
        str(folder),
        use_cpu=True,
        learning_rate=0.03,
        per_device_train_batch_size=BATCH,
        max_steps=STEPS,
        save_steps=SAVED_AT,
        logging_strategy="no",
        report_to=[],
        disable_tqdm=True,
    )
    model, taken = Regression(), []
    model.register_forward_hook(lambda *_: taken.append(None))
    trainer = DecentralizedTrainer(model, args, train_dataset=samples(rank), local_steps=3, method=tdo.SPDO)
    trainer.train(None if save else str(folder / f"checkpoint-{SAVED_AT}"))
    return model, trainer.optimizer, len(taken)


def with_accelerate(rank, folder, save):
    from accelerate import Accelerator

    from torchdecopt.integrations.accelerate import prepare

    accelerator, model = Accelerator(cpu=True), Regression()
    optimizer = torch.optim.AdamW(model.parameters(), 0.03)
    objects = model, optimizer, DataLoader(samples(rank), BATCH), torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, 20)
    model, optimizer, loader, scheduler = prepare(accelerator, *objects, overlap=True)
    batches = list(loader)
    if not save:
        accelerator.load_state(str(folder))
    for step in (steps := range(0 if save else SAVED_AT, STEPS)):
        accelerator.backward(model(**batches[step % len(batches)])["loss"])
        optimizer.step(), scheduler.step(), optimizer.zero_grad()
        if step + 1 == SAVED_AT:
            accelerator.save_state(str(folder))
    optimizer.consensus_error()  # waits for the last message
    return model, optimizer, len(steps)


FRAMEWORKS = {"lightning": with_lightning, "trainer": with_trainer, "accelerate": with_accelerate}


def train_all(rank, save):
    """For ``ranks.launch``: each framework's results, with its checkpoint in the folder of its name."""
    results = {}
    for name, train in FRAMEWORKS.items():
        torch.manual_seed(rank if save else 10 + rank)
        with warnings.catch_warnings(record=True, action="always") as caught:
            model, optimizer, steps = train(rank, Path(name), save)
        method = tdo.unwrap(optimizer)
        results[name] = {
            "weights": copied(model),
            "costs": [method.rounds, method.exchanges, method.grad_evals, method.bytes_sent],
            "steps": steps,
            "warnings": [str(warning.message) for warning in caught if "resum" in str(warning.message)],
        }
    return results
