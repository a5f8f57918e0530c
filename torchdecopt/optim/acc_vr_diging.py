"""Acc-VR-DIGing."""

import math

from torch import Tensor

from torchdecopt.engine.link import Link
from torchdecopt.optim.acc_vr_extra import AccVREXTRA, AccVREXTRARule

_LARGEST = 1 - math.sqrt(0.5)  # eigenvalue of D, so that V² is at most 1/2


class AccVRDIGingRule(AccVREXTRARule):
    """The update of :class:`AccVRDIGing`."""

    def condition(self) -> float:
        least, most = self.spectrum
        return (most / least / _LARGEST) ** 2

    def matrices(self, z: Tensor, link: Link) -> tuple[Tensor, Tensor]:
        scale = -_LARGEST / self.spectrum[1]
        once = scale * link.change(self.gossip, z)
        twice = scale * link.change(self.gossip, once)
        return twice, 2 * once - twice


class AccVRDIGing(AccVREXTRA):
    """Accelerated gradient tracking with variance reduction: two gossips a round.

    The rule and the arguments are those of :class:`AccVREXTRA`, with D scaled to a largest eigenvalue of
    ``1 − 1/√2``, and::

        U² = D²;   V² = I − (I − D)²;   k = 1 / σ²

    >>> x, data = torch.zeros(2, 1, requires_grad=True), torch.tensor([[0.0, 1.0], [2.0, 5.0]])
    >>> opt = AccVRDIGing([x], InProcessBackend(Topology.ring(2)), mu=1.0, num_samples=2)
    >>> def closure(indices=torch.tensor([[0, 1], [0, 1]]), weights=0.5):
    ...     (weights * (x - data.gather(1, indices)).square() / 2).sum().backward()
    >>> for _ in range(400):
    ...     opt.step(closure)
    >>> x.detach().round(decimals=3).flatten()
    tensor([2., 2.])

    Reference: Li, Lin and Fang, 2022. The form has not been checked against any source.
    """

    rule_class = AccVRDIGingRule
