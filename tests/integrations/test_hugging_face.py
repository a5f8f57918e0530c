"""Accelerate and the Trainer, on two ranks of the real packages."""

import importlib.util
import warnings
from pathlib import Path

import pytest
import torch
from frameworks import (
    assert_same,
    copied,
    counting_collectives,
    example_accuracy,
    loss_on_both,
    mean_of,
    network,
    own_data,
)
from ranks import launch
from torch.utils.data import DataLoader

import torchdecopt as tdo

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not importlib.util.find_spec("peft"), reason="needs transformers, accelerate and peft"),
]


def with_accelerate(rank):
    from accelerate import Accelerator
    from safetensors.torch import load_file

    from torchdecopt.integrations.accelerate import prepare

    def train(resume):
        torch.manual_seed(rank + 10 * resume)
        accelerator, model = Accelerator(cpu=True, gradient_accumulation_steps=2), network()
        accelerator.scaler = torch.amp.GradScaler("cpu", 2.0 ** (4 + rank + resume), growth_interval=4)
        optimizer = torch.optim.AdamW(model.parameters(), 0.05)
        scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, 30)
        loader, found = DataLoader(own_data(rank), 4, True), {"seen": set()}
        with counting_collectives() as counts:
            optimizer, model, loader, scheduler = prepare(
                accelerator, optimizer, model, loader, scheduler, local_steps=4
            )
            if resume:
                accelerator.load_state("state")
            for epoch in range(2 * resume, 6):
                before = counts.total()
                for x, y in loader:
                    found["seen"] |= set(y.flatten().tolist())
                    with accelerator.accumulate(model):
                        accelerator.backward(torch.nn.functional.mse_loss(model(x), y))
                        optimizer.step(), scheduler.step(), optimizer.zero_grad()
                assert counts.total() == before
                if epoch == 1:
                    accelerator.save_state("state")
        accelerator.save_model(model, "model")
        with optimizer.mean_model():
            if rank == 0:
                accelerator.save_model(model, "alone")
        accelerator.wait_for_everyone()
        steps = scheduler.scheduler.last_epoch, optimizer.rounds
        return {**found, "own": copied(model), "steps": steps, "scale": accelerator.scaler.get_scale()}

    with warnings.catch_warnings(action="error", category=UserWarning):
        whole, resumed = train(False), train(True)
    exported = [load_file(f"{name}/model.safetensors") for name in ("model", "alone")]
    Path(f"state/decentralized_{rank}.pt").unlink()
    with pytest.warns(UserWarning, match="lacks worker 1"):
        inexact = train(True)
    with pytest.raises(ValueError, match="without its optimizer"):
        prepare(Accelerator(cpu=True), network())
    return whole, resumed, inexact, exported, example_accuracy(rank, "with_accelerate.py")


def test_accelerate(tmp_path):
    results = launch(with_accelerate, tmp_path)
    mean = mean_of(results[0][0]["own"], results[1][0]["own"])
    for rank, (whole, resumed, inexact, exported, _) in enumerate(results):
        assert len(whole["seen"]) == 40 - 16 * rank and whole["steps"] == (30, 7) and whole["scale"] == resumed["scale"]
        assert_same(resumed["own"], whole["own"])
        torch.testing.assert_close(exported, [mean, mean])
        assert not whole["own"]["0.weight"].equal(mean["0.weight"]) and loss_on_both(inexact["own"]) < 0.5
    assert loss_on_both(mean) < 0.5 and results[0][-1] > 0.9


