"""The transport of a backend that implements ``transfer`` itself."""

from typing import Protocol

from torchdecopt.network.transport.interface import Tensors, Transport, TransportMessage


class Transfers(Protocol):
    """Anything with a backend's blocking ``transfer``."""

    def transfer(self, sends: Tensors, receives: Tensors, tag: int, round: int | None) -> None: ...


class BlockingTransport(Transport):
    """Makes one call of ``backend.transfer`` when a message is awaited. Timeouts and errors are that method's own."""

    concurrent = False

    def __init__(self, backend: Transfers, rank: int, world_size: int) -> None:
        super().__init__(rank, range(world_size))
        self._backend = backend

    def post(self, message: TransportMessage) -> TransportMessage:
        return message

    def wait(self, handle: TransportMessage, timeout: float) -> None:
        self._backend.transfer(*handle)

    def abort(self) -> None:
        raise NotImplementedError("a blocking transfer() cannot be interrupted; write a Transport instead")
