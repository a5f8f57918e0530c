"""The exceptions that a training loop may want to catch."""


class GossipError(RuntimeError):
    """A message did not arrive: a peer died, froze or fell out of step.

    ``peer`` is the global rank that was waited on, and ``round`` the round in progress, counted from 1.
    The peer may itself have been waiting on the rank at fault, and is ``None`` where NCCL cannot tell which of
    several failed. The process group is unusable afterwards.
    """

    def __init__(self, message: str, peer: int | None = None, round: int | None = None) -> None:
        super().__init__(message)
        self.peer = peer
        self.round = round


class MismatchError(GossipError, ValueError):
    """The ranks were set up differently, or have fallen out of step. Nothing of theirs was mixed.

    The message names the difference, or what each rank was doing.
    """


class NonFiniteError(FloatingPointError, RuntimeError):
    """``worker`` was about to send a NaN or an Inf in ``round``, counted from 1; or a NaN in ``buffer``."""

    def __init__(self, worker: int, round: int, buffer: str | None = None) -> None:
        super().__init__(
            f"worker {worker} has a NaN or Inf in round {round}: check its data and loss, "
            "or use a smaller lr or a larger lam"
            if buffer is None
            else f"worker {worker} has a NaN in the buffer {buffer} in round {round}: check its data, "
            'or pass buffers="local" if the NaN is meant'
        )
        self.worker = worker
        self.round = round
        self.buffer = buffer

    def __reduce__(self) -> tuple[type, tuple[int, int, str | None]]:
        return type(self), (self.worker, self.round, self.buffer)


class CheckpointError(ValueError, RuntimeError):
    """Saved state could not be written, or does not belong to the optimizer that is loading it."""
