"""The strategy, on two ranks of the real package."""

import importlib.util
import warnings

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

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not importlib.util.find_spec("lightning"), reason="needs lightning")]


def scenarios(rank):
    import lightning
    from lightning.pytorch.callbacks import ModelCheckpoint
    from lightning.pytorch.plugins import MixedPrecision

    from torchdecopt.integrations.lightning import DecentralizedStrategy

    class Model(lightning.LightningModule):
        def __init__(self, kind, counts):
            super().__init__()
            self.net, self.kind, self.counts = network(), kind, counts
            self.seen, self.own, self.validated, self.collectives = set(), {}, {}, []

        def training_step(self, batch):
            self.seen |= set(batch[1].flatten().tolist())
            self.collectives.append(self.counts.total())
            loss = torch.nn.functional.mse_loss(self.net(batch[0]).float(), batch[1])
            return loss * torch.inf if (self.kind, rank, self.global_step) == ("scaled", 1, 2) else loss

        def on_train_batch_end(self, *_):
            self.own[self.global_step] = copied(self.net)

        def validation_step(self, batch):
            self.validated[self.global_step] = copied(self.net)

        def configure_optimizers(self):
            if self.kind == "ours":
                backend, inner = (
                    tdo.DistributedBackend(tdo.Topology.ring(2)),
                    tdo.TorchSolver(torch.optim.Adam, lr=0.03),
                )
                optimizer = tdo.SPDO(self.parameters(), backend, local_steps=4, inner=inner)
            else:
                optimizer = torch.optim.AdamW(self.parameters(), 0.03)
            return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 2, 0.5)]

    def fit(kind, resume=None, **options):
        torch.manual_seed(rank + 10 * bool(resume))
        folder = f"{kind}-{len(options)}" if resume is None else "again"
        saver = ModelCheckpoint(folder, "{step}", save_top_k=-1, every_n_train_steps=7 if kind == "plain" else None)
        scaled = {"plugins": MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", 64)), "gradient_clip_val": 2}
        trainer = lightning.Trainer(
            strategy=DecentralizedStrategy(**options),
            accelerator="cpu",
            devices=2,
            max_epochs=6,
            callbacks=[saver],
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            **scaled if kind == "scaled" else {},
        )
        with counting_collectives() as counts:
            model = Model(kind, counts)
            loaders = (
                DataLoader(own_data(0 if "split_data" in options else rank), 8, True),
                DataLoader(own_data(rank), 16),
            )
            trainer.fit(model, *loaders, ckpt_path=resume)
        found = {name: getattr(model, name) for name in ("seen", "own", "validated", "collectives")}
        return {**found, "final": copied(model.net), "rounds": trainer.optimizers[0].rounds}

    results = {}
    with warnings.catch_warnings(record=True, action="always") as caught:
        for kind, step, options in (
            ("plain", 7, {"local_steps": 3}),
            ("ours", 10, {}),
            ("scaled", 10, {"overlap": True}),
        ):
            path = f"{kind}-{len(options)}/step={step}.ckpt"
            whole = fit(kind, **options)
            saved = {name[4:]: value for name, value in torch.load(path)["state_dict"].items()}
            results[kind] = {**whole, "resumed": fit(kind, path, **options)["final"], "saved": saved, "step": step}
    results["warnings"] = [str(w.message) for w in caught if "resum" in str(w.message)]
    results["split"] = len(fit("plain", split_data=True, topology=tdo.Topology.ring)["own"])
    with pytest.raises(ValueError, match="local_steps would be ignored"):
        fit("ours", local_steps=2)
    with pytest.raises(TypeError, match="no option find_unused_parameters"):
        DecentralizedStrategy(find_unused_parameters=True)
    return {**results, "example": example_accuracy(rank, "with_lightning.py")}


def test_lightning(tmp_path):
    first, second = launch(scenarios, tmp_path)
    for kind in ("plain", "ours", "scaled"):
        zero, one = first[kind], second[kind]
        assert len(zero["seen"]) == 40 and len(one["seen"]) == 24 and len(one["own"]) == 30, kind
        assert len(set(zero["collectives"][:5])) == 1 and zero["rounds"] == one["rounds"] > 6, kind
        assert not zero["own"][5]["0.weight"].equal(one["own"][5]["0.weight"]), kind
        for found, step in ((one["validated"][5], 5), (zero["saved"], zero["step"]), (zero["final"], 30)):
            torch.testing.assert_close(found, mean_of(zero["own"][step], one["own"][step]))
        for own in (zero, one):
            assert_same(own["resumed"], zero["final"])
        assert loss_on_both(zero["final"]) < 0.5, kind
    assert first["warnings"] == second["warnings"] == [] and first["split"] == 18 and first["example"] > 0.9
