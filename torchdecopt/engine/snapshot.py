"""An optimizer's ``state_dict``, format 2.

Beside torch's ``state`` (empty) and ``param_groups`` it holds ``setup`` (what it belongs to), ``shared``
(values that are the same on all workers) and ``workers`` (each worker's tensors, under its number). So
states from several ranks merge by joining their ``workers``, and torch never casts or garbles them.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdecopt import checks
from torchdecopt.engine import groups, joining, migrations, startup
from torchdecopt.engine.driver import Driver
from torchdecopt.engine.layout import Layout, by_worker, unique_parameters
from torchdecopt.engine.state import S, filled, flatten
from torchdecopt.errors import CheckpointError
from torchdecopt.network.mixer import Tally
from torchdecopt.network.poll import Questions

FORMAT_VERSION = 2


def take(driver: Driver) -> dict[str, Any]:
    """A copy of everything, made without changing anything."""
    layout, backend, work = driver.layout, driver.backend, driver.stepwise
    params, buffers = [p for _, p in unique_parameters(driver.groups)], driver.buffers.saved()
    polls = {name: questions for name, questions in driver.polls.items() if name != joining.POLL}
    trained, just_trained = set(layout.keys), set(driver.last_trained)
    values = {
        **driver.mixer.tally._asdict(),
        "peak_lr": driver.peak_lr,
        "layout/keys": layout.keys,
        "layout/intact": layout.intact(driver.groups),
        "layout/thawed": sorted(driver.thawed),
        "layout/last_trained": driver.last_trained,
        # What is frozen only while the state is saved is not frozen in the run.
        "layout/requires_grad": [p.requires_grad or key in just_trained for key, p in enumerate(params)],
        "layout/names": startup.parameter_names(driver.groups, driver.buffers),
        "buffer_names": list(buffers),
        "polls": {name: questions.ages for name, questions in polls.items()},
        **{f"poll/{name}": questions.values for name, questions in polls.items()},
        **flatten(driver.following_edits(driver.state)),
        **({"local/phase": work.phase, **flatten(driver.following_edits(work.progress))} if work else {}),
        "x": layout.read(),
        "worker_grad_evals": driver.grad_evals,
        **{f"buffer/{k}": by_worker(buffer, backend) for k, buffer in enumerate(buffers.values())},
        **{f"frozen/{k}": by_worker(p, backend) for k, p in enumerate(params) if k not in trained},
        **{f"frozen/{slot.key}": slot.shown() for slot in layout.slots if slot.lagging},
    }
    workers: dict[str, dict[str, Any]] = {}
    for row, worker in enumerate(backend.workers):
        own = workers[str(worker)] = {key: t[row].clone() for key, t in values.items() if isinstance(t, Tensor)}
        if (inner := driver.rule.work.export(row)) is not None:
            own["inner"] = inner
    return {
        "state": {},
        "param_groups": _plain(groups.packed(driver.groups)),
        "format_version": FORMAT_VERSION,
        "setup": driver.setup(),
        "shared": _plain({key: value for key, value in values.items() if not isinstance(value, Tensor)}),
        "workers": workers,
    }


def verified(driver: Driver, state: dict[str, Any]) -> dict[str, Any]:
    """``state`` in today's format, or a ``CheckpointError`` unless its optimizer was set up like this one."""
    if not isinstance(state, dict) or not {"format_version", "setup", "shared", "workers"} <= state.keys():
        raise CheckpointError("this is not the state_dict of a torchdecopt optimizer; load the model alone")
    if state["format_version"] not in (1, FORMAT_VERSION):
        raise CheckpointError(f"the state has format {state['format_version']}; upgrade torchdecopt to read it")
    if state["format_version"] == 1:
        try:
            state = migrations.from_format_1(state)
        except KeyError as error:
            raise CheckpointError(f"the saved state's {error.args[0]} is missing; load one that is whole") from None
    if len(state["param_groups"]) != len(driver.groups):
        raise CheckpointError(
            f"the saved state has another number of parameter groups: {len(state['param_groups'])}, where this "
            f"optimizer has {len(driver.groups)}; group them as before, and add any later groups before loading"
        )
    found = checks.difference(state["setup"], driver.setup())
    names = state["shared"].get("layout/names") or ()
    if not found and (swap := startup.reordering(names, startup.parameter_names(driver.groups, driver.buffers))):
        found = f"the order of its parameters (number {swap[0]})", *swap[1:]
    if found:
        raise CheckpointError(
            f"the saved state differs in {found[0]}: it has {found[1]}, this optimizer has {found[2]}; "
            "set up the run as before, or start a new one"
        )
    if driver.buffers.match(state["shared"].get("buffer_names") or []) is None:
        raise CheckpointError(
            f"the saved state differs in its buffers: it has {len(state['shared'].get('buffer_names') or [])}, this "
            f"optimizer has {len(driver.buffers.saved())}; build it from the same module as before"
        )
    return state


