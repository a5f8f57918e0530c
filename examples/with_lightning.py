"""Lightning without gradient averaging: torchrun --standalone --nproc_per_node=2 examples/with_lightning.py"""

import lightning
import torch
from lightning.pytorch.strategies import DDPStrategy
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchdecopt as tdo

images, labels = map(torch.tensor, load_digits(return_X_y=True))
DATA = TensorDataset(images.float() / 16, labels)


class Decentralized(DDPStrategy):
    """Starts the process group, but does not wrap the model in DistributedDataParallel."""

    def configure_ddp(self):
        pass


class Classifier(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))

    def train_dataloader(self):
        return DataLoader(tdo.dirichlet_shard(DATA, alpha=0.1), batch_size=16, shuffle=True)

    def training_step(self, batch):
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    def configure_optimizers(self):
        backend = tdo.DistributedBackend(tdo.Topology.ring(self.trainer.world_size))
        return tdo.SPDO(self, backend, local_steps=10, inner=tdo.TorchSolver(torch.optim.AdamW, lr=0.01))

    def on_train_end(self):
        opt = self.trainer.optimizers[0]
        with opt.mean_model():
            accuracy = (self.net(DATA[:][0]).argmax(1) == labels).float().mean()
        self.print(f"accuracy {accuracy:.3f} after {opt.exchanges} exchanges")


if __name__ == "__main__":
    lightning.seed_everything(0)
    trainer = lightning.Trainer(
        accelerator="cpu",
        devices=2,
        strategy=Decentralized(),
        max_epochs=8,
        accumulate_grad_batches=2,
        gradient_clip_val=5.0,
        use_distributed_sampler=False,  # each rank has its own data already
        enable_checkpointing=False,  # Lightning would save rank 0 alone; use tdo.Checkpointer
        enable_progress_bar=False,
        logger=False,
    )
    trainer.fit(Classifier())
