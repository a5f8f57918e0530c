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


@pytest.mark.slow
def test_second_moments_that_an_adapter_names_are_shared_and_lead_to_the_common_optimum():
    def rank_main(rank, connect, kind):
        model = torch.nn.Linear(64, 1, bias=False)
        optimizer = tdo.decentralize(
            model, kind(model.parameters()), connect(tdo.Topology.one_peer(2)), correct_gradients=False
        )
        for _ in range(400):
            model.weight.grad = (1, 9)[rank] * (model.weight.detach() - rank)
            optimizer.step()
        return model.weight.mean().item()

    assert threads(2, rank_main, Described)[0] == pytest.approx(0.9, abs=0.03)
    assert abs(threads(2, rank_main, Normalised)[0] - 0.9) > 0.2


class OwnAdamax(torch.optim.Optimizer):
    """Has torch's names for its options and its state, and not its class."""

    def __init__(self, params):
        super().__init__(params, {"lr": 0.0, "betas": (0.9, 0.999), "eps": 1e-8})

    def step(self):
        for p in self.param_groups[0]["params"]:
            self.state[p].setdefault("exp_inf", p.grad.abs())


def test_a_second_moment_is_recognised_by_its_name_whatever_the_optimizers_class():
    def rank_main(rank, connect):
        model = torch.nn.Linear(64, 1, bias=False)
        own = OwnAdamax(model.parameters())
        optimizer = tdo.decentralize(model, own, connect(tdo.Topology.one_peer(2)), codec=None)
        model.weight.grad = torch.full((1, 64), 1.0 + 2 * rank)
        for _ in range(21):
            optimizer.step()
        return own.state[model.weight]["exp_inf"].unique().tolist()

    assert threads(2, rank_main) == [[2.0], [2.0]]


def test_only_an_optimizer_class_can_be_registered():
    with pytest.raises(TypeError, match="takes an optimizer class"):
        PowerAdapter.register(torch.optim.SGD([torch.zeros(1)]))
