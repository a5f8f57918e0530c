"""What the benchmarks share: small problems with hand-written gradients, and a count of the cost to solve them."""

import argparse
import math
from functools import cache

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import Tensor
from torchvision.datasets import MNIST

import torchdecopt as tdo
from torchdecopt.partitions import dirichlet


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--root", default="data", help="the folder that holds MNIST/raw, or will")
    return result


@cache
def mnist(root: str, train: bool = True) -> tuple[Tensor, Tensor]:
    data = MNIST(root, train=train, download=True)
    return data.data, data.targets


class Problem:
    """Workers' parameters ``x``, and a closure for them."""

    mu: float
    x: Tensor

    def gradient(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def __call__(self) -> None:
        self.x.grad = self.gradient(self.x.detach())

    def grad_norm(self) -> float:
        """Of the global objective at the mean model."""
        return float(self.gradient(self.x.detach().mean(0).expand_as(self.x)).mean(0).norm())

    def restart(self) -> list[Tensor]:
        self.x = torch.zeros_like(self.x, requires_grad=True)
        return [self.x]


class Softmax(Problem):
    def __init__(
        self, features: Tensor, labels: Tensor, workers: int, alpha: float, seed: int = 0, mu: float = 0.01
    ) -> None:
        shards = torch.from_numpy(np.stack(dirichlet(labels, workers, alpha, seed)))
        self.features = torch.cat([features, torch.ones(len(features), 1)], 1)[shards]
        self.targets = torch.eye(10)[labels[shards]].mT.contiguous()
        self.mu, self.x = mu, torch.zeros(workers, 10, self.features.shape[2])

    def gradient(self, x: Tensor) -> Tensor:
        errors = (x @ self.features.mT).softmax(1) - self.targets
        return errors @ self.features / self.features.shape[1] + self.mu * x


class Ridge(Problem):
    """Samples of 40 features whose variances span 1e-3 to 1, split by the deciles of the target."""

    def __init__(self, workers: int, alpha: float, seed: int = 0, mu: float = 1e-4, samples: int = 5000) -> None:
        rng = np.random.default_rng(0)
        features = rng.normal(size=(samples, 40)) * np.sqrt(np.geomspace(1e-3, 1, 40))
        targets = features @ rng.normal(5, 1, 40) + 0.3 * rng.normal(size=samples)
        shards = np.stack(dirichlet(targets.argsort().argsort() * 10 // samples, workers, alpha, seed))
        self.features, self.targets = torch.from_numpy(features[shards]), torch.from_numpy(targets[shards])
        self.hessian = self.features.mT @ self.features / shards.shape[1] + mu * torch.eye(40)
        self.moment = (self.features * self.targets[..., None]).mean(1)
        self.mu, self.x = mu, torch.zeros(workers, 40, dtype=torch.float64)

    def gradient(self, x: Tensor) -> Tensor:
        return (self.hessian @ x[..., None])[..., 0] - self.moment

    def __call__(self, indices: Tensor | None = None, weights: Tensor | None = None) -> None:
        if indices is None:
            return super().__call__()
        x, rows = self.x.detach(), torch.arange(len(indices))[:, None]
        features = self.features[rows, indices]
        errors = (features @ x[..., None])[..., 0] - self.targets[rows, indices]
        self.x.grad = ((weights * errors)[:, None] @ features)[:, 0] + self.mu * x


def problem(name: str, root: str, workers: int, alpha: float, seed: int = 0) -> Problem:
    if name == "ridge":
        return Ridge(workers, alpha, seed)
    if name == "digits":
        features, labels = map(torch.from_numpy, load_digits(return_X_y=True))
        return Softmax(features.float() / 16, labels, workers, alpha, seed)
    images, labels = mnist(root)
    return Softmax(images[:1000].flatten(1) / 255, labels[:1000], workers, alpha, seed)


def cost(
    task: Problem, optimizer: torch.optim.Optimizer, budget: float, tolerance: float = 1e-4, every: int = 1
) -> float:
    """Exchanges until the gradient norm is below ``tolerance``; infinite past the budget or on divergence."""
    best = task.grad_norm()
    try:
        while optimizer.exchanges < budget:
            for _ in range(every):
                optimizer.step(task)
            error = task.grad_norm()
            if error <= tolerance:
                return optimizer.exchanges
            best = min(best, error)
            if not error < 1e3 * best:
                break
    except tdo.NonFiniteError:
        pass
    return math.inf


def row(*cells: object) -> None:
    """Print one line of a Markdown table."""
    print("| " + " | ".join(f"{c:.4g}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)
