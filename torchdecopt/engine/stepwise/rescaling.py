"""Gives an adaptive optimizer's steps the length that they would have under DDP.

Under DDP it divides by the root mean square of the workers' *mean* gradient. Here it divides by that of a
*single* worker's, which noise and unlike data make up to ``√n`` times larger. The ratio is measured on a few
entries of the gradient, whose mean and mean square travel with the messages.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdecopt.engine.params.layout import Layout
from torchdecopt.engine.state import State
from torchdecopt.network.mixing.poll import Polls
from torchdecopt.network.topology import Topology

_TENSORS, _ENTRIES = 4, 8  # that are watched, and of each; the median of 32 ratios is steady enough
_LEFT = 0.1  # of the mean's own square: what gossip may leave of a single worker's when a probe is read
_MEMORY = 0.9  # of the running sums, from probe to probe
_PACE = 0.3  # the share of the way to each estimate that the factor goes; the first few are rough
_POLL = "rescaling"


@dataclass(frozen=True)
class Scale(State):
    """``probe`` and ``sums`` hold the watched entries, and then their squares."""

    prefix = "rescaling/"

    probe: Tensor  # on its way to the workers' mean
    sums: Tensor  # of the probes' squared means, and their mean squares
    age: int = 0  # the exchanges that the probe has had
    factor: float = 1.0


class Rescaling:
    """Measures the factor on the step size, which is the same on all workers."""

    def __init__(self, layout: Layout, topology: Topology) -> None:
        rng, sizes = np.random.default_rng(0), np.array(layout.sizes)
        places = rng.choice(len(sizes), min(_TENSORS, len(sizes)), replace=False, p=sizes / sizes.sum())
        self._layout, self._workers = layout, topology.present
        self._watched = {
            int(k): torch.from_numpy(rng.choice(sizes[k], min(_ENTRIES * _TENSORS // len(places), sizes[k]), False))
            for k in places
        }
        self._hops = topology.period  # a whole cycle, which is enough if it averages exactly
        if topology.rho > 0:
            self._hops = max(self._hops, math.ceil(math.log(_LEFT / topology.present) / (2 * math.log(topology.rho))))

    def init(self) -> Scale:
        """The state before the first step."""
        zeros = self._layout.zeros(2 * sum(map(len, self._watched.values())))
        return Scale(zeros, zeros)

    def sampled(self, state: Scale, usable: bool) -> Scale:
        """After a round's last step: start a probe from the gradients, if ``usable``, unless one is under way."""
        if state.age:
            return state
        rows, entries = self._layout.zeros(0), []
        for k, chosen in self._watched.items():
            grad = self._layout.slots[k].grad() if usable else None
            found = None if grad is None else grad.reshape(len(rows), -1).index_select(1, chosen.to(grad.device))
            entries.append(self._layout.zeros(len(chosen)) if found is None else found.to(rows))
        sample = torch.cat(entries, 1)
        return state.replace(probe=torch.cat([sample, sample.square()], 1).nan_to_num_(0, 0, 0))

    def mixed(self, state: Scale, probe: Tensor, hops: int, polls: Polls) -> Scale:
        """Take the probe back after some exchanges."""
        factor = state.factor
        for (estimate,) in polls.answers(_POLL):
            if estimate >= 1:
                factor *= (round(estimate, 1) / factor) ** _PACE  # rounded, so that all backends agree
        if state.age + hops < self._hops:
            return state.replace(probe=probe, age=state.age + hops, factor=factor)
        mean, square = probe.chunk(2, 1)
        sums = state.sums.lerp(torch.cat([mean.square(), square], 1), 1 - _MEMORY)
        of_mean, of_one = sums.chunk(2, 1)
        # Unlike data can make the ratio exceed n, as the workers' gradients cancel; DDP's noise then does not.
        polls.ask(_POLL, (of_one / of_mean).nanmedian(1).values.clamp_(1, self._workers).sqrt_())
        return Scale(probe, sums, 0, factor)


def adaptive(options: Mapping[str, Any]) -> bool:
    """Whether the optimizer with these group ``options`` normalises its gradients, and has an ``lr`` to multiply."""
    return "eps" in options and options.get("lr") is not None
