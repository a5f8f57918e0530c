"""The source keeps to docs/architecture.md, and the new method of docs/contributing.md works."""

import ast
import graphlib
import re
import tomllib
from collections import Counter
from pathlib import Path

import pytest
import torch
from cases import GRAPH, Logistic

import torchdecopt as tdo

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_text())
    for path in (ROOT / "torchdecopt").rglob("*.py")
}
LAYERS = ["kernels", "network", "engine", "solvers", "tuning", "optim", "federated", "integrations", "experiment"]
EXAMPLE = re.search(r"```python\n(.*?)```", (ROOT / "docs" / "contributing.md").read_text(), re.DOTALL)[1]
NOT_OURS = re.compile(
    r"_(replace|asdict|fields|target_|disable_dynamo|optimizers|dataloaders|timeout|layer_sync|Options|foreach_\w+|"
    r"linear_pointwise|buffers|non_persistent_buffers_set|version|local_tensor|NormBase|get_process_group_store|"
    r"globalstep_last_logged)|__\w+__"
)


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module in MODULES:
            yield from (m if (m := f"{node.module}.{name.name}") in MODULES else node.module for name in node.names)


def foreign_underscores(tree):
    nodes = list(ast.walk(tree))
    own = {node.attr for node in nodes if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)}
    own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)} - own
    used |= {name.name for node in nodes if isinstance(node, ast.ImportFrom) for name in node.names}
    return {name for name in used if re.match(r"_(?!optimizer_)", name) and not NOT_OURS.fullmatch(name)}


def test_imports_run_one_way():
    graph = {name: set(imports(tree)) for name, tree in MODULES.items()}
    graphlib.TopologicalSorter(graph).prepare()
    for name, imported in graph.items():
        layers = [LAYERS.index(part) for module in imported if (part := module.split(".")[1]) in LAYERS]
        own = name.split(".")[1] if "." in name else ""
        highest = LAYERS.index(own) if own in LAYERS else len(LAYERS) - (1 if own == "__main__" else 3)
        assert max(layers, default=0) <= highest, name


def test_the_wheel_has_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {".".join(path.parent.relative_to(ROOT).parts) for path in (ROOT / "torchdecopt").rglob("*.py")}
    assert folders == set(listed) - {"torchdecopt.conf"}


def test_no_class_name_stands_for_two_things():
    names = Counter(node.name for tree in MODULES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_module_reads_anothers_underscore_names():
    trees = {**MODULES, "docs/contributing.md": ast.parse(EXAMPLE)}
    assert {name: found for name, tree in trees.items() if (found := foreign_underscores(tree))} == {}


@pytest.mark.parametrize("wrap", [False, True])
def test_the_manuals_new_method_converges_and_resumes(wrap):
    exec(EXAMPLE, names := {"__name__": __name__})

    def build():
        problem = Logistic(backend := tdo.InProcessBackend(GRAPH))
        optimizer = names["ExactDiffusion"]([problem.x], backend)
        return problem, tdo.DCatalyst(optimizer) if wrap else optimizer

    (problem, optimizer), (again, resumed) = build(), build()
    for _ in range(3):
        optimizer.step(problem)
    resumed.load_state_dict(optimizer.state_dict())
    for _ in range(200):
        resumed.step(again)
    again()
    assert again.x.grad.mean(0).norm() < 1e-6 and again.rows().std(0).max() < 1e-6
    assert torch.is_tensor(resumed.state_dict()["workers"]["0"]["h"])
