"""What users import, launch, or have in a stored configuration stays where the releases had it.

The lists are frozen: add to them, and never take a name out. Names are relative to ``torchdecopt``.
"""

import importlib.util
import pkgutil
import re
import tomllib
from pathlib import Path

import pytest
from hydra.utils import get_object

import torchdecopt as tdo

ROOT = Path(__file__).parents[1]

# The ``__all__`` of the package, of ``prox`` and of ``presets`` at commit 8d4f3aa
PUBLIC = """
    APM APMC AbsoluteTolerance AccVRDIGing AccVREXTRA AcceleratedProximalGradient AcceleratedSPDO BarzilaiBorwein
    ChebyshevGossip CheckpointError Checkpointer Constants Convergence DCatalyst DPAG DecentralizedOptimizer
    DecentralizedSGD DistributedBackend ElasticBackend FastGossip Faults GeometricTightening GossipBackend
    GossipError GradientDescent GradientTracking HubAverage InProcessBackend LBFGS MismatchError Mudag
    NesterovDescent NonFiniteError OPAPC PMGTLSVRG PUDA PlainGossip PolynomialTightening PushSumSONATA Quantize
    RelativeTolerance SONATA SPDO Topology TorchSolver TreeAverage VREXTRA WorkerStack decentralize dirichlet_shard
    estimate_constants init_process_group presets presets.accelerated_extra presets.accelerated_s_dane
    presets.accelerated_sonata presets.accelerated_sonata_star presets.accelerated_spdo presets.dane
    presets.dcatalyst_pmgt_lsvrg presets.dcatalyst_puda presets.dcatalyst_vr_extra presets.dpag
    presets.inexact_accelerated_sonata presets.inexact_pdo presets.mudag presets.s_dane presets.sonata_star
    presets.spdo prox prox.Box prox.ElasticNet prox.GroupLasso prox.L1 prox.L2Ball prox.NonNegative prox.Prox
    sample_dissimilarity unwrap
"""
# What else README.md, docs/ and examples/ name at that commit
DOCUMENTED = """
    Topology.complete Topology.directed_ring Topology.erdos_renyi Topology.exponential Topology.from_edges
    Topology.from_matrix Topology.from_networkx Topology.grid Topology.hypercube Topology.one_peer
    Topology.one_peer_exponential Topology.path Topology.ring Topology.star Topology.time_varying Topology.torus
    engine.optimizer.DecentralizedOptimizer engine.optimizer.Params engine.rule.Context engine.state.Momentum
    engine.state.Position engine.state.State engine.state.Vector experiment.predict.Predictor
    network.backend.GossipBackend network.gossip.PlainGossip optim.first_order.Estimates
    optim.first_order.FirstOrderRule optim.proximal.ProximalRule
"""
INTEGRATIONS = {
    "accelerate": "integrations.accelerate.prepare",
    "lightning": "integrations.lightning.DecentralizedStrategy",
    "transformers": "integrations.transformers.DecentralizedTrainer",
}
ENTRY_POINTS = {
    "torchdecopt": "torchdecopt.experiment.app:main",
    "torchdecopt-predict": "torchdecopt.experiment.predict:main",
    "torchdecopt-report": "torchdecopt.experiment.report.cli:main",
}
# Each ``_target_`` of ours in conf/, at commits b5d6ac4 and 8d4f3aa
TARGETS = """
    APM APMC AbsoluteTolerance AccVRDIGing AccVREXTRA AcceleratedSPDO BarzilaiBorwein ChebyshevGossip DCatalyst DPAG
    DecentralizedSGD FastGossip GeometricTightening GradientDescent GradientTracking HubAverage LBFGS Mudag
    NesterovDescent OPAPC PMGTLSVRG PUDA PlainGossip PolynomialTightening PushSumSONATA Quantize RelativeTolerance
    SONATA SPDO Topology.complete Topology.directed_ring Topology.erdos_renyi Topology.exponential
    Topology.hypercube Topology.one_peer Topology.one_peer_exponential Topology.path Topology.ring Topology.star
    TorchSolver TreeAverage VREXTRA decentralize experiment.app.SweepReport experiment.data.builtin.digits
    experiment.data.builtin.images experiment.data.builtin.synthetic_ridge experiment.data.files.csv
    experiment.data.files.libsvm experiment.data.files.npz experiment.data.files.text experiment.graphs.edge_list
    experiment.graphs.lattice experiment.models.Linear experiment.models.Transformer experiment.models.cnn
    experiment.models.mlp experiment.partitions.dirichlet experiment.partitions.dirichlet_unequal
    experiment.partitions.iid experiment.partitions.label_shards presets.accelerated_extra
    presets.accelerated_s_dane presets.accelerated_sonata presets.accelerated_sonata_star presets.accelerated_spdo
    presets.dane presets.dcatalyst_pmgt_lsvrg presets.dcatalyst_puda presets.dcatalyst_vr_extra presets.dpag
    presets.inexact_accelerated_sonata presets.inexact_pdo presets.mudag presets.s_dane presets.sonata_star
    presets.spdo prox.Box prox.ElasticNet prox.GroupLasso prox.L1 prox.L2Ball prox.NonNegative
"""


