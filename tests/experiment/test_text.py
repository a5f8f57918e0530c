"""The text dataset and the transformer."""

import math
from collections import Counter
from pathlib import Path

import pytest
import torch
from conftest import assert_same_run

from torchdecopt.experiment.data import files
from torchdecopt.experiment.models import Transformer

TEXTS = ["the quick brown fox jumps over a lazy dog. ", "größer wäre schöner, sagt Zoë. "]
RECIPE = (
    "dataset=text dataset.context=8 model=transformer model.width=16 model.layers=1 workers=2 "
    "method=decentralize topology=one_peer inner=adamw inner.lr=0.02 batch_size=8 eval.every=30"
)


def test_every_byte_but_the_first_is_a_target(tmp_path):
    text = "a\u00a0\u2212b\r\n" + TEXTS[1]
    (tmp_path / "utf16").write_text(text, encoding="utf-16", newline="")
    runs, expected = files.text(str(tmp_path / "utf16"), 8).train.inputs, text.replace("\r", "").encode()
    assert runs[:-1, 1:].tobytes() == expected[1 : 8 * len(runs) - 7] and runs[-1].tobytes() == expected[-9:]
    assert 8 * len(runs) >= len(expected) - 1


def test_the_transformer_sees_no_later_byte():
    model, text = Transformer([8], 256), torch.randint(255, (1, 8))
    changed = torch.cat([text[:, :5], text[:, 5:] + 1], 1)
    assert model(text)[..., :5].equal(model(changed)[..., :5]) and not model(text).equal(model(changed))


@pytest.mark.parametrize(
    "source", ["dataset.path=%d.txt dataset.test_path=both.txt", "dataset.path=both.txt dataset.test_fraction=0.2"]
)
def test_it_learns_more_than_the_letters_frequencies_and_resumes(app, source):
    for name, text in {"0": 30 * TEXTS[0], "1": 40 * TEXTS[1], "both": 20 * TEXTS[0] + 25 * TEXTS[1]}.items():
        Path(f"{name}.txt").write_text(text, encoding="utf-8")
    counts = Counter(data := Path("both.txt").read_bytes()).values()
    entropy = -sum(count / len(data) * math.log(count / len(data)) for count in counts)
    whole = app(RECIPE, source, "overlap=true stop.rounds=90", name="whole")
    assert whole.code == 0 and whole.summary["test_loss"] < 0.4 * entropy < whole.metrics[0]["test_loss"], whole.err
    app(RECIPE, source, "overlap=true stop.rounds=30")
    assert_same_run(app("resume=run stop.rounds=90"), whole)


@pytest.mark.parametrize(
    ("override", "words"),
    [("dataset.context=500", "too few"), ("problem=ridge", "problem=softmax"), ("model=mlp", "model=transformer")],
)
def test_mistakes_are_explained(app, override, words):
    Path("text").write_text(TEXTS[0])
    run = app("dataset=text dataset.path=text workers=2 dataset.context=8", override)
    assert run.code == 2 and words in run.err, run.err
