"""DDP inside each site of two ranks, and gossip between the sites: torchrun --nproc_per_node=4 examples/sites.py"""

import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import torchdecopt as tdo

PER_SITE = 2

tdo.init_process_group()
sites, (site, place) = dist.get_world_size() // PER_SITE, divmod(dist.get_rank(), PER_SITE)
grid = torch.arange(sites * PER_SITE).view(sites, PER_SITE)
inside, _ = dist.new_subgroups_by_enumeration(grid.tolist())
across, _ = dist.new_subgroups_by_enumeration(grid.T.tolist())  # one rank of each site

images, labels = map(torch.tensor, load_digits(return_X_y=True))
data = TensorDataset(images.float() / 16, labels)
shard = tdo.dirichlet_shard(data, alpha=0.5, rank=site, world_size=sites, remainder=False)  # its own samples
sampler = DistributedSampler(shard, num_replicas=PER_SITE, rank=place)

net = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
model = nn.parallel.DistributedDataParallel(net, process_group=inside)
backend = tdo.DistributedBackend(tdo.Topology.one_peer(sites), group=across)
opt = tdo.decentralize(model, torch.optim.AdamW(model.parameters(), lr=0.01), backend)

checkpoints = tdo.Checkpointer("site_checkpoints", opt)
for epoch in range((checkpoints.load() or {"epoch": 0})["epoch"], 6):
    sampler.set_epoch(epoch)
    for x, y in DataLoader(shard, batch_size=32, sampler=sampler):
        opt.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        opt.step()
    checkpoints.save(epoch=epoch + 1)

with torch.no_grad(), opt.mean_model():
    accuracy = (net(data[:][0]).argmax(1) == labels).float().mean()
if dist.get_rank() == 0:
    print(f"accuracy {accuracy:.3f}")
dist.destroy_process_group()
