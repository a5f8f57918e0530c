"""A user can tell the library about an optimizer that it does not know."""

import pytest
import torch
from ranks import threads

import torchdecopt as tdo


class Normalised(torch.optim.Optimizer):
    """RMSprop, under names of its own."""

    def __init__(self, params):
        super().__init__(params, {"lr": 0.02})

    @torch.no_grad()
    def step(self):
        for p in self.param_groups[0]["params"]:
            power = self.state[p].setdefault("power", p.grad.square()).lerp_(p.grad.square(), 0.01)
            p.addcdiv_(p.grad, power.sqrt(), value=-self.param_groups[0]["lr"])


class Described(Normalised):
    pass


class PowerAdapter(tdo.OptimizerAdapter):
    def second_moments(self, group, shape):
        return {"power": torch.Size(shape).numel()}


PowerAdapter.register(Described)


def test_second_moments_that_an_adapter_names_are_shared_and_lead_to_the_common_optimum():
    def rank_main(rank, connect, kind):
        model = torch.nn.Linear(64, 1, bias=False)
        optimizer = tdo.decentralize(model, kind(model.parameters()), connect(tdo.Topology.one_peer(2)))
        for _ in range(400):
            model.weight.grad = (1, 9)[rank] * (model.weight.detach() - rank)
            optimizer.step()
        return model.weight.mean().item()

    assert threads(2, rank_main, Described)[0] == pytest.approx(0.9, abs=0.03)
    assert abs(threads(2, rank_main, Normalised)[0] - 0.9) > 0.2


def test_only_an_optimizer_class_can_be_registered():
    with pytest.raises(TypeError, match="takes an optimizer class"):
        PowerAdapter.register(torch.optim.SGD([torch.zeros(1)]))
