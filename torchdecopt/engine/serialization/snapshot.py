"""An optimizer's ``state_dict``, format 2.

Beside torch's ``state`` (see ``portable``) and ``param_groups`` it holds ``setup`` (what it belongs to), ``shared``
(values that are the same on all workers) and ``workers`` (each worker's tensors, under its number). So
states from several ranks merge by joining their ``workers``, and torch never casts or garbles them.
"""

import copy
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchdecopt import checks
from torchdecopt.engine.membership import joining
from torchdecopt.engine.overlap import Moves
from torchdecopt.engine.params import groups, startup
from torchdecopt.engine.params.layout import by_worker, unique_parameters
from torchdecopt.engine.run import Loaded, Run
from torchdecopt.engine.serialization import migrations
from torchdecopt.engine.state import S, filled, flatten, pruned
from torchdecopt.engine.stepwise.rescaling import Rescaling
from torchdecopt.errors import CheckpointError, GossipError, NonFiniteError
from torchdecopt.network.backend import GossipBackend
from torchdecopt.network.compression.references import ReferenceCache
from torchdecopt.network.mixing.mixer import Tally
from torchdecopt.network.mixing.poll import Questions
from torchdecopt.network.topology import Topology

FORMAT_VERSION = 2
_OF_THE_MODEL = ("parameter shapes", "parameter dtypes", "inner solver")


def take(run: Run) -> dict[str, Any]:
    """A copy of everything, made without changing anything."""
    run.await_message()
    layout, backend, work = run.layout, run.backend, run.stepwise
    params, buffers = [p for _, p in unique_parameters(run.groups)], run.buffers.saved()
    polls = {name: questions for name, questions in run.polls.items() if name != joining.POLL}
    trained, just_trained = set(layout.keys), set(run.last_trained)
    values = {
        **run.mixer.tally._asdict(),
        "peak_lr": run.peak_lr,
        "lacking": run.loaded and run.loaded.lacking,
        "members": None if len(run.members) == backend.topology.n else run.members,
        "regroupings": [run.regroupings, run.regrouped_at],
        "codec/origin_round": run.mixer.references.origin_round if run.mixer.references else 0,
        "layout/keys": layout.keys,
        "layout/intact": layout.intact(run.groups),
        "layout/thawed": sorted(run.thawed),
        "layout/last_trained": run.last_trained,
        # What is frozen only while the state is saved is not frozen in the run.
        "layout/requires_grad": [p.requires_grad or key in just_trained for key, p in enumerate(params)],
        "layout/names": startup.parameter_names(run.groups, run.buffers),
        "buffer_names": list(buffers),
        "polls": {name: questions.ages for name, questions in polls.items()},
        **{f"poll/{name}": questions.values for name, questions in polls.items()},
        **flatten(run.following_edits(run.state)),
        **({"local/phase": work.phase, **flatten(run.following_edits(work.progress))} if work else {}),
        **(flatten(run.traffic.scale) if run.traffic.scale else {}),
        "x": layout.read(),
        "worker_grad_evals": run.grad_evals,
        **{f"buffer/{k}": by_worker(buffer, backend) for k, buffer in enumerate(buffers.values())},
        **{
            f"frozen/{k}": by_worker(p, backend)
            for k, p in enumerate(params)
            if k not in trained and _keeps_frozen(run)
        },
        **{f"frozen/{slot.key}": slot.shown() for slot in layout.slots if slot.lagging},
        **_under_way(run),
    }
    workers: dict[str, dict[str, Any]] = {}
    for row, worker in enumerate(backend.workers):
        own = workers[str(worker)] = {key: t[row].clone() for key, t in values.items() if isinstance(t, Tensor)}
        if (inner := run.rule.local_solver.export(row)) is not None:
            own["inner"] = inner
    if run.mixer.references is not None:
        _add_copies(workers, run.mixer.references, backend, run.mixer.topology)
    return {
        "param_groups": _plain(groups.packed(run.groups)),
        "format_version": FORMAT_VERSION,
        "setup": run.setup(),
        "shared": _plain({key: value for key, value in values.items() if not isinstance(value, Tensor)}),
        "workers": workers,
    }


