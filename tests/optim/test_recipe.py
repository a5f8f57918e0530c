"""What the proximal methods add under local steps."""

import pytest
import torch
from bowls import LOCAL, Bowls, distance, sgd
from cases import GRAPH

import torchdecopt as tdo


def test_sonata_follows_the_damped_tracker_and_nesterovs_outer_momentum():
    w, noise = GRAPH.matrix(), torch.randn(4, 3, 5, 2, dtype=torch.float64)
    x = torch.ones(5, 2, dtype=torch.float64, requires_grad=True)
    options = {"local_steps": 3, "tracker_gain": 0.4, "outer_momentum": 0.5}
    optimizer = tdo.SONATA([x], tdo.InProcessBackend(GRAPH), 2.0, inner=sgd(0.1), **options)
    point, h, u, lead = x.detach().clone(), 0, 0, 0
    for targets in noise:
        centre, t, s = point, point, 0
        for target in targets:
            s, t = s + (t - target) / 3, t - 0.1 * (t - target + h + 2 * (t - centre)) + lead / 3
            centre = centre + lead / 3
            x.grad = x.detach() - target
            optimizer.step()
        point, h = w @ t, h + 0.4 * (w @ (h + s) - h - s)
        u = 0.5 * u + point - centre
        lead = 0.5 * u
    torch.testing.assert_close(x.detach(), point)
    torch.testing.assert_close(optimizer.correction, h)


TRACKED = [name for name in LOCAL if name != "sgd"]


@pytest.mark.slow
@pytest.mark.parametrize("overlap", [False, True])
@pytest.mark.parametrize("name", TRACKED)
def test_the_optimum_stays_exact(name, overlap):
    run = Bowls(LOCAL[name], tracker_gain=0.5, outer_momentum=0.3, overlap=overlap).rounds(220)
    assert (run.a - 2).abs().max() < 1e-3 > distance(run.b, -2) and run.optimizer.correction.sum(0).abs().max() < 1e-12


def excess_losses(build):
    """On least squares, at each step of a round of 20, as a mean over rounds and over 8 runs that never meet."""
    generator = torch.Generator().manual_seed(0)
    x = torch.zeros(1, 8, 20, requires_grad=True)
    optimizer, excess = build([x]), []
    for _ in range(300):
        inputs = torch.randn(8, 16, 20, generator=generator)
        errors = inputs @ (x.detach()[0, ..., None] - 1) + torch.randn(8, 16, 1, generator=generator)
        x.grad = (2 * inputs * errors).mean(1)[None]
        optimizer.step()
        excess.append((x.detach() - 1).square().sum() / 8)
    return torch.stack(excess).view(-1, 20)[5:].mean(0)


@pytest.mark.slow
@pytest.mark.parametrize("inner", [{"lr": 0.01, "momentum": 0.9}, {"lr": 0.1}])
@pytest.mark.parametrize(
    ("method", "options"),
    [
        (tdo.SPDO, {}),
        (tdo.SPDO, {"outer_momentum": 0.5}),
        (tdo.AcceleratedSPDO, {}),
        (tdo.SONATA, {"outer_momentum": 0.5}),
    ],
)
def test_no_step_of_a_round_leaves_a_much_worse_model_than_the_one_before(method, options, inner):
    backend = tdo.InProcessBackend(tdo.Topology.ring(1))
    ours = excess_losses(lambda x: method(x, backend, local_steps=20, inner=sgd(**inner), **options))
    plain = excess_losses(lambda x: torch.optim.SGD(x, **inner))
    assert (ours < 1.15 * ours.roll(1)).all()  # a jump to the centre would double it
    assert options or ours[-1] < 1.2 * plain[-1]
