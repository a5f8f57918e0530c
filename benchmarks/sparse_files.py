"""Time and peak memory of the app on random LIBSVM files in the shapes of rcv1 and news20, with default settings."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import sparse
from sklearn.datasets import dump_svmlight_file
from sklearn.preprocessing import normalize

SHAPES = {  # samples, features, and values a sample
    "rcv1": (20_242, 47_236, 74),
    "rcv1 × 10": (202_420, 47_236, 74),
    "news20": (19_996, 1_355_191, 455),
}


def write(path, samples, features, each):
    """Rows of length 1, whose features are as unevenly used as words are, with the labels of a noisy linear rule."""
    rng = np.random.default_rng(0)
    columns = (features * rng.random(samples * each) ** 3).astype(np.int32)
    columns[0] = features - 1
    rows = np.repeat(np.arange(samples, dtype=np.int32), each)
    matrix = normalize(sparse.csr_matrix((rng.random(len(rows)) + 0.1, (rows, columns)), shape=(samples, features)))
    matrix.data = matrix.data.round(6)
    labels = matrix @ rng.normal(size=features) + 0.1 * rng.normal(size=samples) > 0
    dump_svmlight_file(matrix, 2 * labels - 1, str(path), zero_based=False)
    return matrix.nnz


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--write", nargs=2, metavar=("SHAPE", "FILE"), help="only write such a file")
    if (given := arguments.parse_args().write) is not None:
        sys.exit(print(write(given[1], *SHAPES[given[0]])))
    print("| shape | MB | values | status | exchanges | seconds in all | in rounds | peak GB |")
    for name in SHAPES:
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "data")  # written by another process, since a child's peak starts at its parent's
            values = int(subprocess.check_output([sys.executable, __file__, "--write", name, file]))
            words = f"dataset=libsvm dataset.path={file} problem=logistic problem.l2=1e-4 hydra.run.dir={folder}/run"
            start = time.perf_counter()
            command = [sys.executable, "-m", "torchdecopt", *words.split(), "progress=false"]
            peak = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)[2].ru_maxrss / 1e6
            seconds, end = time.perf_counter() - start, json.loads(Path(folder, "run", "summary.json").read_text())
            cells = f"{end['status']} | {end['exchanges']} | {seconds:.0f} | {end['seconds']:.0f} | {peak:.2f}"
            print(f"| {name} | {file.stat().st_size / 1e6:.0f} | {values} | {cells} |", flush=True)