def verified(run: Run, state: dict[str, Any]) -> dict[str, Any]:
    """``state`` in today's format, or a ``CheckpointError`` unless its optimizer was set up like this one.

    Of another number of workers, it need only be of the same model and method, since the rest follows that number.
    """
    if not isinstance(state, dict) or not {"format_version", "setup", "shared", "workers"} <= state.keys():
        raise CheckpointError("this is not the state_dict of a torchdecopt optimizer; load the model alone")
    if state["format_version"] not in (1, FORMAT_VERSION):
        raise CheckpointError(f"the state has format {state['format_version']}; upgrade torchdecopt to read it")
    if state["format_version"] == 1:
        try:
            state = migrations.from_format_1(state)
        except KeyError as error:
            raise CheckpointError(f"the saved state's {error.args[0]} is missing; load one that is whole") from None
    if len(state["param_groups"]) != len(run.groups):
        raise CheckpointError(
            f"the saved state has another number of parameter groups: {len(state['param_groups'])}, where this "
            f"optimizer has {len(run.groups)}; group them as before, and add any later groups before loading"
        )
    setups = [migrations.with_defaults_of(state["setup"], run.setup()), run.setup()]
    counts = {worker_count(state), run.backend.topology.n}
    if len(counts) > 1:
        compared = _OF_THE_MODEL if 1 in counts else ("method", "wrapper", *_OF_THE_MODEL)
        setups = [{key: setup.get(key) for key in compared} for setup in setups]
    found = checks.difference(*setups)
    names = state["shared"].get("layout/names") or ()
    if not found and (swap := startup.reordering(names, startup.parameter_names(run.groups, run.buffers))):
        found = f"the order of its parameters (number {swap[0]})", *swap[1:]
    if found:
        raise CheckpointError(
            f"the saved state differs in {found[0]}: it has {found[1]}, this optimizer has {found[2]}; "
            "set up the run as before, or start a new one"
        )
    if run.buffers.match(state["shared"].get("buffer_names") or []) is None:
        raise CheckpointError(
            f"the saved state differs in its buffers: it has {len(state['shared'].get('buffer_names') or [])}, this "
            f"optimizer has {len(run.buffers.saved())}; build it from the same module as before"
        )
    return state


def worker_count(state: Mapping[str, Any]) -> int:
    """Of the run that ``state`` was saved in."""
    found = re.search(r" of (\d+) workers", str(state["setup"].get("topology")))
    return int(found[1]) if found else 0


def restore(run: Run, state: dict[str, Any]) -> Loaded:
    """Check ``state`` in full, then copy it in. Without the hosted workers' own, the rule starts afresh."""
    state, backend, work = verified(run, state), run.backend, run.stepwise
    lacking = _lacking(state, backend)
    saved = _Saved(_lent(state, backend) if lacking else state, backend.workers)
    params = [p for _, p in unique_parameters(run.groups)]
    layout = run.layout_of(saved.shared("layout/keys"))
    x, slots = saved.rows("x", layout.zeros()), {slot.key: slot for slot in layout.slots}
    rule_state, progress, polls = run.rule.init(x), work.blank(layout) if work else None, {}
    scale = Rescaling(layout, backend.topology).init() if run.traffic.measures else None
    if not lacking:
        rule_state, progress = saved.filling(rule_state, x), progress and saved.filling(progress, x)
        scale = scale and saved.filling(scale, x)
        for name, ages in saved.shared("polls").items():
            polls[name] = Questions(saved.rows(f"poll/{name}").to(x), tuple(ages))
    elif scale is not None:
        scale = scale.replace(factor=min(state["shared"].get("rescaling/factor", 1.0), backend.topology.n**0.5))
    phase = state["shared"].get("local/phase", 0) if lacking or not work else saved.shared("local/phase")
    names = run.buffers.match(saved.shared("buffer_names")) or []
    buffers = {name: saved.rows(f"buffer/{k}") for k, name in enumerate(names)}
    frozen = {
        k: saved.rows(f"frozen/{k}", by_worker(p, backend))
        for k, p in enumerate(params)
        if (k not in slots and p.numel() and _keeps_frozen(run)) or f"frozen/{k}" in saved.workers[0]
    }
    tally, counts = Tally(*map(saved.shared, Tally._fields)), saved.rows("worker_grad_evals", run.grad_evals)
    flags, intact, thawed, last_trained, peak_lr = map(
        saved.shared, ("layout/requires_grad", "layout/intact", "layout/thawed", "layout/last_trained", "peak_lr")
    )
    late, late_buffers, origin = (
        saved.rows(key, like) if key in saved.workers[0] and not lacking else None
        for key, like in (("late/x", x), ("late/buffers", None), ("codec/origin", x))
    )

    with suppress(GossipError, NonFiniteError):  # a message of the run that is being replaced
        run.await_message()
    run.mean.forget()
    for p, flag in zip(params, flags, strict=True):
        p.requires_grad_(flag)
    for slot, view in zip(layout.slots, layout.views(x), strict=True):
        slot.overwrite(view)
    for key, value in frozen.items():
        slots[key].lag(value) if key in slots else by_worker(params[key], backend).copy_(value)
    run.buffers.load(buffers, layout.device)
    for group, options in zip(run.groups, state["param_groups"], strict=True):
        assert isinstance(group, dict)
        group.update({key: copy.deepcopy(value) for key, value in options.items() if key != "params"})
    run.rule.local_solver.bind(layout)
    run.rule.local_solver.restore([own.get("inner", {}) for own in saved.workers])
    if work is not None and progress is not None:
        work.progress, work.phase = progress, phase
    run.mixer.restore(tally)
    run.grad_evals, run.fault, run.thawed, run.last_trained = counts, None, set(thawed), last_trained
    run.peak_lr = run.peak_lr if peak_lr is None else peak_lr
    run.members = list(backend.alive) if lacking else _members(state)
    run.regroupings, run.regrouped_at = state["shared"].get("regroupings", (0, 0))
    run.adopt(layout, rule_state, polls)
    run.traffic.scale = scale
    if late is not None:
        run.moves = Moves(layout, layout.shaped(late), None if late_buffers is None else late_buffers.to(x))
    if (references := run.mixer.references) is not None and not lacking:
        references.origin, references.origin_round = origin, state["shared"].get("codec/origin_round", 0)
        references.load(_copies_in(state["workers"], backend, run.mixer.topology))
    if not intact:  # saved between a cast and the step that would have restarted the rule
        run.restart(layout)
    return Loaded(lacking or state["shared"].get("lacking"))


