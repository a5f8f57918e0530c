"""Teachers, merged adapters, masks and unit vectors; and parameters whose gradient is missing or complex."""

import copy
import warnings

import pytest
import torch
from digits import X, built
from ranks import threads
from torch import nn, optim
from torch.nn.utils import parametrizations, prune

import torchdecopt as tdo

PAIR = tdo.Topology.one_peer(2)


def steps(model, optimizer, rank, count, after=lambda: None):
    for step in range(optimizer.steps, optimizer.steps + count):
        optimizer.zero_grad()
        (model(X[step % 9 + rank :: 50]) - rank).square().mean().backward()
        optimizer.step()
        after()


class Taught(nn.Module):
    def __init__(self, frozen=True):
        super().__init__()
        self.base, self.student = nn.Linear(64, 64).requires_grad_(False), nn.Linear(64, 2)
        self.teacher = copy.deepcopy(self.student).requires_grad_(not frozen)

    def forward(self, x):
        return self.student(self.base(x))

    def follow(self):
        for slow, quick in zip(self.teacher.parameters(), self.student.parameters(), strict=True):
            slow.data.lerp_(quick.data, 0.1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("frozen", [True, False])
def test_a_teacher_is_saved_and_averaged_and_a_base_that_has_not_changed_is_not(frozen):
    def rank_main(rank, connect):
        def start():
            model = built(lambda: Taught(frozen))
            inner = optim.AdamW((model if frozen else model.student).parameters(), 0.01)
            return model, tdo.decentralize(model, inner, connect(PAIR), local_steps=4)

        (model, optimizer), (again, resumed) = start(), start()
        steps(model, optimizer, rank, 10, model.follow)
        resumed.load_state_dict(state := optimizer.state_dict())
        assert sum(rows.numel() for rows in state["workers"][str(rank)].values() if torch.is_tensor(rows)) < 64 * 64
        assert resumed.state_dict()["workers"][str(rank)]["changed/teacher.bias"].equal(model.teacher.bias)
        for run in ((model, optimizer), (again, resumed)):
            steps(*run, rank, 5, run[0].follow)
        torch.testing.assert_close(again.state_dict(), model.state_dict(), rtol=0, atol=0)
        own = model.teacher.weight.detach().clone()
        with optimizer.mean_model():
            mean = model.teacher.weight.detach().clone()
        assert model.teacher.weight.equal(own)
        return own, mean

    (first, mean), (second, same) = threads(2, rank_main)
    assert mean.equal(same) and not first.equal(second) and mean.allclose((first + second) / 2)


def test_a_teacher_that_gets_gradients_is_saved_and_resumes_exactly():
    def start():
        model = built(lambda: Taught(frozen=False))
        model.register_forward_hook(lambda own, inputs, output: output + own.teacher(inputs[0]))
        return model, tdo.decentralize(model, optim.SGD(model.student.parameters(), 0.1))

    (model, optimizer), (again, resumed) = start(), start()
    steps(model, optimizer, 0, 5, model.follow)
    assert model.teacher.weight.grad is not None and not model.teacher.weight.equal(again.teacher.weight)
    resumed.load_state_dict(optimizer.state_dict())
    for run in ((model, optimizer), (again, resumed)):
        steps(*run, 0, 3, run[0].follow)
    torch.testing.assert_close(again.state_dict(), model.state_dict(), rtol=0, atol=0)


def test_a_teacher_that_is_in_the_optimizer_and_never_gets_a_gradient_does_not_decay():
    def rank_main(rank, connect):
        model = built(lambda: Taught(frozen=False))
        optimizer = tdo.decentralize(model, optim.AdamW(model.parameters(), 0.01, weight_decay=1), connect(PAIR))
        steps(model, optimizer, rank, 25)
        return model

    first = built(Taught).teacher.weight
    assert all(own.teacher.weight.equal(first) and not own.student.weight.equal(first) for own in threads(2, rank_main))


def test_a_state_from_before_a_frozen_parameter_changed_warns_and_one_of_another_module_is_refused():
    model = Taught()
    optimizer = tdo.decentralize(model, optim.SGD(model.student.parameters(), 0.1))
    steps(model, optimizer, 0, 1)
    early = optimizer.state_dict()
    model.follow()
    with pytest.warns(UserWarning, match=r"teacher\.bias has changed in this run"):
        optimizer.load_state_dict(early)
    other = tdo.decentralize(model.student, optim.SGD(model.student.parameters(), 0.1))
    with pytest.raises(tdo.CheckpointError, match=r"frozen parameter teacher\.weight that this model lacks"):
        other.load_state_dict(optimizer.state_dict())


def test_a_head_that_a_plain_optimizer_trains_stays_each_workers_own():
    def rank_main(rank, connect):
        model = built(lambda: nn.Sequential(nn.Linear(64, 4), nn.Linear(4, 1)))
        optimizer = tdo.decentralize(model, optim.SGD(model[0].parameters(), 0.01), connect(PAIR))
        head = optim.SGD(model[1].parameters(), 0.1)
        steps(model, optimizer, rank, 20, lambda: (head.step(), head.zero_grad()))
        with optimizer.mean_model():
            return model(X).mean().item()

    assert threads(2, rank_main) == pytest.approx([0, 1], abs=0.1)


class Merging(nn.Module):
    """An adapter that is part of its base in eval mode."""

    def __init__(self):
        super().__init__()
        self.base = nn.Linear(64, 8, bias=False).requires_grad_(False)
        self.down, self.up = nn.Parameter(torch.randn(2, 64) / 8), nn.Parameter(torch.zeros(8, 2))

    def forward(self, x):
        return self.base(x) + self.training * (x @ (self.up @ self.down).T)

    def train(self, mode=True):
        self.base.weight.data += (self.training - mode) * (self.up @ self.down).data
        return super().train(mode)

    def merge_for_good(self):
        self.base.weight.data += (self.up @ self.down).data
        self.up.data.zero_()


def merging(rank, connect):
    model = nn.Sequential(built(Merging))
    optimizer = tdo.decentralize(model, optim.SGD(model.parameters(), 0.1), connect(PAIR), local_steps=4)
    steps(model, optimizer, rank, 7)
    return model, optimizer


@pytest.mark.filterwarnings("error")
def test_an_adapter_that_is_merged_for_an_evaluation_leaves_its_base_as_it_was():
    def rank_main(rank, connect):
        model, optimizer = merging(rank, connect)
        for _ in range(2):
            with optimizer.mean_model():
                outputs = model.eval()(X)
                optimizer.state_dict()
                assert "weight" not in [name for name, p in model[0].base.named_parameters() if held(optimizer, p)]
            assert not model[0].training
            model.train()
        return outputs, model[0].base.weight

    def held(optimizer, p):
        return any(p is tensor for tensor in optimizer.driver.mean.held)

    (ours, base), (theirs, _) = threads(2, rank_main)
    torch.testing.assert_close([ours, base], [theirs, built(Merging).base.weight], rtol=0, atol=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("keep", [True, False])
def test_merging_for_good_leaves_the_mean_of_the_bases_in_the_mean_model(keep):
    def rank_main(rank, connect):
        model, optimizer = merging(rank, connect)
        with optimizer.mean_model(keep=True) if keep else torch.no_grad():
            model[0].merge_for_good()
        steps(model, optimizer, rank, 3)
        own = model[0].base.weight.clone()
        with optimizer.mean_model():
            return own, model[0].base.weight.clone()

    (ours, mean), (theirs, same) = threads(2, rank_main)
    assert ours.equal(theirs) == keep and not ours.equal(built(Merging).base.weight)
    assert mean.equal(same) and mean.allclose((ours + theirs) / 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "united"),
    [({}, True), ({"local_steps": 8}, True), ({"overlap": 2}, True), ({"buffers": "local"}, False)],
    ids=str,
)
def test_bases_into_which_each_rank_has_merged_its_own_adapter_become_their_mean_in_training(options, united):
    def rank_main(rank, connect):
        def start():
            model = built(Merging)
            return model, tdo.decentralize(model, optim.SGD(model.parameters(), 0.1), connect(PAIR), **options)

        steps(*(run := start()), rank, 7)
        run[0].up.data += 0.01 * rank
        run[0].merge_for_good()
        merged = run[0].base.weight.clone()
        steps(*run, rank, 1)
        (resumed := start())[1].load_state_dict(run[1].state_dict())
        for own in (run, resumed):
            steps(*own, rank, 34)
        torch.testing.assert_close(resumed[0].state_dict(), run[0].state_dict(), rtol=0, atol=0)
        return merged, run[0].base.weight

    (ours, later), (theirs, other) = threads(2, rank_main)
    assert not ours.allclose(theirs)
    torch.testing.assert_close([later, other], [(ours + theirs) / 2] * 2 if united else [ours, theirs])


def test_neither_a_teacher_nor_a_base_that_an_evaluation_has_rounded_is_sent_in_training():
    def rank_main(rank, connect):
        model = built(lambda: nn.Sequential(Taught(), nn.Linear(2, 64), Merging()))
        optimizer = tdo.decentralize(model, optim.SGD(model.parameters(), 0.1), connect(PAIR), local_steps=4)
        steps(model, optimizer, rank, 7, model[0].follow)
        model.eval().train()
        before = [p.clone() for p in (model[0].teacher.weight, model[2].base.weight)]
        steps(model, optimizer, rank, 30)
        assert model[0].teacher.weight.equal(before[0]) and model[2].base.weight.equal(before[1])
        return before

    assert not any(map(torch.equal, *threads(2, rank_main)))


@pytest.mark.parametrize("for_good", [False, True])
def test_in_bf16_a_small_merge_is_told_from_the_rounding_of_one_that_was_taken_out_again(for_good):
    def rank_main(rank, connect):
        model = built(Merging).bfloat16()
        optimizer = tdo.decentralize(model, optim.SGD(model.parameters(), 0.1), connect(PAIR), local_steps=4)
        model.up.grad = torch.full_like(model.up, 0.03 + 0.02 * rank)  # which changes the base by about 1%
        optimizer.step()
        model.merge_for_good() if for_good else model.eval().train()
        own = model.base.weight.clone()
        with optimizer.mean_model():
            return own, model.base.weight.clone()

    (ours, shown), (theirs, other) = threads(2, rank_main)
    assert not ours.equal(theirs)
    expected = [(ours + theirs) / 2] * 2 if for_good else [ours, theirs]
    torch.testing.assert_close([shown, other], expected, rtol=0, atol=0)


def test_a_state_of_other_workers_gives_the_first_ones_masks_and_keeps_unit_vectors():
    def start(workers):
        model = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2))
        for name, shape in {"scaled_mask": (3,), "gate": (3,), "prototypes": (2, 2), "level": (2,)}.items():
            model.register_buffer(name, torch.zeros(shape))
        stack = tdo.WorkerStack(model, backend := tdo.InProcessBackend(tdo.Topology.one_peer(workers)))
        return stack.module, tdo.decentralize(stack, optim.SGD(stack.parameters(), 0.1), backend)

    (old, saving), (new, loading) = start(2), start(3)
    old.scaled_mask[:] = torch.tensor([[2.0, 0, 2], [0, 2, 2]])
    old.gate[:] = torch.tensor([[1.0, 1, 1], [1, 0, 1]])
    old.prototypes[:] = torch.tensor([[[0.6, 0.8]], [[0.8, 0.6]]])
    old.level[:] = torch.tensor([[2.0, 3], [4, torch.inf]])
    old[1].running_mean[:] = torch.eye(2)  # which looks like a mask
    with pytest.warns(UserWarning, match="does not resume exactly"):
        loading.load_state_dict(saving.state_dict())
    found = [new.scaled_mask, new.gate, new.prototypes, new.level, new[1].running_mean]
    expected = [[2.0, 0, 2], [1.0, 1, 1], [[0.5**0.5] * 2] * 2, [3.0, 3], [0.5, 0.5]]
    torch.testing.assert_close(found, [torch.tensor([own] * 3) for own in expected])


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"overlap": 3}, {"local_steps": 8}], ids=str)
def test_masks_are_never_fractions_and_become_the_first_workers(options):
    def rank_main(rank, connect):
        model = built(lambda: nn.Linear(64, 2))
        model.register_buffer("gate", torch.ones(4))
        model.register_buffer("scaled_mask", torch.full((4,), 2.0))
        model.register_buffer("chosen", torch.ones(4, dtype=torch.bool))
        optimizer = tdo.decentralize(model, optim.SGD(model.parameters(), 0.01), connect(graph), **options)
        steps(model, optimizer, rank, 3)
        prune.custom_from_mask(model, "weight", torch.arange(128).view(2, 64) % 4 != rank)
        model.gate[rank], model.scaled_mask[rank], model.chosen[rank] = 0, 0, False
        with optimizer.mean_model():
            early = [b.clone() for b in model.buffers()]

        def check():
            assert all(((b == 0) | (b == b.max())).all() for b in model.buffers())

        steps(model, optimizer, rank, 50, check)
        return early, list(model.buffers())

    graph = tdo.Topology.one_peer(3)
    first = [*[torch.arange(4) != 0] * 3, torch.arange(128).view(2, 64) % 4 != 0]
    for found in threads(3, rank_main):
        assert all(mask.bool().equal(wanted) for own in found for mask, wanted in zip(own, first, strict=True))


