"""Hugging Face Transformers: ``DecentralizedTrainer`` in place of ``Trainer``."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from transformers import Trainer

from torchdecopt.integrations.accelerator import AcceleratorOverrides, OwnFiles
from torchdecopt.integrations.common import OPTIONS, Plan, mean_model, methods, overridden

__all__ = ["DecentralizedTrainer"]


class DecentralizedTrainer(Trainer):
    """A ``Trainer`` whose ranks gossip, rather than average their gradients.

    Its optimizer goes through ``decentralize``, unless it is one of ours. Each rank trains and evaluates on all of
    the datasets that it was given. An epoch is as long as the longest of any rank, so the others repeat some data.
    Metrics are of the mean model, and are averaged over the ranks by their numbers of samples.

    Checkpoints hold the mean model, and resume every worker exactly. After ``train``, all ranks hold the mean.
    For another subclass of ``Trainer``, write ``class Mine(DecentralizedTrainer, Seq2SeqTrainer)``.

    Args:
        kwargs: also those of ``decentralize``; ``topology``, such as ``Topology.ring``; and ``split_data=True``
            if all ranks have the same datasets, to have them split as under DDP.
    """

    accelerator: Any

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        self._options = {name: kwargs.pop(name) for name in OPTIONS if name in kwargs}
        super().__init__(*args, **kwargs)
        if getattr(self, "is_distributed_loading_by_transformers", False):
            raise ValueError("the model was sharded as it was loaded; load it whole on each rank")
        if getattr(self.args, "train_sampling_strategy", None) == "batch_rebalance" and not self._plan.split_data:
            raise ValueError("batch_rebalance splits one dataset among the ranks; drop it, or pass split_data=True")
        self.args.average_tokens_across_devices = False  # it gathers from all ranks at every step

    def create_accelerator_and_postprocess(self) -> None:
        super().create_accelerator_and_postprocess()
        self._plan = Plan(self.args.ddp_timeout, **self._options)
        self._preparation = AcceleratorOverrides(self.accelerator, self._plan, lambda optimizer: self.model)
        self._files = OwnFiles(self.accelerator)
        vars(self.accelerator).update(self._preparation.overrides)

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        with self._evaluating():
            return super().evaluate(*args, **kwargs)

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        with self._evaluating():
            return super().predict(*args, **kwargs)

    def evaluation_loop(self, *args: Any, **kwargs: Any) -> Any:
        if self._plan.split_data:
            return super().evaluation_loop(*args, **kwargs)
        own = overridden(self.accelerator, gather_for_metrics=_unchanged, pad_across_processes=_unchanged)
        with own, overridden(self, gather_function=_unchanged):
            output = super().evaluation_loop(*args, **kwargs)
        # The ranks choose the best checkpoint, and stop early, by these; so all need the same.
        numbers = {name: value for name, value in output.metrics.items() if isinstance(value, int | float)}
        control = self._plan.control()
        with control.naming_collectives("the Trainer's evaluation"):
            ranks = control.gather([output.num_samples, numbers])
        for name in {name for count, metrics in ranks if count for name in metrics}:
            known = [(count, metrics[name]) for count, metrics in ranks if count and name in metrics]
            output.metrics[name] = sum(count * value for count, value in known) / sum(count for count, _ in known)
        return output

    def save_model(self, *args: Any, **kwargs: Any) -> None:
        with mean_model(self._apart()):
            super().save_model(*args, **kwargs)

    def _finalize_training(self, *args: Any, **kwargs: Any) -> Any:
        for method in methods([self.optimizer]):
            method.driver.hold_mean()
            method.driver.mean.forget()
        return super()._finalize_training(*args, **kwargs)

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        self._files.save(output_dir, [self.optimizer])
        super()._save_optimizer_and_scheduler(output_dir)
        self.accelerator.wait_for_everyone()  # before rank 0 declares the checkpoint whole, and deletes older ones

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        if checkpoint is not None:
            with self._files.loading(checkpoint, [self.optimizer]):
                super()._load_optimizer_and_scheduler(checkpoint)

    def _load_scaler(self, checkpoint: str | None) -> None:
        super()._load_scaler(checkpoint)
        if checkpoint is not None:
            self._files.load_scaler(checkpoint)

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        with mean_model(self._apart()), overridden(self._preparation, equal_epochs=False):
            yield

    def _apart(self) -> list[Any]:
        """The optimizer, while the workers' models differ."""
        return [self.optimizer] if self.is_in_train else []


def _unchanged(value: Any, *args: Any, **kwargs: Any) -> Any:
    return value