def _lacking(state: Mapping[str, Any], backend: GossipBackend) -> str | None:
    """Why ``state`` is not that of the hosted workers, if it is not."""
    if (count := worker_count(state)) != backend.topology.n:
        return f"the saved state is of {count} workers, and this run has {backend.topology.n}"
    if backend.schedule is None and _members(state) != backend.alive:
        return "the state was saved while other workers took part than now"
    missing = [worker for worker in backend.workers if str(worker) not in state["workers"]]
    return f"the state that rank {backend.rank} loaded lacks worker {missing[0]}" if missing else None


def _members(state: Mapping[str, Any]) -> list[int]:
    members = state["shared"].get("members")
    return list(range(worker_count(state)) if members is None else members)


def _lent(state: Mapping[str, Any], backend: GossipBackend) -> dict[str, Any]:
    """``state`` for the hosted workers: each gets the saved workers' mean model, and the rest from one of them."""
    if not (saved := list(state["workers"].values())):
        raise CheckpointError("the saved state holds no worker; load one that is whole")
    keys = [key for key in saved[0] if key == "x" or (key.startswith("buffer/") and saved[0][key].is_floating_point())]
    reader = _Saved(state, list(state["workers"]))
    means = {key: (rows := reader.rows(key)).cpu().double().mean(0).to(rows) for key in keys}
    return {**state, "workers": {str(k): {**saved[k % len(saved)], **means} for k in backend.workers}}


def _keeps_frozen(run: Run) -> bool:
    """The classes restore frozen weights too. Around a user's own optimizer they are the model's business."""
    return run.rule.local_solver.adopted is None


def _under_way(run: Run) -> dict[str, Tensor]:
    """What the last message has yet to add, and the point from which a codec's copies start."""
    found, moves, references = {}, run.moves, run.mixer.references
    if moves is not None:
        rows = moves.rows(run.layout)
        found["late/x"] = rows if (edited := run.edited()) is None else rows.masked_fill(edited, 0)
        if moves.buffers is not None:
            found["late/buffers"] = moves.buffers
    if references is not None and (origin := references.origin) is not None:
        found["codec/origin"] = origin
    return found


def _add_copies(
    workers: dict[str, dict[str, Any]], references: ReferenceCache, backend: GossipBackend, graph: Topology
) -> None:
    """A worker keeps its own copies, and those of its neighbours on other ranks, as ``copy/<worker>/<name>``."""
    for name, rows in references.export().items():
        remote = {worker: row.clone() for worker, row in rows.items() if str(worker) not in workers}
        for worker in backend.workers:
            own = workers[str(worker)]
            own[f"copy/{worker}/{name}"] = rows[worker].clone()
            own.update({f"copy/{j}/{name}": remote[j] for j in graph.neighbors(worker) if j in remote})


def _copies_in(
    workers: Mapping[str, Mapping[str, Any]], backend: GossipBackend, graph: Topology
) -> dict[str, dict[int, Tensor]]:
    needed = {j for worker in backend.workers for j in (worker, *graph.neighbors(worker))}
    found: dict[str, dict[int, Tensor]] = {}
    for own in workers.values():
        for key in (key for key in own if key.startswith("copy/")):
            _, worker, name = key.split("/", 2)
            if int(worker) in needed:
                found.setdefault(name, {})[int(worker)] = own[key].clone()
    return found


class _Saved:
    """Reads the hosted workers' part of a state, as copies, and refuses what is missing."""

    def __init__(self, state: Mapping[str, Any], hosted: Sequence[int | str]) -> None:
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
        rows = torch.stack([row.to(found[0].device) for row in found])
        return rows if like is None else rows.to(like)

    def filling(self, template: S, x: Tensor) -> S:
        """``template`` with the saved values. A number in it may have become a column, one entry per worker."""
        template = pruned(template, self.workers[0])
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