def test_unit_vectors_stay_unit_vectors_while_other_statistics_are_mixed():
    def rank_main(rank, connect):
        model = built(lambda: parametrizations.spectral_norm(nn.Linear(64, 8)))
        model.register_buffer("prototypes", torch.tensor([[0.6, 0.8]] * 3))
        model.register_buffer("level", torch.zeros(2))
        optimizer = tdo.decentralize(model, optim.SGD(model.parameters(), 0.1), connect(PAIR), codec=None)
        own = model.parametrizations.weight[0]
        for b in (own._u, own._v):
            b.mul_(1 - 2 * rank)  # as good a solution, whose mean with the other is zero
        model.prototypes = model.prototypes.roll(rank, 1)
        model.level += 4 * rank + 2
        steps(model, optimizer, rank, 3)
        norms = [own._u.norm(), own._v.norm(), *model.prototypes[:, 0] * 2**0.5]
        with optimizer.mean_model():
            return torch.stack([*norms, own._u.norm(), own._v.norm(), model.level[0] / 4])

    torch.testing.assert_close(torch.stack(threads(2, rank_main)), torch.ones(2, 8))


def test_one_optimizers_step_does_not_break_anothers_backward_pass():
    def rank_main(rank, connect):
        maker, critic = model = built(lambda: nn.Sequential(nn.BatchNorm1d(64), nn.Linear(64, 1)))
        optimizers = [tdo.decentralize(model, optim.SGD(part.parameters(), 0.01), connect(PAIR)) for part in model]
        made = maker(X[rank::40])
        critic(made.detach()).sum().backward()
        optimizers[1].step()
        critic(made).sum().backward()
        return maker.bias.grad, len(made) * critic.weight[0]

    torch.testing.assert_close(*threads(2, rank_main)[1])


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
def test_a_missing_gradient_is_zero_if_another_worker_has_one_and_a_parameter_that_none_uses_stays(weighted):
    def rank_main(rank, connect, zeros):
        experts, options = nn.ParameterList(torch.ones(64) for _ in range(4)), {"weight": 1 + rank} if weighted else {}
        optimizer = tdo.decentralize(experts, optim.AdamW(experts.parameters(), 0.01), connect(PAIR), **options)
        for step in range(40):
            own = (rank + step // 3) % 2
            experts[own].grad, experts[1 - own].grad = torch.ones(64), torch.zeros(64) if zeros else None
            experts[3].grad = torch.ones(64) if step < 2 else None
            optimizer.step()
            if step == 4:
                optimizer.load_state_dict(optimizer.state_dict())
        assert zeros or experts[1 - own].grad is None
        return [1 - p.mean().item() for p in experts]

    (*moved, unused, retired), (*expected, _, _) = (threads(2, rank_main, zeros)[0] for zeros in (False, True))
    assert unused == 0 and retired < 0.03 and moved == pytest.approx(expected, rel=0.1)


def test_a_merged_base_is_averaged_and_saved_by_the_next_optimizer():
    def rank_main(rank, connect):
        model, _ = merging(rank, connect)
        model[0].merge_for_good()
        own = model[0].base.weight.clone()
        with warnings.catch_warnings(action="ignore"):
            optimizer = tdo.decentralize(model, optim.SGD([model[0].up], 0.1), connect(PAIR))
        return own, optimizer.state_dict()["workers"][str(rank)]["changed/0.base.weight"]

    (ours, saved), (theirs, _) = threads(2, rank_main)
    assert not ours.allclose(theirs) and saved.allclose((ours + theirs) / 2)


def test_a_rank_that_has_left_a_join_does_not_undo_the_others_pruning():
    def rank_main(rank, connect):
        model = built(lambda: nn.Linear(64, 1))
        model.register_buffer("mask", torch.ones(5))
        optimizer = tdo.decentralize(model, optim.SGD(model.parameters(), 0.01), connect(PAIR))
        with optimizer.join():
            steps(model, optimizer, rank, 2)
            for pruned in (1, 2) if rank else ():
                model.mask[:pruned] = 0
                steps(model, optimizer, rank, 22 if pruned == 1 else 1)
        return model.mask.tolist()

    assert threads(2, rank_main) == [[0, 0, 1, 1, 1]] * 2


@pytest.mark.parametrize("options", [{}, {"bits": 8.0}, {"local_steps": 8}, None], ids=str)
def test_complex_weights_train_and_resume_as_pairs_of_real_ones_do(options):
    random = torch.Generator().manual_seed(0)
    a, b = (torch.randn(2, 30, k, generator=random, dtype=torch.cdouble) for k in (12, 1))

    def start(real):
        zeros, backend = torch.zeros(12, 1, dtype=torch.cdouble), tdo.InProcessBackend(PAIR)
        stack = tdo.WorkerStack(nn.ParameterList([torch.view_as_real(zeros) if real else zeros]), backend)
        if options is None:
            return stack.module[0], tdo.SPDO(stack, backend)
        return stack.module[0], tdo.decentralize(stack, optim.Adam(stack.parameters(), 0.01), backend, **options)

    def loss(x):
        return (a @ (x if x.is_complex() else torch.view_as_complex(x)) - b).abs().square().sum()

    found = []
    for real in (False, True):
        x, optimizer = start(real)
        for step in range(25):
            if step == 21:
                state, (x, optimizer) = optimizer.state_dict(), start(real)
                optimizer.load_state_dict(state)
            optimizer.zero_grad()
            optimizer.step(lambda x=x: loss(x).backward())
        with optimizer.mean_model():
            found.append(loss(x))
    assert found[0] < 0.9 * b.abs().square().sum() and found[0].item() == pytest.approx(found[1].item(), rel=1e-9)


def test_the_mean_model_names_a_worker_that_is_not_finite_on_every_rank():
    def rank_main(rank, connect):
        model = nn.Linear(64, 1)
        optimizer = tdo.decentralize(model, optim.SGD(model.parameters(), 0.1), connect(PAIR), local_steps=4)
        model.bias.data.fill_(torch.nan if rank else 0)
        with pytest.raises(tdo.NonFiniteError) as caught, optimizer.mean_model():
            pass
        tdo.decentralize(model, optim.SGD(model.parameters(), 0.1), connect(PAIR))  # which takes worker 0's again
        model.register_buffer("level", torch.tensor([torch.nan if rank else 2.0, 4.0 * rank]))
        with optimizer.mean_model():
            assert rank or model.level.tolist() == [2, 2]
        return caught.value.worker, model.bias.isfinite().item()

    assert threads(2, rank_main) == [(1, True)] * 2
