"""Records tests/format2/pinned.tar.xz with the release of format 2, commit 8d4f3aa.

To record it again, put a checkout of that commit first on the path:
``PYTHONPATH=CHECKOUT python tests/support/record_format2.py``.
"""

import lzma
import os
import random
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

import pinned
import pinned2
import pinned_frameworks
import torch
from ranks import launch

import torchdecopt as tdo
from torchdecopt.experiment.predict import Predictor


def pack(folder, archive):
    """Unlike ``shutil.make_archive``, this leaves out the files' owners and times."""
    archive.parent.mkdir(exist_ok=True)
    with tarfile.open(archive, "w:xz", preset=9 | lzma.PRESET_EXTREME) as tar:
        for path in sorted(path for path in folder.rglob("*") if path.is_file()):
            entry = tarfile.TarInfo(path.relative_to(folder).as_posix())
            entry.size = path.stat().st_size
            with path.open("rb") as file:
                tar.addfile(entry, file)


def record_states(folder):
    (folder / "states").mkdir()
    for name, scenario in pinned2.SCENARIOS.items():
        torch.save(scenario.record(), folder / "states" / f"{name}.pt")
    torch.save(pinned2.checkpointed(folder / "checkpointer", save=True), folder / "checkpointer.pt")


def record_frameworks(folder):
    folder.mkdir()
    torch.save(launch(pinned_frameworks.train_all, folder, True), folder / "results.pt")
    kept = folder / "trainer" / f"checkpoint-{pinned_frameworks.SAVED_AT}"
    for later in set(kept.parent.iterdir()) - {kept}:
        shutil.rmtree(later)
    (kept / "training_args.bin").unlink()  # it describes this machine, and resuming does not read it


def table(rows, seed, colours):
    """Two columns of numbers, one of text and one of codes, with a missing cell in about every fourth row."""
    draw, lines = random.Random(seed), ["age,dose,colour,ward,outcome"]
    for _ in range(rows):
        age, dose, colour, ward = draw.randint(20, 80), draw.uniform(0, 2), draw.choice(colours), draw.randint(1, 3)
        score = (age - 50) / 20 + dose - 1 + (colour == "red") - ward / 4 + draw.gauss(0, 0.3)
        cells = [str(age), f"{dose:.2f}", colour, str(ward)]
        if draw.random() < 0.25:
            cells[draw.randrange(4)] = draw.choice(["", "?", "NA"])
        lines.append(",".join([*cells, "low" if score < -0.6 else "middle" if score < 0.4 else "high"]))
    return "\n".join(lines) + "\n"


def record_app(folder):
    folder.mkdir()
    (folder / "table.csv").write_text(table(91, 0, ["red", "green", "blue"]))
    (folder / "new.csv").write_text(table(16, 1, ["red", "green", "blue", "violet"]))
    for name, overrides in pinned2.APP.items():
        pinned.record_app(folder, name, f"{pinned2.TABLE} dataset.path={folder / 'table.csv'} {overrides}")
        for run in (folder / name, folder / f"{name}-continued"):
            Predictor(run).predict(folder / "new.csv").table.to_csv(f"{run}.csv", index=False)
            pinned2.replace_in_texts(run, str(folder), pinned2.PLACEHOLDER)


def check_anonymous(folder):
    """No file may name a place on this machine."""
    places = folder, Path.home(), Path(tdo.__file__).parents[1], Path(__file__).parents[2], sys.prefix
    for path in (path for path in folder.rglob("*") if path.is_file()):
        found = [word for word in map(str, places) if word.encode() in path.read_bytes()]
        assert not found, f"{path} holds {found}"


if __name__ == "__main__":
    os.environ.update(OMP_NUM_THREADS="1", GLOO_SOCKET_IFNAME="lo0" if sys.platform == "darwin" else "lo")
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch).resolve()
        record_states(folder)
        record_frameworks(folder / "frameworks")
        record_app(folder / "app")
        check_anonymous(folder)
        pack(folder, pinned2.ARCHIVE)
