"""PyTorch Lightning: ``Trainer(strategy=DecentralizedStrategy())``."""

import inspect
import os
from collections.abc import Callable, Iterator, Mapping, Sized
from contextlib import ExitStack, suppress
from itertools import islice
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.trainer.states import TrainerFn

from torchdecopt.integrations.common import SEED_STRIDE, Plan, Repeated, mean_state_dict, methods, overridden
from torchdecopt.randomness import random_state, set_random_state

__all__ = ["DecentralizedStrategy"]

_OF_THE_LAUNCH = [name for name in inspect.signature(DDPStrategy).parameters if not name.startswith(("ddp_", "model_"))]
_RANKS = "torchdecopt"  # the checkpoint's key for each rank's random generators and loss scale


class DecentralizedStrategy(DDPStrategy):
    """Launches as ``DDPStrategy`` does, but the ranks gossip, rather than average their gradients.

    Each optimizer goes through ``decentralize``, unless it is one of ours. A rank uses all the data of its loaders.
    An epoch is as long as the longest of any rank, so the others repeat some data.

    Validation and a checkpoint's ``state_dict`` see the mean model, and from ``on_train_end`` on all ranks hold it.
    A checkpoint also has every worker's own state, and resumes exactly.

    Args:
        options: those of ``decentralize``; ``topology``, such as ``Topology.ring``; ``split_data=True`` if all ranks
            have the same data, to have it split as under DDP; and ``DDPStrategy``'s for the launch, such as
            ``timeout``, ``process_group_backend`` and ``start_method``.
    """

    optimizers: list[Any]

    def __init__(self, **options: Any) -> None:
        super().__init__(**{name: options.pop(name) for name in _OF_THE_LAUNCH if name in options})
        self._plan = Plan(self._timeout.total_seconds() if self._timeout else 1800, **options)

    @property
    def distributed_sampler_kwargs(self) -> dict[str, Any]:
        if self._plan.split_data:
            return super().distributed_sampler_kwargs
        # A sampler for one replica splits nothing, and still shuffles by the epoch.
        seed = int(os.environ.get("PL_GLOBAL_SEED", 0)) + SEED_STRIDE * self.global_rank
        return {"num_replicas": 1, "rank": 0, "seed": seed}

    def setup(self, trainer: Trainer) -> None:
        if trainer.state.fn == TrainerFn.FITTING:
            if self._layer_sync is not None:
                raise ValueError("sync_batchnorm all-reduces at every step; drop it, and the statistics are gossiped")
            for method in methods(self.optimizers):
                method.driver.mean.forget()
            trainer.callbacks = [_MeanModel(self), *(c for c in trainer.callbacks if not isinstance(c, _MeanModel))]
            # It has all ranks wait for rank 0 before every batch. Each still stops on a SIGTERM of its own.
            trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor = lambda: None
        super().setup(trainer)

    def configure_ddp(self) -> None:
        """Leave the model as it is."""

    def setup_optimizers(self, trainer: Trainer) -> None:
        super().setup_optimizers(trainer)
        done: list[Any] = []
        for optimizer in self.optimizers:
            real = any(group["params"] for group in optimizer.param_groups)  # not the stand-in for no optimizer
            done.append(self._plan.decentralized(self.lightning_module, optimizer, done) if real else optimizer)
        self.optimizers = done

    def process_dataloader(self, dataloader: Any) -> Any:
        trainer, length = self.lightning_module.trainer, None
        with suppress(TypeError, NotImplementedError):  # a loader of a stream
            length = len(dataloader) if isinstance(dataloader, Sized) and trainer.training else None
        if length is None:
            return dataloader
        progress = trainer.fit_loop.epoch_loop.batch_progress
        return _Epoch(dataloader, self._plan.longest(length), progress)

    def optimizer_step(self, optimizer: Any, closure: Callable[[], Any], model: Any = None, **kwargs: Any) -> Any:
        """Under a GradScaler, Lightning unscales and clips as for torch's optimizers; a skipped step still counts."""
        if getattr(self.precision_plugin, "scaler", None) is None or not (found := methods([optimizer])):
            return super().optimizer_step(optimizer, closure, model, **kwargs)
        before = found[0].grad_evals
        with overridden(optimizer, _step_supports_amp_scaling=False):
            result = super().optimizer_step(optimizer, closure, model, **kwargs)
        if found[0].grad_evals == before:
            with overridden(optimizer, found_inf=torch.ones(())):
                optimizer.step()
        return result

    def lightning_module_state_dict(self) -> dict[str, Any]:
        return mean_state_dict(super().lightning_module_state_dict, self.optimizers)

    def optimizer_state(self, optimizer: Any) -> dict[str, Any]:
        if not (found := methods([optimizer])):
            return super().optimizer_state(optimizer)
        with ExitStack() as stack:  # an optimizer saves the buffers too, of which another may be holding the mean
            for method in reversed(methods(self.optimizers)):
                stack.enter_context(method.driver.mean.set_aside())
            return found[0].gathered_state_dict()

    def load_optimizer_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        super().load_optimizer_state_dict(checkpoint)
        if len(ranks := checkpoint.get(_RANKS, ())) == self.world_size:
            self.precision_plugin.load_state_dict(ranks[self.global_rank]["precision"])
            set_random_state(ranks[self.global_rank]["random"])

    def on_validation_end(self) -> None:
        if self.lightning_module.trainer.state.fn == TrainerFn.FITTING:
            for method in reversed(methods(self.optimizers)):
                method.driver.mean.release()

    def hold_mean(self) -> None:
        """Collective: put the mean in the model."""
        for method in methods(self.optimizers):
            method.driver.hold_mean()

    def ranks_state(self) -> list[dict[str, Any]]:
        """Collective: on rank 0, what Lightning would save for no rank, or for that one alone."""
        control = self._plan.control()
        with control.naming_collectives("Trainer.save_checkpoint()"):
            return control.collect({"random": random_state(), "precision": self.precision_plugin.state_dict()})


class _MeanModel(Callback):
    """Runs before the user's own hooks, as those of a strategy do not."""

    def __init__(self, strategy: DecentralizedStrategy) -> None:
        self._strategy = strategy

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == TrainerFn.FITTING:
            self._strategy.hold_mean()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._strategy.hold_mean()

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint[_RANKS] = self._strategy.ranks_state()


class _Epoch(Repeated):
    """A training loader of the common length. In a resumed run, its first pass starts where the saved one stood."""

    def __init__(self, batches: Any, length: int, progress: Any) -> None:
        super().__init__(batches, length)
        self._progress = progress

    def __iter__(self) -> Iterator[Any]:
        batches, progress, self._progress = super().__iter__(), self._progress, None
        if progress is not None and (done := progress.current.ready % (len(self) or 1)):
            generators = random_state()  # they were saved after these batches had drawn from them
            for _ in islice(batches, done):
                pass
            set_random_state(generators)
        yield from batches

    def state_dict(self) -> dict[str, Any]:
        """Nothing, since Lightning counts the batches. Having it tells Lightning that the loader resumes."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """See :meth:`state_dict`."""