def with_trainer(rank):
    from peft import LoraConfig, get_peft_model
    from safetensors.torch import load_file
    from transformers import GPT2Config, GPT2LMHeadModel, TrainerCallback, TrainingArguments
    from transformers.optimization import Adafactor

    from torchdecopt.integrations.transformers import DecentralizedTrainer

    def texts(worker):  # rank 0 counts upwards from 0 to 7, and rank 1 from 8 to 15
        rows = (torch.arange(20 - 8 * worker)[:, None] + torch.arange(6)) % 8 + 8 * worker
        return [{"input_ids": row, "labels": torch.cat([torch.tensor([-100]), row[1:]])} for row in rows]

    def train(kind, resume=None):
        torch.manual_seed(0)
        sizes = {"vocab_size": 16, "n_embd": 64, "n_layer": 1, "n_head": 1, "n_positions": 6, "initializer_range": 0.1}
        model, found = GPT2LMHeadModel(GPT2Config(**sizes, bos_token_id=0, eos_token_id=0)), {"own": {}, "counts": []}
        torch.manual_seed(rank)
        if kind == "lora":
            model = get_peft_model(model, LoraConfig(r=2, lora_alpha=16, target_modules=["c_fc"], fan_in_fan_out=True))
        when = {"max_steps": 20, "save_steps": 7, "eval_steps": 7, "eval_strategy": "steps", "logging_strategy": "no"}
        args = TrainingArguments(
            kind if resume is None else "again",
            use_cpu=True,
            learning_rate=0.01,
            per_device_train_batch_size=4,
            per_device_eval_batch_size=4,
            report_to=[],
            disable_tqdm=True,
            label_names=["labels"],
            **when,
        )
        options = {"local_steps": 3}
        if kind == "ours":
            backend, inner = tdo.DistributedBackend(tdo.Topology.ring(2)), tdo.TorchSolver(torch.optim.AdamW, lr=0.01)
            options = {"optimizers": (tdo.SPDO(model.parameters(), backend, local_steps=4, inner=inner), None)}

        class Spy(TrainerCallback):
            def on_train_begin(self, *_, optimizer, **__):
                found["start-up bytes"] = optimizer.backend.wire_bytes

            def on_step_end(self, args, state, *_, **__):
                found["own"][state.global_step] = copied(model)
                found["counts"].append(counts.total())

            def on_evaluate(self, args, state, *_, **__):
                found.setdefault("evaluated", copied(model))

        with counting_collectives() as counts:
            data = {"train_dataset": texts(rank), "eval_dataset": texts(rank)}
            trainer = DecentralizedTrainer(model, args, callbacks=[Spy], **data, **options)
            found["first loss"] = trainer.evaluate()["eval_loss"]
            del found["evaluated"]
            trainer.train(resume)
        rows = torch.stack([text["input_ids"] for worker in (0, 1) for text in texts(worker)])
        losses = trainer.evaluate()["eval_loss"], model.eval()(rows, labels=rows).loss.item()
        return {**found, "final": copied(model), "losses": losses, "epochs": trainer.state.epoch}

    results = {}
    for kind in ("plain", "lora", "ours"):
        results[kind] = train(kind)
        with warnings.catch_warnings(record=True, action="always") as caught:
            results[kind]["resumed"] = train(kind, f"{kind}/checkpoint-7")["final"]
        assert not [w for w in caught if "resume" in str(w.message)]
    results["saved"] = load_file("plain/checkpoint-7/model.safetensors")
    results["state bytes"] = Path("lora/checkpoint-7/optimizer.pt").stat().st_size

    for options in ({}, {"method": tdo.SPDO, "local_steps": 2, "lam": 20.0}):  # an inner optimizer whose lr is None
        model = torch.nn.Linear(4, 1)
        optimizer = tdo.decentralize(model, Adafactor(model.parameters(), scale_parameter=False), **options)
        x, y = own_data(rank)[:]
        for _ in range(300):
            optimizer.zero_grad()
            (loss := torch.nn.functional.mse_loss(model(x), y)).backward()
            optimizer.step()
        assert loss < 0.05 and "lr" not in optimizer.tuning
    return {**results, "example": example_accuracy(rank, "with_trainer.py")}


def test_the_trainer(tmp_path):
    first, second = launch(with_trainer, tmp_path)
    for kind in ("plain", "lora", "ours"):
        zero, one = first[kind], second[kind]
        assert zero["epochs"] == one["epochs"] == 4 and len(set(zero["counts"][:7])) == 1, kind
        assert any(not value.equal(one["own"][7][name]) for name, value in zero["own"][7].items()), kind
        torch.testing.assert_close(one["evaluated"], mean_of(zero["own"][7], one["own"][7]))
        torch.testing.assert_close(one["final"], mean_of(zero["own"][20], one["own"][20]))
        assert_same([zero["resumed"], one["resumed"], one["final"]], [zero["final"]] * 3)
        assert zero["losses"][0] == one["losses"][0] == pytest.approx(zero["losses"][1], rel=1e-4), kind
        assert zero["losses"][0] < (0.85 if kind == "lora" else 0.1) * zero["first loss"], kind
    torch.testing.assert_close(first["saved"], {name: first["plain"]["evaluated"][name] for name in first["saved"]})
    base = sum(value.nbytes for value in first["lora"]["final"].values())
    assert first["state bytes"] < base / 5 and first["lora"]["start-up bytes"] < base / 20
    assert first["example"] > 0.9
