"""Twenty workers with your own model, in one process: python examples/simulate.py"""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import TensorDataset

import torchdecopt as tdo

WORKERS = 20
torch.manual_seed(0)
images, labels = map(torch.tensor, load_digits(return_X_y=True))
data = TensorDataset(images.float() / 16, labels)
shards = [tdo.dirichlet_shard(data, alpha=0.1, rank=w, world_size=WORKERS, remainder=False)[:] for w in range(WORKERS)]
x, y = (torch.stack(part) for part in zip(*shards, strict=True))  # [workers, samples, ...]

model = nn.Sequential(nn.Linear(64, 32), nn.GELU(), nn.Dropout(0.1), nn.Linear(32, 10))
backend = tdo.InProcessBackend(tdo.Topology.torus(4, 5))
stack = tdo.WorkerStack(model, backend, vectorize=True)
opt = tdo.SPDO(stack, backend, local_steps=10, inner=tdo.TorchSolver(torch.optim.SGD, lr=0.3))

for _ in range(600):
    batch = torch.randint(x.shape[1], (16,))
    opt.zero_grad()
    losses = nn.functional.cross_entropy(stack(x[:, batch]).mT, y[:, batch], reduction="none")
    losses.mean(1).sum().backward()  # the sum of the workers' losses
    opt.step()

with opt.mean_model():
    model.load_state_dict(stack.unstack())
accuracy = (model.eval()(data[:][0]).argmax(1) == labels).float().mean()
print(f"accuracy {accuracy:.3f} after {opt.exchanges} exchanges")