def restore(driver: Driver, state: dict[str, Any]) -> None:
    """Check ``state`` in full, then copy it in."""
    state, backend, work = verified(driver, state), driver.backend, driver.stepwise
    saved = _Saved(state, backend.workers)
    params = [p for _, p in unique_parameters(driver.groups)]
    layout = Layout(driver.groups, backend, saved.shared("layout/keys"))
    x, slots = saved.rows("x", layout.zeros()), {slot.key: slot for slot in layout.slots}
    rule_state = saved.filling(driver.rule.init(x), x)
    progress, phase = (saved.filling(work.blank(layout), x), saved.shared("local/phase")) if work else (None, 0)
    polls = {
        name: Questions(saved.rows(f"poll/{name}").to(x), tuple(ages)) for name, ages in saved.shared("polls").items()
    }
    names = driver.buffers.match(saved.shared("buffer_names")) or []
    buffers = {name: saved.rows(f"buffer/{k}") for k, name in enumerate(names)}
    frozen = {
        k: saved.rows(f"frozen/{k}", by_worker(p, backend))
        for k, p in enumerate(params)
        if (k not in slots and p.numel()) or f"frozen/{k}" in saved.workers[0]
    }
    tally, counts = Tally(*map(saved.shared, Tally._fields)), saved.rows("worker_grad_evals", driver.grad_evals)
    flags, intact, thawed, last_trained, peak_lr = map(
        saved.shared, ("layout/requires_grad", "layout/intact", "layout/thawed", "layout/last_trained", "peak_lr")
    )

    for p, flag in zip(params, flags, strict=True):
        p.requires_grad_(flag)
    for slot, view in zip(layout.slots, layout.views(x), strict=True):
        slot.overwrite(view)
    for key, value in frozen.items():
        slots[key].lag(value) if key in slots else by_worker(params[key], backend).copy_(value)
    driver.buffers.load(buffers, layout.device)
    for group, options in zip(driver.groups, state["param_groups"], strict=True):
        assert isinstance(group, dict)
        group.update({key: copy.deepcopy(value) for key, value in options.items() if key != "params"})
    driver.rule.work.bind(layout)
    for row, own in enumerate(saved.workers):
        driver.rule.work.restore(row, own.get("inner", {}))
    if work is not None and progress is not None:
        work.progress, work.phase = progress, phase
    driver.mixer.restore(tally)
    driver.grad_evals, driver.fault, driver.thawed, driver.last_trained = counts, None, set(thawed), last_trained
    driver.peak_lr = driver.peak_lr if peak_lr is None else peak_lr
    driver.adopt(layout, rule_state, polls)
    if not intact:  # saved between a cast and the step that would have restarted the rule
        driver.restart(layout)


class _Saved:
    """Reads the hosted workers' part of a state, as copies, and refuses what is missing."""

    def __init__(self, state: Mapping[str, Any], hosted: Sequence[int]) -> None:
        if missing := [worker for worker in hosted if str(worker) not in state["workers"]]:
            raise CheckpointError(
                f"the saved state is that of worker {', '.join(state['workers'])}, not of worker {missing[0]}; "
                "each rank must load its own workers' state"
            )
        self._shared, self.workers = state["shared"], [state["workers"][str(worker)] for worker in hosted]

    def shared(self, key: str) -> Any:
        if key not in self._shared:
            raise self._unfit(key)
        return copy.deepcopy(self._shared[key])

    def rows(self, key: str, like: Tensor | None = None) -> Tensor:
        found = [own.get(key) for own in self.workers]
        shape = getattr(found[0], "shape", None) if like is None else like.shape[1:]
        if not all(isinstance(row, Tensor) and row.shape == shape for row in found):
            raise self._unfit(key)
        return torch.stack(found) if like is None else torch.stack(found).to(like)

    def filling(self, template: S, x: Tensor) -> S:
        """``template`` with the saved values. A number in it may have become a column, one entry per worker."""
        return filled(
            template,
            {
                key: self.rows(key, value if isinstance(value, Tensor) else x[:, :1])
                if isinstance(value, Tensor) or key in self.workers[0]
                else self.shared(key)
                for key, value in flatten(template).items()
            },
        )

    @staticmethod
    def _unfit(key: str) -> CheckpointError:
        return CheckpointError(f"the saved state's {key} is missing or misshapen; load it with the same model")


def _plain(value: Any) -> Any:
    """A copy without NumPy scalars and foreign containers, which ``weights_only`` refuses."""
    if isinstance(value, Tensor):
        return value.clone()
    if hasattr(value, "tolist"):
        return value.tolist()
    if hasattr(value, "items"):
        return {key: _plain(item) for key, item in value.items()}
    if hasattr(value, "__iter__") and not isinstance(value, str | bytes):
        return (tuple if isinstance(value, tuple) else list)(_plain(item) for item in value)
    return value
