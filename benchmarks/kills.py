"""SIGKILL a random rank at random moments under torchrun --max-restarts, and compare with an undisturbed run."""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import psutil
import torch

ROUNDS = 150
JOB = (
    f"-m torchdecopt method=spdo model=mlp local_steps=3 inner=adamw batch_size=8 workers=4 stop.rounds={ROUNDS}"
).split()
JOB += ["eval.every=1", "checkpoint.every=2", "progress=false", "report.plot=false", "hydra.run.dir=run"]


def launch(folder, restarts):
    command = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc_per_node=2",
    ]
    with Path(folder, "log").open("w") as log:
        env = {**os.environ, "GLOO_SOCKET_IFNAME": "lo"}
        return subprocess.Popen(
            [*command, f"--max-restarts={restarts}", *JOB], cwd=folder, env=env, stdout=log, stderr=log
        )


def progress(run):
    return (run / "metrics.jsonl").read_text().count("\n") if (run / "metrics.jsonl").exists() else 0


def result(run):
    """Every metric but the timings, and the model's exact values."""
    lines = [{**json.loads(line), "seconds": 0} for line in (run / "metrics.jsonl").read_text().splitlines()]
    return lines, {name: value.tolist() for name, value in torch.load(run / "model.pt").items()}


def wait_until(condition, agent):
    deadline = time.monotonic() + 300
    while not condition():
        if agent.poll() is not None or time.monotonic() > deadline:
            raise RuntimeError("the run ended or stalled before the next kill")
        time.sleep(0.005)


@cache
def undisturbed():
    with tempfile.TemporaryDirectory() as folder:
        launch(folder, 0).wait()
        return result(Path(folder, "run"))


def disturbed(kills, rng):
    """One kill in five falls in the ranks' start-up; the others anywhere in a round or a checkpoint."""
    with tempfile.TemporaryDirectory() as folder:
        agent, run, old = launch(folder, kills), Path(folder, "run"), set()
        children = psutil.Process(agent.pid).children
        try:
            for moment in sorted(rng.sample(range(1, ROUNDS - 20), kills)):
                wait_until(lambda old=old: len(set(children()) - old) == 2, agent)
                old, reached = set(children()), max(moment, progress(run) + 1)
                if rng.random() < 0.2:
                    time.sleep(rng.uniform(0, 5))
                else:
                    wait_until(lambda reached=reached: progress(run) >= reached, agent)
                    time.sleep(rng.uniform(0, 0.05))
                rng.choice(sorted(old, key=lambda child: child.pid)).kill()
            same = agent.wait(timeout=300) == 0 and result(run) == undisturbed()
        finally:
            agent.terminate()
        if not same:
            print(Path(folder, "log").read_text()[-3000:])
        return same


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--runs", type=int, default=1)
    arguments.add_argument("--kills", type=int, default=20, help="per run")
    args, rng = arguments.parse_args(), random.Random(0)
    good = sum(disturbed(args.kills, rng) for _ in range(args.runs))
    print(f"{good * args.kills} of {args.runs * args.kills} kills were in runs that ended with the undisturbed bits")
    sys.exit(good < args.runs)


if __name__ == "__main__":
    main()
