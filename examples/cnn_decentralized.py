"""cnn_ddp.py with decentralize in place of DDP. Run it under torchrun, or alone."""

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchdecopt as tdo

tdo.init_process_group()
digits = load_digits()
images, labels = torch.tensor(digits.images[:, None] / 16).float(), torch.tensor(digits.target)
shard = tdo.dirichlet_shard(TensorDataset(images, labels), alpha=0.5, equal=False)
loader = DataLoader(shard, batch_size=32, shuffle=True)

model = nn.Sequential(nn.Conv2d(1, 16, 3), nn.BatchNorm2d(16), nn.ReLU(), nn.Flatten(), nn.Linear(576, 10))
opt = tdo.decentralize(model, torch.optim.SGD(model.parameters(), lr=0.05))

with opt.join():  # the shards differ in length
    for _ in range(8):
        for x, y in loader:
            opt.zero_grad()
            nn.functional.cross_entropy(model(x), y).backward()
            opt.step()

with torch.no_grad(), opt.mean_model():
    accuracy = (model.eval()(images).argmax(1) == labels).float().mean()
if dist.get_rank() == 0:
    print(f"accuracy {accuracy:.3f}")
dist.destroy_process_group()