def missing(names):
    """Those that cannot be imported."""

    def resolves(name):
        try:
            return pkgutil.resolve_name(f"torchdecopt.{name}") is not None
        except (ImportError, AttributeError):
            return False

    return sorted(name for name in names if not resolves(name))


def documented_now():
    """From the imports and the ``tdo.…`` of today's manual and examples."""
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md"), *(ROOT / "examples").glob("*.py")]
    text = "\n".join(page.read_text(encoding="utf-8") for page in pages)
    names = set(re.findall(r"\b(?:tdo|import torchdecopt)\.(\w+(?:\.\w+)*)", text))
    for module, imported in re.findall(r"from torchdecopt([\w.]*) import (\([^)]*\)|[\w, ]+)", text):
        names |= {f"{module}.{name}"[1:] for name in re.findall(r"(\w+)(?: as \w+)?", imported)}
    return names


def targets_now():
    """From today's conf/, also inside interpolations."""
    text = "\n".join(path.read_text(encoding="utf-8") for path in (ROOT / "conf").rglob("*.yaml"))
    lines = "\n".join(re.findall(r"_target_:.*", text))
    return set(re.findall(r"\btorch(?:decopt)?(?:\.\w+)+", lines))


def test_the_released_names_are_still_public():
    modules = {"": tdo, "prox.": tdo.prox, "presets.": tdo.presets}
    assert set(PUBLIC.split()) <= {prefix + name for prefix, module in modules.items() for name in module.__all__}
    assert missing(PUBLIC.split()) == []


def test_the_released_documented_imports_resolve():
    assert missing(DOCUMENTED.split()) == []


@pytest.mark.slow
@pytest.mark.parametrize("framework", INTEGRATIONS)
def test_the_released_integrations_resolve(framework):
    pytest.importorskip(framework)
    assert missing([INTEGRATIONS[framework]]) == []


def test_the_released_commands_remain():
    """An installed script keeps the path that it was installed with."""
    scripts = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["scripts"]
    assert scripts.keys() >= ENTRY_POINTS.keys() and importlib.util.find_spec("torchdecopt.__main__")
    assert all(callable(pkgutil.resolve_name(path)) for path in {*ENTRY_POINTS.values(), *scripts.values()})


def test_hydra_finds_the_released_targets():
    names = ["torch.optim.AdamW", "torch.optim.SGD", *(f"torchdecopt.{name}" for name in TARGETS.split())]
    assert [name for name in names if not callable(get_object(name))] == []


def test_hydra_finds_todays_targets():
    names = targets_now()
    assert len(names) > 50 and [name for name in names if not callable(get_object(name))] == []


def test_todays_documented_imports_resolve():
    names = documented_now()
    assert len(names) > 20 and missing(names - set(INTEGRATIONS.values())) == []
