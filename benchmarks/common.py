"""What the benchmarks share: small problems with hand-written gradients, and a count of the cost to solve them."""

import argparse
import contextlib
import itertools
import math
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from scipy.optimize import minimize
from sklearn.datasets import load_diabetes, load_digits, load_svmlight_file
from torch import Tensor
from torchvision.datasets import MNIST

import torchdecopt as tdo
from torchdecopt.partitions import dirichlet


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument(
        "--root", default="data", help="the folder that holds MNIST/raw, or will; and libsvm/a9a and libsvm/mushrooms"
    )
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
        self.targets = torch.eye(classes := int(labels.max()) + 1)[labels[shards]].mT.contiguous()
        self.mu, self.x = mu, torch.zeros(workers, classes, self.features.shape[2])

    def gradient(self, x: Tensor) -> Tensor:
        errors = (x @ self.features.mT).softmax(1) - self.targets
        return errors @ self.features / self.features.shape[1] + self.mu * x


class Ridge(Problem):
    """Samples of 40 features whose variances span 1e-3 to 1, split by the deciles of the target."""

    def __init__(self, workers: int, alpha: float, seed: int = 0, mu: float = 1e-4, samples: int = 5000) -> None:
        rng = np.random.default_rng(0)
        features = rng.normal(size=(samples, 40)) * np.sqrt(np.geomspace(1e-3, 1, 40))
        targets = features @ rng.normal(5, 1, 40) + 0.3 * rng.normal(size=samples)
        self.split(features, targets, workers, alpha, seed, mu)

    def split(
        self, features: np.ndarray, targets: np.ndarray, workers: int, alpha: float, seed: int, mu: float
    ) -> None:
        shards = np.stack(dirichlet(targets.argsort().argsort() * 10 // len(targets), workers, alpha, seed))
        self.features, self.targets = torch.from_numpy(features[shards]), torch.from_numpy(targets[shards])
        self.hessian = self.features.mT @ self.features / shards.shape[1] + mu * torch.eye(features.shape[1])
        self.moment = (self.features * self.targets[..., None]).mean(1)
        self.mu, self.x = mu, torch.zeros(workers, features.shape[1], dtype=torch.float64)

    def gradient(self, x: Tensor) -> Tensor:
        return (self.hessian @ x[..., None])[..., 0] - self.moment

    def __call__(self, indices: Tensor | None = None, weights: Tensor | None = None) -> None:
        if indices is None:
            return super().__call__()
        x, rows = self.x.detach(), torch.arange(len(indices))[:, None]
        features = self.features[rows, indices]
        errors = (features @ x[..., None])[..., 0] - self.targets[rows, indices]
        self.x.grad = ((weights * errors)[:, None] @ features)[:, 0] + self.mu * x


class Diabetes(Ridge):
    """scikit-learn's data, standardised."""

    def __init__(self, workers: int, alpha: float, seed: int = 0) -> None:
        features, targets = ((a - a.mean(0)) / a.std(0) for a in load_diabetes(return_X_y=True))
        self.split(features, targets, workers, alpha, seed, 0.01)


def problem(name: str, root: str, workers: int, alpha: float, seed: int = 0) -> Problem:
    if name == "ridge":
        return Ridge(workers, alpha, seed)
    if name == "diabetes":
        return Diabetes(workers, alpha, seed)
    if name in ("a9a", "mushrooms"):
        features, labels = load_svmlight_file(f"{root}/libsvm/{name}")
        rows = np.random.default_rng(0).permutation(len(labels))[:5000]
        classes = torch.from_numpy(labels[rows] == labels.max()).long()
        return Softmax(torch.from_numpy(features[rows].toarray()).float(), classes, workers, alpha, seed, 1e-3)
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


def search(measure: Callable[..., float], axes: dict[str, list], start: dict, budget: float, together: int = 2) -> dict:
    """The setting that no step along up to ``together`` of the ``axes`` improves, from ``start`` on.

    ``measure(budget, **setting)`` is its cost, and may give up at the budget, which is the best so far.
    """
    place, tried = {name: values.index(start[name]) for name, values in axes.items()}, set()
    moves = [move for move in itertools.product((0, -1, 1), repeat=len(axes)) if sum(map(abs, move)) <= together]
    moves.sort(key=lambda move: sum(map(abs, move)))
    while True:
        for move in moves:
            near = {name: k + step for (name, k), step in zip(place.items(), move, strict=True)}
            if tuple(near.values()) not in tried and all(0 <= k < len(axes[name]) for name, k in near.items()):
                tried.add(tuple(near.values()))
                if (found := measure(budget, **{name: axes[name][k] for name, k in near.items()})) < budget:
                    place, budget = near, found
                    break
        else:
            return {name: axes[name][k] for name, k in place.items()}


def lbfgs(function: Callable, start: np.ndarray, memory: int, tolerance: float) -> list[float]:
    """The gradient norm at each evaluation of SciPy's L-BFGS, up to the first that is within ``tolerance``."""
    errors: list[float] = []

    def watched(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(x)
        errors.append(float(np.linalg.norm(gradient)))
        if errors[-1] <= tolerance:
            raise StopIteration
        return value, gradient

    with contextlib.suppress(StopIteration):
        minimize(watched, start, jac=True, method="L-BFGS-B", options={"maxcor": memory, "ftol": 0, "gtol": 0})
    return errors


def row(*cells: object) -> None:
    """Print one line of a Markdown table."""
    print("| " + " | ".join(f"{c:.4g}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)
