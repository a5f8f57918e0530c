"""Real processes on loopback: forked ranks for the library, and torchrun for the app."""

import multiprocessing
import pickle
import subprocess
import sys
import tempfile
import time
import traceback
from datetime import timedelta
from pathlib import Path

import psutil
import torch
import torch.distributed as dist

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["torchdecopt", "torch._dynamo", "pytest"])


def _rank(function, rank, size, folder, args):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(seconds=120), size, rank)
    try:
        result = True, function(rank, *args)
    except BaseException:
        result = False, traceback.format_exc()
    (Path(folder) / f"{rank}.tmp").write_bytes(pickle.dumps(result))
    (Path(folder) / f"{rank}.tmp").rename(Path(folder) / str(rank))
    time.sleep(600 if result[0] else 0)  # stay connected until the parent has every result


def spawn(size, function, *args, lost=(), timeout=240):
    """Run ``function(rank, *args)`` on each rank, and return the results of those not ``lost``."""
    with tempfile.TemporaryDirectory() as folder:
        processes = [CONTEXT.Process(target=_rank, args=(function, r, size, folder, args)) for r in range(size)]
        files = {r: Path(folder) / str(r) for r in range(size) if r not in lost}
        deadline = time.monotonic() + timeout
        try:
            for process in processes:
                process.start()
            while time.monotonic() < deadline and any(
                processes[r].is_alive() and not f.exists() for r, f in files.items()
            ):
                time.sleep(0.02)
        finally:
            for process in processes:
                process.kill()
                process.join()
        results = [
            pickle.loads(f.read_bytes()) if f.exists() else (False, f"rank {r} hung or died") for r, f in files.items()
        ]
    assert all(ok for ok, _ in results), "\n".join(value for ok, value in results if not ok)
    return [value for _, value in results]


def torchrun(*arguments, ranks=2, cwd=None, restarts=0):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    command = [*launcher, f"--nproc_per_node={ranks}", f"--max-restarts={restarts}", *map(str, arguments)]
    return subprocess.Popen(command, cwd=cwd, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def finish(process, timeout=200):
    """Wait for a process, and return its output. If it overstays, end it and its children."""
    try:
        return process.communicate(timeout=timeout)[0]
    finally:
        if process.poll() is None:
            for child in psutil.Process(process.pid).children(recursive=True):
                child.kill()
            process.kill()


def wait_for(condition, process, timeout=120):
    deadline = time.monotonic() + timeout
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline, finish(process, 1)
        time.sleep(0.02)
