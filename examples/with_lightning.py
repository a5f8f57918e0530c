"""Lightning with gossip in place of DDP: torchrun --standalone --nproc_per_node=2 examples/with_lightning.py"""

import os

import lightning
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchdecopt as tdo
from torchdecopt.integrations.lightning import DecentralizedStrategy

images, labels = map(torch.tensor, load_digits(return_X_y=True))
DATA = TensorDataset(images.float() / 16, labels)


class Classifier(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(64, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Linear(32, 10))

    def train_dataloader(self):  # this rank's private samples
        return DataLoader(
            tdo.dirichlet_shard(DATA, alpha=1, remainder=False), batch_size=32, shuffle=True, drop_last=True
        )

    def training_step(self, batch):
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), lr=0.01)


if __name__ == "__main__":
    model = Classifier()
    trainer = lightning.Trainer(
        strategy=DecentralizedStrategy(),
        accelerator="cpu",
        devices=int(os.environ.get("LOCAL_WORLD_SIZE", 1)),
        max_epochs=4,
        enable_progress_bar=False,
    )
    trainer.fit(model)  # with ckpt_path=, it resumes; afterwards every rank holds the mean model
    if trainer.is_global_zero:
        print(f"accuracy {(model.net.eval()(DATA[:][0]).argmax(1) == labels).float().mean():.3f}")
