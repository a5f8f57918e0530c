"""A run whose ranks may come and go: its loop, and its files, which the lowest living rank writes."""

import math
import sys
from collections.abc import Callable
from typing import Any

from omegaconf import DictConfig

from torchdecopt.checkpoint import Checkpointer
from torchdecopt.engine.membership.elastic import ElasticRoster
from torchdecopt.experiment.training.display import Display
from torchdecopt.experiment.training.job import Job
from torchdecopt.experiment.training.loop import Loop
from torchdecopt.experiment.training.run_directory import RunDirectory
from torchdecopt.network.elastic.backend import ElasticBackend


class ElasticLoop(Loop):
    """A fault leaves the ranks' own counters unlike for a while, so every decision is taken from shared figures.

    Attributes:
        history: all the lines of metrics, which every rank keeps, since any may have to write them.
        writes: whether this rank was the lowest living one at the last evaluation.
    """

    def __init__(self, cfg: DictConfig, job: Job, progress: dict[str, Any] | None) -> None:
        roster, backend = job.method.driver.roster, job.backend
        assert isinstance(roster, ElasticRoster) and isinstance(backend, ElasticBackend)
        self._roster, self._backend, self._notes, self.writes = roster, backend, roster.notes, False
        shared = self._notes.get("loop") if roster.rejoining else None
        super().__init__(cfg, job, shared["progress"] if shared else progress)
        self._over_budget, self.history = False, list[dict[str, Any]]()
        self._take_notes(shared)

    def run_and_write(
        self,
        target: RunDirectory,
        begin: Callable[[list[dict[str, Any]]], Display],
        finish: Callable[[dict[str, Any], dict[str, Any] | None], None],
        checkpoints: Checkpointer,
        caught: list[int],
    ) -> dict[str, Any]:
        """:meth:`run`, and return the summary once it is written; should the writer be lost, the next rank does that.

        Args:
            begin: starts the directory from some lines of metrics.
            finish: writes the summary and the model.
        """
        scribe, backend = Scribe(self, target, begin), self._backend
        try:
            summary = self.run(scribe.log, scribe.flush, checkpoints, caught)
        finally:
            scribe.close()
        if summary["status"] == "interrupted":
            print(f"rank {backend.rank} has left the run; the same command rejoins or resumes it", file=sys.stderr)
            return summary
        model, written = None if summary["status"] == "diverged" else self.job.evaluator.final_model(), False
        while not written and not backend.detached:
            if writes := backend.gather(backend.rank)[0] == backend.rank and not backend.detached:
                begin(self.history).close()
                finish(summary, model)
            written = any(backend.gather(writes))
        return summary

    def run(
        self,
        log: Callable[[dict[str, Any]], None],
        flush: Callable[[], None],
        checkpoints: Checkpointer,
        caught: list[int],
    ) -> dict[str, Any]:
        """A signal stops this rank alone."""
        self._roster.rescue = lambda: checkpoints.save(**self.progress)
        start = self.method.rounds
        while not caught:
            if not self._backend.detached and (summary := self.inspect(start, log, flush, checkpoints, [])):
                return summary
            self.advance()
        if not self._backend.detached:
            checkpoints.save(**self.progress)
        return {**(self.history[-1] if self.history else {}), "status": "interrupted"}

    def step(self) -> None:
        own = self._notes["loop"] = {"progress": self.progress, "next_check": self.next_check, "history": self.history}
        super().step()
        if self._notes["loop"] is not own:
            self._take_notes(self._notes["loop"])

    def _take_notes(self, shared: dict[str, Any] | None) -> None:
        if shared is not None:
            self.progress, self.next_check, self.history = shared["progress"], shared["next_check"], shared["history"]

    def spent(self) -> bool:
        return self._over_budget or self.method.rounds >= (math.inf if self.stop.rounds is None else self.stop.rounds)

    def confer(self, caught: list[int]) -> tuple[str | None, list[int]]:
        found = super().confer(caught)
        self._over_budget = any(self._backend.gather(super().spent())) and not self._backend.detached
        return found

    def counts(self) -> bool:
        backend = self._backend
        ranks, sound = zip(*backend.gather([backend.rank, backend.session.view.quorate]), strict=True)
        self.writes = ranks[0] == backend.rank
        self.alive = sum(backend.worker_blocks[rank][1] - backend.worker_blocks[rank][0] for rank in ranks)
        return all(sound) and not backend.detached


class Scribe:
    """Keeps a run's directory up to date while this rank is the one that writes."""

    def __init__(
        self, loop: ElasticLoop, target: RunDirectory, begin: Callable[[list[dict[str, Any]]], Display]
    ) -> None:
        self._loop, self._target, self._begin = loop, target, begin
        self._display: Display | None = None
        self._regroupings: int | None = None

    def log(self, figures: dict[str, Any]) -> None:
        """After a change of members the metrics are written anew, since another host may have had the last ones."""
        if not self._loop.writes or figures["regroupings"] != self._regroupings:
            self.close()
        if self._loop.writes:
            self._display = self._display or self._begin(self._loop.history)
            self._regroupings = figures["regroupings"]
            self._target.append(figures)
            self._display.update(figures)
        self._loop.history.append(figures)

    def flush(self) -> None:
        """See ``RunDirectory.flush``."""
        if self._display:
            self._target.flush()

    def close(self) -> None:
        """Stop writing."""
        if self._display:
            self._display.close()
        self._display = None
