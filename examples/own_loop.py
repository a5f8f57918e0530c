"""Softmax regression in your own loop: torchrun --standalone --nproc_per_node=2 examples/own_loop.py"""

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset

import torchdecopt as tdo

tdo.init_process_group()
images, labels = map(torch.tensor, load_digits(return_X_y=True))
data = TensorDataset(images.float() / 16, labels)
x, y = tdo.dirichlet_shard(data, alpha=0.1, remainder=True)[:]  # this rank's private samples

model = torch.nn.Linear(64, 10)
backend = tdo.DistributedBackend(tdo.Topology.ring(dist.get_world_size()))
opt = tdo.AcceleratedSPDO(model, backend, mu=0.01)


def closure():
    opt.zero_grad()
    loss = cross_entropy(model(x), y) + 0.01 / 2 * sum(p.square().sum() for p in model.parameters())
    loss.backward()
    return loss


for _ in range(40):
    opt.step(closure)

with opt.mean_model():
    accuracy = (model(data[:][0]).argmax(1) == labels).float().mean()
if dist.get_rank() == 0:
    print(f"accuracy {accuracy:.3f} after {opt.exchanges} exchanges")
dist.destroy_process_group()
