"""Draw the README's figure from run directories: python benchmarks/readme_figure.py "LABEL=RUN_DIR" ..."""

import sys
from pathlib import Path

from torchdecopt.experiment.report.figures import convergence, png
from torchdecopt.experiment.report.runs import Curve, find

curves = [Curve(label, find([Path(path)])) for label, path in (word.split("=", 1) for word in sys.argv[1:])]
figure = convergence(curves, "grad_norm", 1e-4, ("exchanges", "grad_evals"))
(Path(__file__).parents[1] / "docs" / "images" / "headline.png").write_bytes(png(figure))
