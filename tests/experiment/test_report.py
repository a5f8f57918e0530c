import csv
import math
import os
import shutil
from html.parser import HTMLParser
from pathlib import Path

import pytest
from conftest import read_run

from torchdecopt.experiment.report import figures
from torchdecopt.experiment.report.cli import main
from torchdecopt.experiment.report.runs import Curve, StoredRun, differing, find, group, trend


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + "\n"


def rows(path):
    with Path(path).open() as file:
        return list(csv.DictReader(file))


def test_a_sweep_ends_with_its_report(app):
    app("-m method=spdo,sonata seed=0,1 workers=4 stop.grad_norm=1e-2 hydra.sweep.dir=sweep", name=None)
    table, page = rows("sweep/report/report.csv"), Parsed("sweep/report/report.html")
    assert [(row["label"], row["seed"]) for row in table] == [
        (f"method={m}", s) for m in ("spdo", "sonata") for s in "01"
    ]
    assert (
        len(page.links) == 4 and all(link.startswith("data:image/png") for link in page.links) and "2 of 2" in page.text
    )
    Path("sweep/3/summary.json").unlink()
    main(["sweep", "--tolerance", "0.1", "--split", "method", "-o", "out"])
    first = next(line for line in read_run(Path("sweep/0")).metrics if line["grad_norm"] <= 0.1)
    assert rows("out/report.csv")[0]["exchanges_to_tolerance"] == str(first["exchanges"])
    assert "1 unfinished" in Parsed("out/report.html").text and Path("out/convergence-2.png").exists()


@pytest.mark.slow
def test_a_swept_number_gets_a_figure_and_each_method_a_colour(app):
    app("-m method=spdo,sonata partition.alpha=0.1,10 workers=2 stop.rounds=2 hydra.sweep.dir=sweep", name=None)
    page, curves = Parsed("sweep/report/report.html"), group(runs := find([Path("sweep")]), differing(runs))
    assert "Dataset digits, model linear." in page.text and "final test accuracy" in page.text
    assert Path("sweep/report/outcome-1.png").exists()
    looks = [(style["color"], style["linestyle"]) for style in figures.styles(curves)]
    assert looks[0][0] == looks[1][0] != looks[2][0] == looks[3][0] and len(set(looks)) == 4
    line = figures.outcome(group(runs, ["method"]), "partition.alpha", "grad_norm", None).axes[0].lines[0]
    assert line.get_xydata().tolist() == [[x, run.metrics[-1]["loss"]] for x, run in zip((0.1, 10), runs, strict=False)]


def test_users_text_stays_text(app):
    name = "<b>$x_{$&.csv"
    Path("plain.csv").write_text("a,label\n1,$\\frac$\n2,_b\n3,_b\n4,<i>\n")
    shutil.copy("plain.csv", name)
    for directory, path in (("one", "plain.csv"), ("two", name)):
        assert app(f"dataset=csv dataset.path='{path}' workers=2 stop.rounds=1", name=directory).code == 0
    Path("two").rename("=1+1")
    main(["one", "=1+1"])
    page = Parsed("report/report.html")
    assert name in page.text and not {"b", "i"} & page.tags
    assert rows("report/report.csv")[1]["directory"] == "'=1+1"


def test_the_fitted_exponent():
    def run(kappa):
        line = {
            "grad_norm": 0.0,
            "exchanges": 7 * math.sqrt(kappa),
            "bytes_sent": 1,
            "grad_evals": 1,
            "seconds": 1,
        }
        return StoredRun(Path(), {"resolved": {}, "overrides": [], "constants": {"kappa": kappa}}, "converged", [line])

    assert trend(Curve("", [run(k) for k in (10, 300, 50)]), "kappa", "grad_norm", 1e-3)[2] == pytest.approx(0.5)


def test_an_empty_directory_is_explained(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([str(tmp_path)])
    assert "holds no run" in capsys.readouterr().err


def test_a_run_is_found_while_its_job_removes_an_old_checkpoint(app, monkeypatch):
    run, scandir = app("stop.rounds=2").path, os.scandir
    (old := run / "checkpoints" / "checkpoint-999999").mkdir(parents=True)

    def removing_first(path):
        if Path(path) == old and old.exists():
            old.rmdir()
        return scandir(path)

    monkeypatch.setattr(os, "scandir", removing_first)
    assert [found.metrics[-1]["round"] for found in find([run])] == [2] and not old.exists()
