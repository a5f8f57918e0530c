"""The ``local_steps`` style: a round spread over calls of ``step()``, each with one minibatch gradient."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchdecopt import checks
from torchdecopt.engine.local_solver import ProximalTerms, Result, Scope, StepwiseSolver, Task
from torchdecopt.engine.objective import Objective
from torchdecopt.engine.params import groups
from torchdecopt.engine.params.layout import Layout, Slot
from torchdecopt.engine.state import Momentum, Position, State, Vector
from torchdecopt.solvers.base import InnerSolver
from torchdecopt.solvers.gradient import GradientDescent
from torchdecopt.solvers.stepper import TorchLocalSolver
from torchdecopt.solvers.subproblem import norm
from torchdecopt.solvers.torch_solver import TorchSolver


@dataclass(frozen=True)
class Progress(State):
    """A round so far. A method without a correction needs only ``taken``."""

    prefix = "local/"

    taken: tuple[int, ...]  # steps per parameter; none while it is frozen, or when the gradients overflow
    centre: Position | None = None
    mean_x: Position | None = None
    mean_gradient: Vector | None = None
    descent: Momentum | None = None


class LocalSteps(TorchLocalSolver, StepwiseSolver):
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
        if lam and self.defaults.get("lr") == 0:  # a warm-up by hand from 0: the rate that this λ stands for
            self.announced_lr = 1 / (lam * self.steps)

    def bind(self, layout: Layout) -> None:
        super().bind(layout)
        self._layout, self.progress = layout, self.blank(layout)
        self._places = {key: place for place, key in enumerate(layout.keys)}
        self._directions: dict[int, Tensor] = {}
        # The last round: its sums, where its steps ended, and its lead.
        self._closed: tuple[Progress, Tensor | None, Tensor | None] = self.progress, None, None

    def blank(self, layout: Layout) -> Progress:
        taken = (0,) * len(layout.slots)
        if not self._tracked:
            return Progress(taken)
        descent = layout.zeros() if self._descends and self._lam else None
        return Progress(taken, layout.zeros(), layout.zeros(), layout.zeros(), descent)

    def inner_states(self, key: int) -> list[dict[str, Any]]:
        return self.stepper.states(key)

    def step(self, aim: ProximalTerms, scope: Scope, scale: Tensor | None, factor: float) -> None:
        slots = scope.layout.slots
        if all(slot.param.grad is None for slot in slots):
            return
        if not any(self.progress.taken):
            self._begin()
        taken = list(self.progress.taken)
        alike: dict[tuple[int, int], list[int]] = {}
        for k, slot in enumerate(slots):
            taken[place := self._places[slot.key]] += 1
            alike.setdefault((slot.owner, taken[place]), []).append(k)
        self.progress = self.progress.replace(taken=tuple(taken))
        if self.stepper.direct and not self._tracked and aim.anchor is None:  # just as if we were not here
            slots, live, directions = [], [], []
        else:
            live = [slot.live() for slot in slots]
            directions = self._gradients(slots, live, scale)
            for (owner, count), members in alike.items():
                self._correct([slots[k] for k in members], [live[k] for k in members], aim, scope, owner, count)
        if scale is not None:  # only now, since a gradient in half precision loses digits
            groups.unscale(scope.groups, scale)
        with groups.lengthened(factor, scope.groups if factor != 1 else (), self.solver.optimizer_class):
            self.stepper.step(slots, live, directions, scope.groups)

    def close(self, aim: ProximalTerms, neutral: bool) -> bool:
        progress, stepped = self.progress, any(self.progress.taken)
        if not stepped:
            self._begin()
        if aim.correction is not None and (stepped or neutral):
            for slot in (slot for slot, count in zip(self._layout.slots, progress.taken, strict=True) if not count):
                mean = self._of("mean_gradient", progress.mean_gradient, [slot])[0]
                torch.neg(self._of("correction", aim.correction, [slot])[0], out=mean)
        self._closed = progress, self._layout.read() if self._tracked else None, aim.lead
        return stepped

    def open(self) -> None:
        self.phase, self.progress = 0, self.progress.replace(taken=(0,) * len(self._layout.slots))

    def gradients(self, centre: Tensor, objective: Objective, scope: Scope) -> tuple[Tensor, Tensor]:
        """``s``. An outer loop's term counts where the steps were taken."""
        progress = self._closed[0]
        mean = self._narrow(progress.mean_gradient, scope)
        if not objective.curvature:
            return mean, mean
        stepped = torch.as_tensor(self._share(scope), device=mean.device) > 0
        return mean, torch.where(stepped, objective.complete(mean, self._narrow(progress.mean_x, scope)), mean)

    def solve(self, task: Task, objective: Objective, scope: Scope) -> Result:
        """Report the steps that were taken, from the centre at which they began."""
        progress, point, descent = self._closed[0], self._narrow(self._closed[1], scope), task.centre[:, :0]
        first = centre = self._narrow(progress.centre, scope)
        share, lead = self._share(scope), None if self._closed[2] is None else self._narrow(self._closed[2], scope)
        if lead is not None:
            centre = first + share * lead
        if progress.descent is not None:
            descent = self._narrow(progress.descent, scope)
        elif self._descends:  # the way that was gone, and all that the pulls took back
            pulled = self._narrow(progress.mean_x, scope) - first
            if lead is not None:
                pulled -= (share - 1 / self.steps) / 2 * lead
            descent = pulled.mul_(share).add_(point - centre)

        def inverse_lam() -> Tensor | float:
            if self._lam:
                return 1 / self._lam
            return (norm(descent) / norm(task.gradient + task.correction)).nan_to_num(0, 0, 0)

        return Result(centre, point, descent, inverse_lam, task.memory, torch.zeros_like(task.memory))

    def _gradients(self, slots: list[Slot], live: list[Tensor], scale: Tensor | None) -> list[Tensor]:
        """A copy of the gradients, unscaled, in which a missing one is zero."""
        for slot, tensor in zip(slots, live, strict=True):  # fused optimizers need the parameter's memory format
            if slot.key not in self._directions or self._directions[slot.key].stride() != tensor.stride():
                self._directions[slot.key] = torch.empty_like(tensor)
        directions, grads = [self._directions[slot.key] for slot in slots], [slot.grad() for slot in slots]
        if missing := [direction for direction, grad in zip(directions, grads, strict=True) if grad is None]:
            torch._foreach_zero_(missing)
        present = [direction for direction, grad in zip(directions, grads, strict=True) if grad is not None]
        torch._foreach_copy_(present, [grad for grad in grads if grad is not None])
        if scale is not None:
            torch._foreach_div_(directions, scale.reshape(()))
        return directions

    def _correct(
        self, slots: list[Slot], x: list[Tensor], aim: ProximalTerms, scope: Scope, owner: int, count: int
    ) -> None:
        """Turn one group's gradients into its directions, update its sums, and apply the pulls."""
        progress, group = self.progress, scope.groups[owner]
        directions = [self._directions[slot.key] for slot in slots]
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
            if decay := group.get("weight_decay"):
                decoupled = groups.decouples(self.solver.optimizer_class, group) and group["lr"] is not None
                torch._foreach_sub_(descents, x, alpha=decay * (float(group["lr"]) if decoupled else weight))
        if self._lam:
            torch._foreach_add_(directions, x, alpha=self._lam)
            torch._foreach_sub_(directions, self._of("centre", progress.centre, slots), alpha=self._lam)
        elif self._lam is None:
            torch._foreach_lerp_(x, self._of("centre", progress.centre, slots), 1 / self.steps)
        if anchors and aim.curvature is None:
            torch._foreach_lerp_(x, anchors, 1 / self.steps)
        if aim.lead is not None:  # the centre moves along too, or the proximal term would take the lead back
            leads, gone = self._of("lead", aim.lead, slots), (count - 1) / self.steps
            torch._foreach_add_(x, leads, alpha=(1 + gone * (self._lam is None)) / self.steps)
            if self._lam:
                torch._foreach_sub_(directions, leads, alpha=self._lam * gone)

    def _begin(self) -> None:
        progress, self._closed = self.progress, (self.progress, None, None)
        if progress.centre is not None and progress.mean_x is not None:
            progress.mean_x.copy_(progress.centre.copy_(self._layout.read()))
        for total in (progress.mean_gradient, progress.descent):
            if total is not None:
                total.zero_()
        if self.solver.reset:
            self.stepper.clear()

    def _of(self, name: str, rows: Tensor | None, slots: list[Slot]) -> list[Tensor]:
        """The views of ``rows`` for some parameters."""
        assert rows is not None
        views = self._layout.kept(name, rows)
        return [views[self._places[slot.key]] for slot in slots]

    def _narrow(self, rows: Tensor | None, scope: Scope) -> Tensor:
        assert rows is not None
        return self._layout.narrow(rows, scope.layout)

    def _share(self, scope: Scope) -> Tensor | float:
        """The part of the round's steps that each parameter took."""
        return scope.layout.spread([self._closed[0].taken[self._places[key]] / self.steps for key in scope.layout.keys])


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
