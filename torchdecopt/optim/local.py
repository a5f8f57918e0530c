"""The ``local_steps`` style: a round spread over calls of ``step()``, each with one minibatch gradient."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchdecopt._state import Stateful
from torchdecopt.optim.layout import Groups, Layout
from torchdecopt.optim.outer_loop import OuterLoop
from torchdecopt.solvers.subproblem import norm
from torchdecopt.solvers.torch_solver import TorchStepper


class LocalSteps(Stateful):
    """Steps a torch optimizer on ``g + h + λ (x − c)``, and keeps ``s``, the mean of the round's ``g``.

    The default λ is the inverse of the way that the inner optimizer goes in a round per unit of gradient:
    ``1 / (lr · steps)`` for plain SGD. Momentum, Adam, schedulers and groups all change that way, so it is
    not computed. Instead the proximal term is applied as what it amounts to, a pull of ``1 / steps``
    towards the centre at each step, and ``−(s + h) / λ`` is the sum of the inner optimizer's own moves.

    Args:
        lam: the proximal weight; ``None`` for the default.
        correction: ``h``, owned by the method; ``None`` for a method without tracking.
    """

    _saved = ("phase", "taken", "centre", "mean_x", "mean_gradient", "decayed")

    def __init__(
        self,
        layout: Layout,
        stepper: TorchStepper,
        steps: int,
        lam: float | None,
        correction: Tensor | None,
        reset: bool,
    ) -> None:
        self._layout, self._stepper, self._steps, self._reset = layout, stepper, steps, reset
        self._lam, self._correction = lam, correction
        self.phase = 0
        # Steps that overflowed, or had no gradient, advance the phase but are not taken.
        self.taken = torch.zeros(len(layout.backend.workers), dtype=torch.int64, device="cpu")
        self.centre, self.mean_x, self.mean_gradient = layout.zeros(), layout.zeros(), layout.zeros()
        self.decayed = layout.zeros(len(layout.params))  # Σ lr · weight_decay under decoupled decay
        self._direction = layout.zeros()

    def step(self, groups: Groups, outer: OuterLoop | None, scale: Tensor | None, overflow: Tensor | None) -> None:
        """Take one inner step on the gradients in ``.grad``, which a GradScaler has multiplied by ``scale``."""
        layout, grads = self._layout, self._layout.grads()
        self.phase += 1
        if overflow or all(grad is None for grad in grads):
            return
        if not self.taken[0]:
            self._begin(outer)
        self.taken += 1
        weight, live = 1 / int(self.taken[0]), layout.live()
        directions, centres = layout.views(self._direction), layout.views(self.centre)
        means, mean_xs = layout.views(self.mean_gradient), layout.views(self.mean_x)
        corrections = None if self._correction is None else layout.views(self._correction)
        anchors = layout.views(outer.z) if outer else None
        for k, (x, grad, direction) in enumerate(zip(live, grads, directions, strict=True)):
            if grad is None:
                grad = direction.zero_()
            elif scale is not None or grad.dtype != direction.dtype:
                grad = direction.copy_(grad) if scale is None else direction.copy_(grad).div_(scale)
            if corrections is None:
                direction.copy_(grad)
            else:
                means[k].lerp_(grad, weight)
                torch.add(grad, corrections[k], out=direction)
                mean_xs[k].lerp_(x, weight)
            if self._lam:
                direction.add_(x, alpha=self._lam).sub_(centres[k], alpha=self._lam)
                if self._decouples(group := groups[layout.owners[k]]):
                    self.decayed[:, k] += float(group["lr"]) * group["weight_decay"]
            if outer and anchors and outer.delta:
                direction.add_(x, alpha=outer.delta).sub_(anchors[k], alpha=outer.delta)
            if self._lam is None:
                x.lerp_(centres[k], 1 / self._steps)
            if outer and anchors and outer.delta is None:
                x.lerp_(anchors[k], 1 / self._steps)
        self._stepper.step(live, directions, groups)
        layout.commit()

    def close(self, outer: OuterLoop | None) -> None:
        """Complete ``s``. A worker that took no step reports ``s = −h``, which leaves it neutral."""
        if not self.taken[0]:
            self._begin(outer)
            self.mean_x.copy_(self.centre)
            if self._correction is not None:
                torch.neg(self._correction, out=self.mean_gradient)
        elif outer and outer.delta and self._correction is not None:
            self.mean_gradient.add_(self.mean_x - outer.z, alpha=outer.delta)

    def open(self) -> None:
        """Make ready for the next round."""
        self.phase = 0
        self.taken.zero_()

    def descent(self, t: Tensor, groups: Groups) -> Tensor:
        """``−(s + h) / λ``, weight decay included; less in proportion if steps were skipped."""
        share = int(self.taken[0]) / self._steps
        if not self._lam:
            return (t - self.centre).add_(self.mean_x, alpha=share).sub_(self.centre, alpha=share)
        assert self._correction is not None
        result = (self.mean_gradient + self._correction).mul_(-share / self._lam)
        pairs = zip(self._layout.views(result), self._layout.views(self.mean_x), strict=True)
        for k, (view, mean_x) in enumerate(pairs):
            group = groups[self._layout.owners[k]]
            coupled = 0 if self._decouples(group) else group["weight_decay"] * share / self._lam
            view.sub_(mean_x, alpha=coupled + float(self.decayed[0, k]))
        return result

    def inverse_lam(self, descent: Tensor) -> Tensor | float:
        """``1 / λ``; for the default λ, what each worker's round amounted to."""
        if self._lam:
            return 1 / self._lam
        assert self._correction is not None
        return (norm(descent) / norm(self.mean_gradient + self._correction)).nan_to_num(0, 0, 0)

    def _begin(self, outer: OuterLoop | None) -> None:
        self.centre = self._layout.read()
        for total in (self.mean_gradient, self.mean_x, self.decayed):
            total.zero_()
        if outer:
            outer.begin(self.centre)
        if self._reset:
            self._stepper.optimizer.state.clear()

    def _decouples(self, group: Mapping[str, Any]) -> bool:
        optimizer = self._stepper.optimizer
        always = isinstance(optimizer, torch.optim.AdamW) or type(optimizer).__name__ in ("Adafactor", "Muon")
        return always or bool(group.get("decoupled_weight_decay"))
