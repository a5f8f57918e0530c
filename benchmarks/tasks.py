"""The neural-network tasks, with all workers simulated in one process.

A task's ``outputs`` are those of a ``WorkerStack``, computed by a few large products over all workers.
"""

import gzip
import math
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.nn.functional import batch_norm, conv2d, cross_entropy, embedding, layer_norm, scaled_dot_product_attention

from torchdecopt import partitions
from torchdecopt.experiment.models import Transformer

WARM_UP = 50


def schedule(steps, constant=False):
    """The factor on the step size: a warm-up, and then a linear decay."""
    return lambda step: min((step + 1) / WARM_UP, 1 if constant else (steps - step) / (steps - WARM_UP))


class Language:
    """NTREX, one language a worker, with bytes as tokens. The loss is in bits per byte on the last 100 lines."""

    workers, steps, batch, context, lr = 8, 1500, 8, 32, 0.01

    def __init__(self, data, iid, seed, workers=None):
        self.workers = workers or self.workers
        files = sorted(Path(data.ntrex).glob("*.txt"))
        languages = [file.read_bytes().splitlines(keepends=True) for file in files]
        shards = [lines[:-100] for lines in languages]
        if iid or self.workers != len(shards):
            lines = [line for shard in shards for line in shard]
            order = np.random.default_rng(seed).permutation(len(lines)) if iid else np.arange(len(lines))
            shards = [[lines[k] for k in part] for part in np.array_split(order, self.workers)]
        self.texts = [self._tokens(shard) for shard in shards]
        held_out = self._tokens([line for lines in languages for line in lines[-100:]])
        windows = held_out.unfold(0, self.context + 1, self.context)
        self.test, self.seed = (windows[:, :-1], windows[:, 1:]), seed

    @staticmethod
    def _tokens(lines):
        return torch.frombuffer(bytearray(b"".join(lines)), dtype=torch.uint8).long()

    def model(self):
        return Transformer([self.context], 256)

    def optimizer(self, params, lr):
        return torch.optim.AdamW(params, lr, betas=(0.9, 0.99), weight_decay=0.1, fused=True)

    def batches(self):
        generator = torch.Generator().manual_seed(self.seed)
        windows = [text.unfold(0, self.context + 1, 1) for text in self.texts]
        for _ in range(self.steps):
            drawn = torch.stack([own[torch.randint(len(own), (self.batch,), generator=generator)] for own in windows])
            yield drawn[..., :-1], drawn[..., 1:]

    unit = 1 / math.log(2)

    def outputs(self, stack, text):
        net, workers = stack.module, len(text)

        def linear(layer, x):
            return torch.baddbmm(layer.bias[:, None], x, layer.weight.mT)

        def normed(norm, x):
            return torch.addcmul(norm.bias[:, None], layer_norm(x, x.shape[-1:]), norm.weight[:, None])

        rows = text + 256 * torch.arange(workers).view(-1, 1, 1)
        x = (embedding(rows, net.tokens.weight.flatten(0, 1)) + net.places.weight[:, None]).flatten(1, 2)
        for layer in net.layers:
            parts = linear(layer.before[1], normed(layer.before[0], x))
            queries, keys, values = parts.view(-1, self.context, 3, layer.heads, 48 // layer.heads).unbind(2)
            unit = [(a * (a * a).sum(3, keepdim=True).rsqrt()).transpose(1, 2) for a in (queries, keys)]
            mixed = scaled_dot_product_attention(
                *unit, values.transpose(1, 2), is_causal=True, scale=keys.shape[3] ** 0.5
            )
            x = x + linear(layer.after, mixed.transpose(1, 2).reshape(x.shape))
            x = x + linear(layer.mlp[3], linear(layer.mlp[1], normed(layer.mlp[0], x)).relu_())
        return linear(net.head, normed(net.norm, x)).view(*text.shape, -1).transpose(2, 3)


class Vision:
    """Fashion-MNIST with Dirichlet(0.1) shards, an MLP, and SGD with momentum. The loss is the test set's."""

    workers, steps, batch, lr, unit = 16, 2000, 16, 0.1, 1.0

    def __init__(self, data, iid, seed, workers=None):
        self.workers = workers or self.workers
        (self.images, self.labels), self.test = (fashion(data.fashion, part) for part in ("train", "t10k"))
        split = partitions.iid if iid else partitions.dirichlet
        self.shards, self.seed = torch.from_numpy(np.stack(split(self.labels, self.workers, seed=seed))), seed

    def model(self):
        return nn.Sequential(
            nn.Flatten(), nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10)
        )

    def optimizer(self, params, lr):
        return torch.optim.SGD(params, lr, momentum=0.9, foreach=True)

    def outputs(self, stack, images):
        x = images.flatten(2).mT
        for layer in stack.module[1:]:
            x = torch.baddbmm(layer.bias[..., None], layer.weight, x) if isinstance(layer, nn.Linear) else layer(x)
        return x.mT

    def batches(self):
        generator, size = torch.Generator().manual_seed(self.seed), self.shards.shape[1]
        passes = math.ceil(self.steps * self.batch / size)
        order = torch.cat([self.shards[:, torch.randperm(size, generator=generator)] for _ in range(passes)], 1)
        for drawn in order.split(self.batch, 1)[: self.steps]:
            yield self.images[drawn], self.labels[drawn]


