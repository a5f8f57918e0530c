"""The pretrained encoder with bits="auto", and its rivals, on four ranks over gloo between network namespaces.

Run as root. Ours runs whole. Each rival takes its settings and its accuracy from seed 0 in budgets.py, and its whole
schedule is timed on the same ranks. If it ends more accurate than ours, its schedule is halved in simulation until it
does not, and the time to our accuracy is interpolated. DDP would take hours, so it gets the time of its bytes alone.
"""

import argparse
import json
import os
import sys
import tempfile
import time
from pathlib import Path

import budgeted
import budgets
import networks
import torch
import torch.distributed as dist
from common import row
from hosts import hosts
from tasks import TASKS, evaluate, schedule

import torchdecopt as tdo


class OneRank:
    """What a rival costs one rank: it steps and codes its own model, and sends as many bytes as it counts.

    The messages are blanks, since only an ideal code would fit the values into so few bytes. They go straight to all
    peers at once. SparseLoCo and DeMo wait for them; Streaming DiLoCo waits only when its next fragment is due.
    """

    def __init__(self, task, model, build, settings, lr):
        self.workers, self.params = task.workers, list(model.parameters())
        self.rows = {name: p.detach()[None] for name, p in model.named_parameters()}
        self.optimizer = task.optimizer(self.parameters(), lr)
        self.rival, self.under_way = getattr(budgeted, build)(self, self.optimizer, **settings), []
        self.bytes_sent, self.waited = 0, 0.0

    def parameters(self):
        return list(self.rows.values())

    def named_parameters(self):
        return self.rows.items()

    def step(self):
        for p, own in zip(self.params, self.parameters(), strict=True):
            own.grad = p.grad[None]
        self.rival.step()
        self.optimizer.zero_grad()
        peers = [peer for peer in range(self.workers) if peer != dist.get_rank()]
        if size := int(self.rival.bytes_sent - self.bytes_sent) // len(peers):
            self.wait()
            self.under_way = [
                start(torch.zeros(size, dtype=torch.uint8), peer)
                for start in (dist.irecv, dist.isend)
                for peer in peers
            ]
            self.bytes_sent += size * len(peers)
        if not isinstance(self.rival, budgeted.StreamingDiLoCo):
            self.wait()

    def wait(self):
        start = time.perf_counter()
        while self.under_way:
            self.under_way.pop().wait()
        self.waited += time.perf_counter() - start


def seconds_to_train(task, model, optimizer, scheduled):
    scheduler = torch.optim.lr_scheduler.LambdaLR(scheduled, schedule(task.steps, warm_up=task.warm_up))
    dist.barrier()
    start, rank = time.perf_counter(), dist.get_rank()
    for inputs, targets in task.batches():
        model.zero_grad()
        torch.nn.functional.cross_entropy(model(inputs[rank]), targets[rank]).backward()
        optimizer.step()
        scheduler.step()
    return time.perf_counter() - start


def run_ours(task, path):
    torch.manual_seed(0)
    model = task.model()
    optimizer = tdo.decentralize(model, task.optimizer(model.parameters(), task.lr), bits="auto")
    found = {"seconds": seconds_to_train(task, model, optimizer, optimizer), "waiting": optimizer.waiting.share}
    found |= {"choices": optimizer.budget_choices, "bytes": optimizer.bytes_sent}
    torch.save(model.state_dict(), path)  # an exact mean over this link would take minutes
    optimizer.state_dict()  # waits for a message that is under way
    return found


def run_rival(task, build, settings, lr):
    torch.manual_seed(0)
    rival = OneRank(task, model := task.model(), build, settings, lr)
    seconds = seconds_to_train(task, model, rival, rival.optimizer)
    found = {"seconds": seconds, "waiting": rival.waited / seconds, "bytes": rival.bytes_sent}
    rival.wait()
    return found


