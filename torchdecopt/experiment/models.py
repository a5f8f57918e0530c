"""The app's models. Each takes the shape of one sample, and the number of outputs."""

import math
from collections.abc import Sequence

from torch import Tensor, nn

from torchdecopt import checks


class Linear(nn.Linear):
    """An ``nn.Linear`` on flattened samples that starts at zero: softmax, logistic or ridge regression."""

    def __init__(self, input_shape: Sequence[int], outputs: int, bias: bool = True) -> None:
        super().__init__(math.prod(input_shape), outputs, checks.choice("bias", bias, (True, False)))

    def reset_parameters(self) -> None:
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input.flatten(1))


def mlp(input_shape: Sequence[int], outputs: int, hidden: int = 64) -> nn.Module:
    """One hidden layer."""
    checks.count("hidden", hidden)
    return nn.Sequential(nn.Flatten(), nn.Linear(math.prod(input_shape), hidden), nn.ReLU(), nn.Linear(hidden, outputs))


def cnn(input_shape: Sequence[int], outputs: int, channels: int = 8) -> nn.Module:
    """Two strided convolutions and a linear layer."""
    if len(input_shape) != 3:
        raise ValueError(f"a CNN needs images, but a sample has shape {tuple(input_shape)}; use model=mlp")
    checks.count("channels", channels)
    area = math.ceil(input_shape[1] / 4) * math.ceil(input_shape[2] / 4)
    return nn.Sequential(
        nn.Conv2d(input_shape[0], channels, 5, stride=2, padding=2),
        nn.ReLU(),
        nn.Conv2d(channels, 2 * channels, 5, stride=2, padding=2),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(2 * channels * area, outputs),
    )
