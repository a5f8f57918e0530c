"""Chooses the roster that suits a backend."""

from collections.abc import Callable

from torchdecopt.engine.membership.elastic import ElasticRoster
from torchdecopt.engine.membership.roster import Roster
from torchdecopt.engine.membership.simulated import SimulatedRoster
from torchdecopt.engine.method import Method
from torchdecopt.engine.run import Run
from torchdecopt.network.elastic.backend import ElasticBackend


def reserve(name: str, rule: Method) -> Callable[[Run], Roster]:
    """Call before the first collective of the optimizer ``name``. Returns what builds its roster, once it has a run.

    Raises:
        ValueError: if the backend can lose workers, and the method cannot.
    """
    backend, schedule = rule.backend, rule.backend.schedule
    elastic = backend if isinstance(backend, ElasticBackend) else None
    if (elastic or schedule) and not rule.supports.lost_workers:
        raise ValueError(
            f"{name} cannot lose workers: it has no way to rebalance its state over those that remain, and would "
            "settle beside their optimum. Use SPDO, AcceleratedSPDO, SONATA, DCatalyst over SONATA, or decentralize"
        )
    if elastic is not None:
        number = elastic.begin_optimizer()
        return lambda run: ElasticRoster(run, elastic, number)
    return Roster if schedule is None else lambda run: SimulatedRoster(run, schedule)
