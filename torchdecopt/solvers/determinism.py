"""Notices a closure that gives two gradients at one point."""

import warnings

from torch import Tensor

from torchdecopt.solvers.subproblem import Gradient, norm

_DIFFERENT = 1e-3  # of the gradient; sums in another order, as on a GPU, differ by far less


def check(gradient: Gradient, x: Tensor, known: Tensor, negligible: Tensor, rows: Tensor) -> None:
    """Evaluate these ``rows`` at ``x`` again, and warn if the ``known`` gradient is more than ``negligible`` off."""
    difference = norm(gradient(x, rows) - known)
    differs = (difference > _DIFFERENT * norm(known)) & (difference > negligible)
    if (differs & rows).any():
        warnings.warn(
            "the closure is not deterministic: it gave two different gradients for the same parameters, as dropout "
            "or a minibatch does. Step sizes and lam are worked out from differences of gradients, so this run may "
            "stall or diverge. Use local_steps, as in decentralize(model, optimizer) or SPDO(..., local_steps=20, "
            "inner=TorchSolver(...)); or give the closure all of the worker's data, and call model.eval()",
            stacklevel=2,
        )