class VisionAdam(Vision):
    """The same with AdamW."""

    lr = 0.01

    def optimizer(self, params, lr):
        return torch.optim.AdamW(params, lr, betas=(0.9, 0.99), weight_decay=0.1, fused=True)


class BatchNorm(Vision):
    """Fashion-MNIST on 6 workers, with a CNN that has BatchNorm."""

    workers, steps = 6, 1000

    def model(self):
        def block(inputs, outputs):
            return nn.Conv2d(inputs, outputs, 5, 2, 2, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()

        return nn.Sequential(*block(1, 16), *block(16, 32), nn.Flatten(), nn.Linear(32 * 49, 10))

    def outputs(self, stack, images):
        net, x = stack.module, images[:, :, 0].transpose(0, 1).contiguous(memory_format=torch.channels_last)
        for convolution, norm in (net[0:2], net[3:5]):
            x = conv2d(x, convolution.weight.flatten(0, 1), None, 2, 2, groups=len(images))
            columns = [tensor.view(-1) for tensor in (norm.running_mean, norm.running_var, norm.weight, norm.bias)]
            x = batch_norm(x, *columns, training=True).relu_()
        x = x.reshape(len(x), len(images), -1).permute(1, 2, 0)
        return torch.baddbmm(net[7].bias[..., None], net[7].weight, x).mT


TASKS = {"language": Language, "vision": Vision, "vision-adam": VisionAdam, "batch-norm": BatchNorm}


@cache
def fashion(folder, part):
    def read(name, header):
        path = Path(folder, f"{part}-{name}-ubyte")
        data = path.read_bytes() if path.exists() else gzip.decompress(path.with_suffix(".gz").read_bytes())
        return torch.frombuffer(bytearray(data), dtype=torch.uint8, offset=header)

    return read("images-idx3", 16).view(-1, 1, 28, 28) / 255, read("labels-idx1", 8).long()


@torch.no_grad()
def evaluate(task, model, state):
    """The held-out loss, and the accuracy in percent."""
    model.load_state_dict(state)
    loss = right = 0.0
    for inputs, targets in zip(*(part.split(100) for part in task.test), strict=True):
        outputs = model.eval()(inputs)
        outputs, targets = outputs.movedim(1, -1).flatten(0, -2), targets.flatten()
        loss += float(cross_entropy(outputs, targets, reduction="sum"))
        right += float((outputs.max(1).indices == targets).sum())
    return task.unit * loss / task.test[1].numel(), 100 * right / task.test[1].numel()


def loss_of(outputs_of, stack, inputs, targets):
    """The sum of the workers' mean losses. Classes go last, where the softmax is quickest."""
    return len(inputs) * cross_entropy(outputs_of(stack, inputs).movedim(2, -1).flatten(0, -2), targets.flatten())


def add_data_options(arguments):
    arguments.add_argument("--ntrex", default="data/ntrex", help="a folder with one text file per language")
    arguments.add_argument("--fashion", default="data/FashionMNIST/raw", help="Fashion-MNIST's files, packed or not")
