"""Accelerate with gossip in place of DDP: torchrun --standalone --nproc_per_node=2 examples/with_accelerate.py"""

import torch
from accelerate import Accelerator
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchdecopt as tdo
from torchdecopt.integrations.accelerate import prepare

accelerator = Accelerator(cpu=True)
images, labels = map(torch.tensor, load_digits(return_X_y=True))
data = TensorDataset(images.float() / 16, labels)
shard = tdo.dirichlet_shard(data, alpha=1, equal=False)  # this rank's private samples
loader = DataLoader(shard, batch_size=32, shuffle=True, drop_last=True)

model = nn.Sequential(nn.Linear(64, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Linear(32, 10))
model, opt, loader = prepare(accelerator, model, torch.optim.AdamW(model.parameters(), lr=0.01), loader)

for _ in range(4):
    for x, y in loader:
        opt.zero_grad()
        accelerator.backward(nn.functional.cross_entropy(model(x), y))
        opt.step()
    accelerator.save_state("accelerate_output/state")  # which load_state resumes

accelerator.save_model(model, "accelerate_output/model")  # the mean model
with torch.no_grad(), opt.mean_model():
    accelerator.print(f"accuracy {(model.eval()(data[:][0]).argmax(1) == labels).float().mean():.3f}")
accelerator.end_training()
