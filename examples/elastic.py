"""Training that goes on when a worker dies. Start each on its own, kill one, and start it again:

for rank in 0 1 2; do
    RANK=$rank WORLD_SIZE=3 MASTER_ADDR=127.0.0.1 MASTER_PORT=29500 python examples/elastic.py 20000 &
done
"""

import sys

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import TensorDataset, default_collate

import torchdecopt as tdo

steps, workers = int(sys.argv[1]), 3
backend = tdo.ElasticBackend(tdo.Topology.one_peer(workers), timeout=5)
digits = load_digits()
images, labels = torch.tensor(digits.data / 16).float(), torch.tensor(digits.target)
shard = tdo.dirichlet_shard(
    TensorDataset(images, labels), alpha=0.5, rank=backend.rank, world_size=workers, remainder=True
)
x, y = default_collate(list(shard))

model = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
opt = tdo.decentralize(model, torch.optim.AdamW(model.parameters(), lr=0.01), backend)
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)

while opt.steps < steps:  # a worker that rejoins goes on from the others' step
    batch = torch.randint(len(x), (32,))
    opt.zero_grad()
    nn.functional.cross_entropy(model(x[batch]), y[batch]).backward()
    opt.step()
    scheduler.step()
    if opt.steps % (steps // 10) == 0:
        with torch.no_grad(), opt.mean_model():
            accuracy = (model(images).argmax(1) == labels).float().mean()
        if backend.rank == backend.alive[0]:
            print(f"step {opt.steps}, workers {backend.alive}: accuracy {accuracy:.3f}")
