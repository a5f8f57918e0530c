"""The ``local_steps`` style: a round spread over calls of ``step()``, each with one minibatch gradient."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchdecopt import checks
from torchdecopt.engine import groups
from torchdecopt.engine.layout import Layout, Slot
from torchdecopt.engine.objective import Objective
from torchdecopt.engine.state import Momentum, Position, State, Vector
from torchdecopt.engine.work import Aim, Result, Scope, StepwiseWork, Task
from torchdecopt.solvers.base import InnerSolver
from torchdecopt.solvers.gradient import GradientDescent
from torchdecopt.solvers.subproblem import norm
from torchdecopt.solvers.torch_solver import TorchSolver, TorchWork


@dataclass(frozen=True)
class Progress(State):
    """A round so far. A method without a correction needs only ``taken``."""

    prefix = "local/"

    taken: tuple[int, ...]  # steps per parameter; none while it is frozen, or when the gradients overflow
    centre: Position | None = None
    mean_x: Position | None = None
    mean_gradient: Vector | None = None
    descent: Momentum | None = None


class LocalSteps(TorchWork, StepwiseWork):
    """Steps a torch optimizer on ``g + h + λ (x − c)``, and keeps ``s``, the mean of the round's ``g``.

    The default λ is the inverse of the way that the inner optimizer goes in a round per unit of gradient:
    ``1 / (lr · steps)`` for plain SGD. Momentum, Adam, schedulers and groups all change that way, so it is
    not computed. Instead the proximal term is applied as what it amounts to, a pull of ``1 / steps``
    towards the centre at each step, and ``−(s + h) / λ`` is the sum of the inner optimizer's own moves.
    With a given λ, each step adds its part of ``−(s + h) / λ``, in proportion to the ``lr`` of the moment.

    Args:
        lam: the proximal weight; ``None`` for the default.
        tracked: whether the rule has a correction, and so needs ``s``.
        descends: whether it needs ``−(s + h) / λ``.
    """

    progress: Progress

    def __init__(
        self, inner: InnerSolver | TorchSolver | None, steps: int, lam: float | None, tracked: bool, descends: bool
    ) -> None:
        super().__init__(_stepwise(inner))
        self.steps, self.phase = checks.count("local_steps", steps), 0
        self._lam, self._tracked, self._descends = lam, tracked, descends
        self._views: dict[str, tuple[Tensor, list[Tensor]]] = {}
        if lam and not self.defaults.get("lr"):  # a warm-up by hand from 0: the rate that this λ stands for
            self.announced_lr = 1 / (lam * self.steps)

    def bind(self, layout: Layout) -> None:
        super().bind(layout)
        self._layout, self._direction, self.progress, self._views = layout, layout.zeros(), self.blank(layout), {}
        self._places = {key: place for place, key in enumerate(layout.keys)}

    def blank(self, layout: Layout) -> Progress:
        taken = (0,) * len(layout.slots)
        if not self._tracked:
            return Progress(taken)
        descent = layout.zeros() if self._descends and self._lam else None
        return Progress(taken, layout.zeros(), layout.zeros(), layout.zeros(), descent)

    def step(self, aim: Aim, scope: Scope, scale: Tensor | None) -> None:
        slots, grads = scope.layout.slots, [slot.grad() for slot in scope.layout.slots]
        if all(grad is None for grad in grads):
            return
        if not any(self.progress.taken):
            self._begin()
        taken = list(self.progress.taken)
        alike: dict[tuple[int, int], list[int]] = {}
        live = [slot.live() for slot in slots]
        directions = self._of("direction", self._direction, slots)
        for k, (slot, grad) in enumerate(zip(slots, grads, strict=True)):
            taken[place := self._places[slot.key]] += 1
            alike.setdefault((slot.owner, taken[place]), []).append(k)
            directions[k].zero_() if grad is None else directions[k].copy_(grad)
        self.progress = self.progress.but(taken=tuple(taken))
        if scale is not None:
            torch._foreach_div_(directions, scale.reshape(()))
        for (owner, count), members in alike.items():
            self._correct([slots[k] for k in members], [live[k] for k in members], aim, scope, owner, count)
        self.stepper.step(slots, live, directions, scope.groups)

    def close(self, aim: Aim, neutral: bool) -> bool:
        progress, stepped = self.progress, any(self.progress.taken)
        if not stepped:
            self._begin()
        if aim.correction is not None and (stepped or neutral):
            for slot in (slot for slot, count in zip(self._layout.slots, progress.taken, strict=True) if not count):
                mean = self._of("mean_gradient", progress.mean_gradient, [slot])[0]
                torch.neg(self._of("correction", aim.correction, [slot])[0], out=mean)
        return stepped

    def open(self) -> None:
        self.phase, self.progress = 0, self.progress.but(taken=(0,) * len(self._layout.slots))

    def gradients(self, centre: Tensor, objective: Objective, scope: Scope) -> tuple[Tensor, Tensor]:
        """``s``. An outer loop's term counts where the steps were taken."""
        mean = self._narrow(self.progress.mean_gradient, scope)
        if not objective.curvature:
            return mean, mean
        stepped = torch.as_tensor(self._share(scope), device=mean.device) > 0
        return mean, torch.where(stepped, objective.complete(mean, self._narrow(self.progress.mean_x, scope)), mean)

    def solve(self, task: Task, objective: Objective, scope: Scope) -> Result:
        """Report the steps that were taken, from the centre at which they began."""
        progress, point, descent = self.progress, scope.layout.read(), task.centre[:, :0]
        centre = self._narrow(progress.centre, scope)
        if progress.descent is not None:
            descent = self._narrow(progress.descent, scope)
        elif self._descends:  # the way that was gone, and all that the pulls took back
            descent = (self._narrow(progress.mean_x, scope) - centre).mul_(self._share(scope)).add_(point - centre)

        def inverse_lam() -> Tensor | float:
            if self._lam:
                return 1 / self._lam
            return (norm(descent) / norm(task.gradient + task.correction)).nan_to_num(0, 0, 0)

        return Result(centre, point, descent, inverse_lam, task.memory, torch.zeros_like(task.memory))

    def _correct(self, slots: list[Slot], x: list[Tensor], aim: Aim, scope: Scope, owner: int, count: int) -> None:
        """Turn one group's gradients into its directions, update its sums, and apply the pulls."""
        progress, group = self.progress, scope.groups[owner]
        directions = self._of("direction", self._direction, slots)
        if aim.correction is not None:
            torch._foreach_lerp_(self._of("mean_gradient", progress.mean_gradient, slots), directions, 1 / count)
            torch._foreach_lerp_(self._of("mean_x", progress.mean_x, slots), x, 1 / count)
            torch._foreach_add_(directions, self._of("correction", aim.correction, slots))
        anchors = None if aim.anchor is None else self._of("anchor", aim.anchor, slots)
        if anchors and aim.curvature:
            torch._foreach_add_(directions, x, alpha=aim.curvature)
            torch._foreach_sub_(directions, anchors, alpha=aim.curvature)
        if progress.descent is not None and self._lam:
            weight = groups.throttle(group, scope.peak_lr or 0) / (self._lam * self.steps)
            descents = self._of("descent", progress.descent, slots)
            torch._foreach_sub_(descents, directions, alpha=weight)
            if decay := group["weight_decay"]:
                torch._foreach_sub_(
                    descents, x, alpha=decay * (float(group["lr"]) if self._decouples(group) else weight)
                )
        if self._lam:
            torch._foreach_add_(directions, x, alpha=self._lam)
            torch._foreach_sub_(directions, self._of("centre", progress.centre, slots), alpha=self._lam)
        elif self._lam is None:
            torch._foreach_lerp_(x, self._of("centre", progress.centre, slots), 1 / self.steps)
        if anchors and aim.curvature is None:
            torch._foreach_lerp_(x, anchors, 1 / self.steps)

    def _begin(self) -> None:
        progress = self.progress
        if progress.centre is not None and progress.mean_x is not None:
            progress.mean_x.copy_(progress.centre.copy_(self._layout.read()))
        for total in (progress.mean_gradient, progress.descent):
            if total is not None:
                total.zero_()
        if self.solver.reset:
            self.stepper.clear()

    def _of(self, name: str, rows: Tensor | None, slots: list[Slot]) -> list[Tensor]:
        """The views of ``rows`` for some parameters; they are cut once, and kept while ``name`` is that tensor."""
        assert rows is not None
        if name not in self._views or self._views[name][0] is not rows:
            self._views[name] = rows, self._layout.views(rows)
        views = self._views[name][1]
        return [views[self._places[slot.key]] for slot in slots]

    def _narrow(self, rows: Tensor | None, scope: Scope) -> Tensor:
        assert rows is not None
        return self._layout.narrow(rows, scope.layout)

    def _share(self, scope: Scope) -> Tensor | float:
        """The part of the round's steps that each parameter took."""
        return scope.layout.spread([self.progress.taken[self._places[key]] / self.steps for key in scope.layout.keys])

    def _decouples(self, group: Mapping[str, Any]) -> bool:
        kind = self.solver.optimizer_class
        always = issubclass(kind, torch.optim.AdamW) or kind.__name__ in ("Adafactor", "Muon")
        return always or bool(group.get("decoupled_weight_decay"))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_views": {}}  # pickle would part them from their tensors


def _stepwise(inner: InnerSolver | TorchSolver | None) -> TorchSolver:
    """The torch optimizer that takes the steps."""
    if isinstance(inner, TorchSolver) and inner.steps is None:
        return inner
    if type(inner) is GradientDescent and inner.lr is not None and not inner.limits_given:
        return TorchSolver(torch.optim.SGD, lr=inner.lr)
    raise ValueError(
        "local_steps needs an inner solver with a step size and no step count or stopping rule of its own, "
        f"such as inner=TorchSolver(torch.optim.SGD, lr=0.1) (inner=sgd in the app); got {inner!r}"
    )
