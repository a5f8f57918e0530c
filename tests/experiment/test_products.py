"""The kernels of a linear model's gradient, against NumPy."""

import numpy as np
import pytest
import torch

from torchdecopt.experiment.tasks.products import products


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("density", [0.0, 0.1, 1.0])
@pytest.mark.parametrize("outputs", [1, 3])
def test_every_kernel_gives_the_matrix_products(dtype, density, outputs):
    rng = np.random.default_rng(0)
    samples = rng.normal(size=(1, 600, 500)) * (rng.random((1, 600, 500)) < density)
    weights, errors = rng.normal(size=(1, outputs, 500)), rng.normal(size=(1, outputs, 600))
    kernel, tolerance = products(torch.tensor(samples, dtype=dtype)), 3000 * torch.finfo(dtype).eps
    found = kernel.outputs(torch.tensor(weights, dtype=dtype)), kernel.gradient(torch.tensor(errors, dtype=dtype))
    np.testing.assert_allclose(found[0], weights @ samples.swapaxes(1, 2), atol=tolerance)
    np.testing.assert_allclose(found[1], errors @ samples, atol=tolerance)
