"""Records tests/format2/pinned.tar.xz with the release of format 2, commit 8d4f3aa.

To record it again, put a checkout of that commit first on the path:
``PYTHONPATH=CHECKOUT python tests/support/record_format2.py``.
"""

import lzma
import os
import tarfile
import tempfile
from pathlib import Path

import pinned2
import torch


def pack(folder, archive):
    """Unlike ``shutil.make_archive``, this leaves out the files' owners and times."""
    archive.parent.mkdir(exist_ok=True)
    with tarfile.open(archive, "w:xz", preset=9 | lzma.PRESET_EXTREME) as tar:
        for path in sorted(path for path in folder.rglob("*") if path.is_file()):
            entry = tarfile.TarInfo(path.relative_to(folder).as_posix())
            entry.size = path.stat().st_size
            with path.open("rb") as file:
                tar.addfile(entry, file)


def record(folder):
    (folder / "states").mkdir()
    for name, scenario in pinned2.SCENARIOS.items():
        torch.save(scenario.record(), folder / "states" / f"{name}.pt")
    torch.save(pinned2.checkpointed(folder / "checkpointer", save=True), folder / "checkpointer.pt")


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch:
        record(Path(scratch))
        pack(Path(scratch), pinned2.ARCHIVE)