def worker(args, rank, folder):
    task = TASKS["encoder"](args, False, 0)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=task.workers)
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, [cores[rank % len(cores)]])  # or ranks that share cores would get unequal time on them
    found = [run_ours(task, Path(folder, f"{rank}.pt"))]
    found += [run_rival(task, *plan) for plan in json.loads(Path(folder, "rivals.json").read_text())]
    Path(folder, f"{rank}.json").write_text(json.dumps(found))
    dist.barrier()
    dist.destroy_process_group()


def measure(args, task, model, plans):
    """By method, with ours first, what each rank has found; and our mean model's loss and accuracy."""
    with tempfile.TemporaryDirectory() as folder, hosts(task.workers, args.delay / 1e3, 1e6 * args.rate / 8) as start:
        Path(folder, "rivals.json").write_text(json.dumps(plans))
        env, numbers = {"FOLDER": folder, "HF_HUB_OFFLINE": "1"}, range(task.workers)
        processes = [start(r, [sys.executable, *sys.argv], {**env, "RANK": str(r)}) for r in numbers]
        assert not any(process.wait(timeout=3600 * (1 + len(plans))) for process in processes)
        ranks = [json.loads(Path(folder, f"{r}.json").read_text()) for r in numbers]
        states = [torch.load(Path(folder, f"{r}.pt")) for r in numbers]
    mean = {key: sum(own[key] for own in states) / len(states) for key in states[0]}
    return list(zip(*ranks, strict=True)), *evaluate(task, model, mean)


def main():
    arguments = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    networks.add_study_options(arguments)
    arguments.add_argument("--delay", type=float, default=50, help="each way, in milliseconds")
    arguments.add_argument("--rate", type=float, default=10, help="in Mbit/s")
    arguments.add_argument("--rivals", nargs="*", default=list(budgets.RIVALS), choices=list(budgets.RIVALS))
    arguments.add_argument("--budgets", nargs="+", type=float, default=[0.15], choices=budgets.BUDGETS)
    args = arguments.parse_args()
    if "FOLDER" in os.environ:
        return worker(args, int(os.environ["RANK"]), os.environ["FOLDER"])
    task, cells = TASKS["encoder"](args, False, 0), [(name, budget) for name in args.rivals for budget in args.budgets]
    model = task.model()  # which also downloads it, since the hosts have no route out
    per_bit = sum(p.numel() for p in model.parameters()) * task.steps / 8

    def show(name, ranks, loss, accuracy, share):
        seconds, waiting, sent = (max(own[key] for own in ranks) for key in ("seconds", "waiting", "bytes"))
        numbers = f"{seconds:.0f}", "–" if waiting is None else f"{waiting:.1%}", f"{loss:.3f}", f"{accuracy:.1f}"
        row(name, sent / per_bit, *numbers, f"{share * seconds:.0f}" if share else "not reached")

    with networks.studies(args, ["encoder"], ["unlike"]) as (study,):
        tuned = [budgets.tuned(study, *cell) for cell in cells]
        plans = [(build.__name__, settings, lr) for build, settings, lr in tuned]
        (ours, *rivals), loss, accuracy = measure(args, task, model, plans)

        def share_needed(plan):
            return study.stretch_needed(plan, lambda result: accuracy - result["accuracy"], longest=1)

        print("choices of (step, bits, overlap):", ours[0]["choices"])
        row("method", "bits", "seconds", "longest wait", "loss", "accuracy", "seconds to our accuracy")
        show('decentralize(bits="auto")', ours, loss, accuracy, 1)
        for (name, _), plan, ranks in zip(cells, plans, rivals, strict=True):
            found, label = study.result(*plan), budgets.LABELS.get(name, name)
            show(label, ranks, found["loss"], found["accuracy"], share_needed(plan))
        plan = study.tuned("all-reduce")
        found, share = study.result(*plan), share_needed(plan)
        sent = found["bits"] * per_bit
        bytes_alone = {"seconds": sent / (1e6 * args.rate / 8), "waiting": None, "bytes": sent}
        show("DDP, its bytes alone", [bytes_alone], found["loss"], found["accuracy"], share)


if __name__ == "__main__":
    main()
