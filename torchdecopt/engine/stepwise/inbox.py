"""Takes in what a round's messages bring: at once or, under overlap, in the step in which they are due."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchdecopt.engine.driver import Driver, undone_on_failure
from torchdecopt.engine.params.layout import Layout
from torchdecopt.engine.serialization.saved import Saved
from torchdecopt.engine.stepwise.dispatcher import Dispatcher
from torchdecopt.engine.stepwise.model import FragmentedModel
from torchdecopt.engine.stepwise.outbox import Arrival, Outbox
from torchdecopt.engine.stepwise.rescaling import Rescaling
from torchdecopt.errors import GossipError
from torchdecopt.network.mixing.poll import Polls

_BUFFERS = "late/buffers"


class Inbox:
    """Waits for the messages, and hands their parts to the fragments, the dispatcher and the buffers."""

    def __init__(self, run: Driver[Any], model: FragmentedModel, dispatcher: Dispatcher, rescaling: Rescaling) -> None:
        self._run, self._model, self._dispatcher, self._rescaling = run, model, dispatcher, rescaling
        self._outbox: Outbox | None = None  # under overlap, until its messages have been awaited
        self._buffer_moves: Tensor | None = None  # under overlap, what they add to the buffers

    def expect(self, outbox: Outbox) -> None:
        """Call before the ``outbox`` sends anything."""
        self._outbox = outbox if outbox.late else None

    def receive(self, arrival: Arrival, polls: Polls) -> None:
        """Take in what has travelled with the first fragment."""
        self._dispatcher.receive(arrival, polls)
        if (buffers := arrival.buffers) is not None and arrival.late:  # they have been in use meanwhile
            self._buffer_moves = (buffers[1] - buffers[0]).nan_to_num_(0, 0, 0)
        elif buffers is not None:
            self._run.buffers.write(buffers[1])

    def wait(self) -> None:
        """Wait for the messages that are under way, without decoding them."""
        outbox, self._outbox = self._outbox, None
        try:
            with undone_on_failure(self._model.drop_pending):
                if outbox is not None:
                    outbox.wait()
        except GossipError as error:
            self._run.roster.lose_message(error)

    def before_step(self) -> None:
        """If a message is due, take in its probes. They may change the step size, which all fragments must share."""
        if not self._model.holding:
            self.wait()
            self._model.receive_piggyback()
            self._rescaling.held = None

    def apply_due(self, moving: Sequence[int]) -> None:
        """``Run.apply_pending``, except for a message that is not due yet."""
        if not self._model.holding:
            self.wait()
        self._model.apply_pending(set(moving), self._run.groups)
        self.finish()

    def finish(self) -> None:
        """Once the fragments have taken in a message that is due: add what it has brought for the rest."""
        if self._model.holding:
            return
        self._dispatcher.catch_up()
        self._rescaling.held = None
        buffers, moves, self._buffer_moves = self._run.buffers, self._buffer_moves, None
        if moves is not None:
            with buffers.looked_up_once():
                if (now := buffers.read(moves)) is not None and now.shape == moves.shape:
                    buffers.write(now + moves)

    def state_dict(self) -> dict[str, Any]:
        """Empty unless a message that has arrived is still to change the buffers."""
        return {} if self._buffer_moves is None else {_BUFFERS: self._buffer_moves}

    @staticmethod
    def loader(saved: Saved, layout: Layout) -> Callable[["Inbox"], None]:
        """For a whole state."""
        moves = saved.rows(_BUFFERS).to(layout.zeros(0)) if _BUFFERS in saved else None
        return lambda inbox: setattr(inbox, "_buffer_moves", moves)
