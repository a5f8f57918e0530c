"""Sites of two ranks each, under DDP and under FSDP2."""

import os
import time

import pytest
import torch
import torch.distributed as dist
from digits import X, Y
from sites import SiteFleet, own_backend
from torch import nn
from torch.distributed.fsdp import fully_shard

import torchdecopt as tdo

pytestmark = pytest.mark.slow


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(64, 33), nn.ReLU(), nn.Linear(33, 10)).double()


def batch(site, sites, step):
    own = (site == Y % sites).nonzero()[:, 0]
    return own[torch.randint(len(own), (32,), generator=torch.Generator().manual_seed(step))]


def spread(model, kind):
    return nn.parallel.DistributedDataParallel(model) if kind == "ddp" else fully_shard(model)


def advance(model, optimizer):
    backend = optimizer.backend
    rows = batch(backend.rank, len(backend.names), optimizer.steps)[dist.get_rank() :: 2]
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(X[rows].double()), Y[rows]).backward()
    optimizer.step()


@torch.no_grad()
def outputs(model):
    return model(X[:3].double()).tolist()


def undisturbed(post, kind):
    backend = own_backend(post, timeout=30)

    def run(stop, inner=lambda params: torch.optim.AdamW(params, 0.01), folder=None, **options):
        model = spread(network(), kind)
        optimizer = tdo.decentralize(model, inner(model.parameters()), backend, **options)
        checkpoints = tdo.Checkpointer(post.folder / f"{folder}-{backend.name}", optimizer)
        checkpoints.load()
        while optimizer.steps < stop:
            advance(model, optimizer)
        if folder:
            checkpoints.save()
        own = outputs(model)
        with torch.no_grad(), optimizer.mean_model():
            return own, float((model(X.double()).argmax(1) == Y).float().mean())

    exact, _ = run(9, lambda params: torch.optim.SGD(params, 0.1, momentum=0.9), codec=None)
    run(5, folder="saved", bits=1.5, overlap=2)
    assert run(12, folder="saved", bits=1.5, overlap=2) == run(12, bits=1.5, overlap=2)
    own, accuracy = run(70, bits="auto", overlap=2)
    if accuracy <= 0.85:  # a busy machine may leave it the least budget, which takes more steps
        own, accuracy = run(400, bits="auto", overlap=2)
    post.report(exact=exact, own=own, accuracy=accuracy)


@pytest.mark.parametrize("kind", ["ddp", "fsdp"])
def test_a_site_of_two_ranks_is_one_worker_and_resumes_exactly(kind):
    with SiteFleet(2, [1], undisturbed, kind, ranks=2) as fleet:
        assert not any(map(fleet.wait, range(4))), fleet.story()
        seen = [fleet.seen(process) for process in range(4)]
    backend = tdo.InProcessBackend(tdo.Topology.one_peer(2))
    stack = tdo.WorkerStack(network(), backend)
    optimizer = tdo.decentralize(stack, torch.optim.SGD(stack.parameters(), 0.1, momentum=0.9), backend, codec=None)
    for step in range(9):
        rows = torch.stack([batch(site, 2, step) for site in range(2)])
        optimizer.zero_grad()
        (2 * nn.functional.cross_entropy(stack(X[rows].double()).flatten(0, 1), Y[rows].flatten())).backward()
        optimizer.step()
    expected = stack(X[:3].double().expand(2, -1, -1)).tolist()
    torch.testing.assert_close([own["exact"] for own in seen], expected * 2, atol=1e-9, rtol=0)
    assert seen[0]["own"] == seen[2]["own"] != seen[1]["own"] and seen[0]["accuracy"] > 0.85


def endless(post, kind):
    backend = own_backend(post)
    model = spread(network(), kind)
    optimizer = tdo.decentralize(model, torch.optim.AdamW(model.parameters(), 0.01), backend, overlap=True)
    post.report(first=optimizer.steps)
    while True:
        time.sleep(0.005)
        advance(model, optimizer)
        if optimizer.steps % 10 == 0:
            own = torch.tensor(outputs(model))
            dist.all_gather(both := [own.clone(), own.clone()], own)
            assert torch.equal(*both)
            with torch.no_grad(), optimizer.mean_model():
                right = model(X.double()).argmax(1) == Y
            worst = min(float(right[site == Y % 3].float().mean()) for site in backend.alive)
            post.report(steps=optimizer.steps, alive=backend.alive, worst=worst, pid=os.getpid())


@pytest.mark.parametrize("kind", ["ddp", "fsdp"])
def test_a_site_that_loses_a_rank_is_left_out_and_rejoins_whole(kind):
    with SiteFleet(3, [0], endless, kind, ranks=2) as fleet:
        fleet.until(range(6), lambda seen: "steps" in seen)
        fleet.kill(5)  # the second rank of site 2
        fleet.until([0, 1, 3, 4], lambda seen: seen["alive"] == [0, 1] and seen["worst"] > 0.9)
        assert fleet.wait(2)
        fleet.start(2, 5)
        seen = fleet.until(range(6), lambda seen: seen.get("alive") == [0, 1, 2] and seen["worst"] > 0.9)
        assert seen[2]["first"] == seen[5]["first"] > 0
