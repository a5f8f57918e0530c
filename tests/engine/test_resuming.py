"""States that travel through other hands: rank 0's alone, a gathered one, and torch.distributed.checkpoint's."""

import io
import warnings

import pytest
import torch
import torch.distributed.checkpoint as dcp
from bowls import mostly_slow
from cases import CASES
from frameworks import assert_same, copied, loss_on_both, network, own_data
from ranks import spawn, threads
from torch.distributed.checkpoint import state_dict as helpers

import torchdecopt as tdo

EXACT = [
    name for name in CASES if "paper" not in name and "decentralized-sgd" not in name and "sonata-quick" not in name
]


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.filterwarnings("ignore:.*does not resume exactly")
@pytest.mark.parametrize("name", mostly_slow(EXACT, "spdo"))
def test_worker_0s_state_leads_every_method_to_the_exact_optimum(name, optima):
    case = CASES[name]
    problem, optimizer = case.build(tdo.InProcessBackend(case.topology))
    for _ in range(7):
        optimizer.step(problem)
    state, first = optimizer.state_dict(), problem.rows()[0]
    problem, optimizer = case.build(tdo.InProcessBackend(case.topology))
    with pytest.warns(UserWarning, match="lacks worker 1.*the tracker"):
        optimizer.load_state_dict({**state, "workers": {"0": state["workers"]["0"]}})
    assert (problem.rows() == first).all() and optimizer.exchanges == state["shared"]["exchanges"]
    for _ in range(case.rounds):
        optimizer.step(problem)
        if (error := (problem.rows() - optima[False]).abs().max()) < max(1e-6, case.tolerance):
            break
    assert error < max(1e-6, case.tolerance)


def train(rank, backend, steps, state=None, save=None, **options):
    """Workers whose optimum is the mean of their ranks."""
    model = torch.nn.Linear(70, 1, bias=False).double()
    torch.nn.init.zeros_(model.weight)
    optimizer = tdo.decentralize(model, torch.optim.SGD(model.parameters(), 0.1, momentum=0.5), backend, **options)
    if state is not None:
        optimizer.load_state_dict(state)
    for _ in range(steps):
        model.weight.grad = model.weight.detach() - rank
        optimizer.step()
    return through_a_file(getattr(optimizer, save)()) if save else (model.weight.detach(), optimizer)


@pytest.mark.filterwarnings("ignore:.*does not resume exactly")
@pytest.mark.slow
@pytest.mark.parametrize("overlap", [False, True])
@pytest.mark.parametrize("workers", [3, 1, 4])
def test_rank_0s_state_loads_on_every_rank_of_any_number(workers, overlap):
    options = {"method": tdo.SPDO, "local_steps": 2, "overlap": overlap}
    state = threads(
        3, lambda r, connect: train(r, connect(tdo.Topology.one_peer(3)), 21, None, "state_dict", **options)
    )[0]

    def resume(rank, connect, steps):
        return train(rank, connect(tdo.Topology.one_peer(workers)), steps, state, **options)

    if workers == 1:
        assert train(0, None, 0, state, **options)[0].flatten().equal(state["workers"]["0"]["x"])
        return
    weights, optimizers = zip(*threads(workers, resume, 200), strict=True)
    assert (torch.cat(weights) - (workers - 1) / 2).abs().max() < 1e-4 and optimizers[0].rounds == 110
    assert sum(optimizer.driver.correction() for optimizer in optimizers).abs().max() < 1e-12


def test_a_gathered_state_resumes_every_rank_exactly():
    def rank_main(rank, connect, *args):
        return train(rank, connect(tdo.Topology.one_peer(3)), *args, local_steps=8)

    states = threads(3, rank_main, 11, None, "gathered_state_dict")
    assert [list(state["workers"]) for state in states] == [["0", "1", "2"], ["1"], ["2"]]
    with warnings.catch_warnings(action="error"):
        assert_same([x for x, _ in threads(3, rank_main, 9, states[0])], [x for x, _ in threads(3, rank_main, 20)])


def test_a_state_saved_inside_mean_model_holds_the_workers_own():
    problem, optimizer = CASES["spdo"].build(tdo.InProcessBackend(CASES["spdo"].topology))
    optimizer.step(problem)
    own = optimizer.state_dict()["workers"]
    with optimizer.mean_model():
        assert_same(optimizer.state_dict()["workers"], own)
        assert problem.rows().std(0).max() == 0


BUILDERS = {
    "decentralize": lambda m, b: tdo.decentralize(m, torch.optim.AdamW(m.parameters(), 0.03), b, overlap=True),
    "catalyst": lambda m, b: tdo.DCatalyst(
        tdo.SONATA(m, b, local_steps=3, inner=tdo.TorchSolver(torch.optim.Adam, lr=0.03))
    ),
}


def through_dcp(rank, folder):
    def run(build, steps, load=None, save=None):
        torch.manual_seed(rank)
        model = network()
        optimizer = build(model, tdo.DistributedBackend(tdo.Topology.one_peer(2)))
        load and load(model, optimizer)
        assert optimizer.grad_evals == steps.start
        for step in steps:
            torch.manual_seed(step)
            optimizer.zero_grad()
            torch.nn.functional.mse_loss(model(own_data(rank)[:][0]), own_data(rank)[:][1]).backward()
            optimizer.step()
        optimizer.zero_grad()
        save and save(model, optimizer)
        assert optimizer.state_dict() and optimizer.grad_evals == steps.stop
        return copied(model)

    def save(model, optimizer):
        dcp.save(
            dict(zip("mo", helpers.get_state_dict(model, optimizer), strict=True)), checkpoint_id=folder / "helpers"
        )
        dcp.save({"o": optimizer}, checkpoint_id=folder / "direct")
        full = helpers.StateDictOptions(full_state_dict=True, cpu_offload=True)
        if state := helpers.get_optimizer_state_dict(model, optimizer, options=full):
            torch.save(state, folder / "full.pt")

    def by_helpers(model, optimizer):
        dcp.load(
            state := dict(zip("mo", helpers.get_state_dict(model, optimizer), strict=True)),
            checkpoint_id=folder / "helpers",
        )
        helpers.set_state_dict(model, optimizer, model_state_dict=state["m"], optim_state_dict=state["o"])

    def from_rank_0(model, optimizer):
        helpers.set_optimizer_state_dict(model, optimizer, torch.load(folder / "full.pt"))

    for build in BUILDERS.values():
        run(build, range(7), save=save)
        whole = run(build, range(30))
        assert_same(run(build, range(7, 30), by_helpers), whole)
        assert_same(run(build, range(7, 30), lambda _, o: dcp.load({"o": o}, checkpoint_id=folder / "direct")), whole)
        with pytest.warns(UserWarning, match="rank 1 loaded lacks worker 1"):
            assert loss_on_both(run(build, range(7, 30), from_rank_0)) < 1
    return loss_on_both(whole)


@pytest.mark.slow
def test_torchs_distributed_checkpoints_resume_exactly_and_take_no_step(tmp_path):
    assert max(spawn(2, through_dcp, tmp_path)) < 1
