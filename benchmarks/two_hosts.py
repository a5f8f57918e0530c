"""The recipe of docs/several-hosts.md: two torchrun agents in separate network namespaces and directories.

One host's rank is killed on the way. The result must be that of an undisturbed run.
"""

import sys
import tempfile
from pathlib import Path

import psutil
from hosts import address, hosts
from kills import JOB, progress, result, undisturbed, wait_until


def main():
    with tempfile.TemporaryDirectory() as folder, hosts(2) as start:
        agents = []
        for host in range(2):
            (home := Path(folder, str(host))).mkdir()
            launch = [
                "--nnodes=2",
                f"--node_rank={host}",
                "--nproc_per_node=1",
                f"--master_addr={address(0)}",
                "--master_port=29500",
            ]
            command = [sys.executable, "-m", "torch.distributed.run", *launch, "--max-restarts=3", *JOB]
            agents.append(start(host, command, cwd=home))
        wait_until(lambda: progress(Path(folder, "0", "run")) > 50, agents[0])
        psutil.Process(agents[1].pid).children()[0].kill()
        codes = [agent.wait(timeout=300) for agent in agents]
        files = [sorted({path.name for path in Path(folder, host).rglob("workers-*.pt")}) for host in "01"]
        same = result(Path(folder, "0", "run")) == undisturbed()
    print(f"exit codes {codes}; checkpoint files per host {files}; same as an undisturbed run: {same}")
    sys.exit(any(codes) or not same)


if __name__ == "__main__":
    main()
