"""Mudag."""

from torch import Tensor

from torchdecopt.optim.dpag import NesterovMethod


class Mudag(NesterovMethod):
    """Multi-consensus decentralized accelerated gradient: a first-order rival for smooth objectives.

    From ``y = s⁻ = x``, with ``m = (1 − √(μ lr)) / (1 + √(μ lr))``::

        s = y − lr ∇f_i(y);   t = mix(s + x − s⁻);   s⁻ ← s;   y ← t + m (t − x);   x ← t

    This form converges to the optimum, but has not been checked against the original paper. The arguments
    are those of :class:`DPAG`, without ``prox``.

    >>> x = torch.zeros(3, 1, requires_grad=True)
    >>> opt = Mudag([x], InProcessBackend(Topology.ring(3)), mu=1.0)
    >>> for _ in range(60):
    ...     _ = opt.step(lambda: (x - torch.tensor([[0.0], [1.0], [5.0]])).square().sum().div(2).backward())
    >>> x.detach().round(decimals=3).flatten()
    tensor([2., 2., 2.])
    """

    _takes_prox = False

    def _round(self, x: Tensor) -> Tensor:
        # `_h` holds x − s⁻, built from gossip's changes alone so that rounding cannot shift its mean.
        y = x + self._lead
        g = self._estimate(y)
        lr = self._lr()
        t = y - lr * g + self._h
        change = t.clone()
        self._mix(self._gossip, changes=[change])
        self._h += change
        t += change
        self._lead = self._momentum(lr) * (t - x)
        return t
