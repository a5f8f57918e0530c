"""Waits that can be given up.

gloo never ends the wait for a send whose write has failed, as when its peer closes the connection at that moment.
"""

import threading
import weakref
from collections.abc import Callable
from queue import Empty, SimpleQueue

_GRACE_SECONDS = 0.5  # for an outcome that is on its way

_Request = tuple[Callable[[], object], SimpleQueue[Exception | None]]


class Waiter:
    """Makes blocking calls on a thread of its own, which is left behind if one never returns.

    Attributes:
        aborted: set it, from any thread, once the connections are closed. A call that still blocks is then given up.
    """

    def __init__(self) -> None:
        self.aborted, self._requests = False, SimpleQueue[_Request | None]()
        threading.Thread(target=_serve, args=(self._requests,), name="torchdecopt waiter", daemon=True).start()
        weakref.finalize(self, self._requests.put, None)

    def call(self, wait: Callable[[], object]) -> bool:
        """Returns false if ``wait`` was given up, and raises what it raises."""
        reply, last = SimpleQueue[Exception | None](), False
        self._requests.put((wait, reply))
        while True:
            try:
                error = reply.get(timeout=_GRACE_SECONDS)
            except Empty:
                if last:
                    return False
                last = self.aborted
                continue
            if error is not None:
                raise error
            return True


def _serve(requests: SimpleQueue[_Request | None]) -> None:
    while (request := requests.get()) is not None:
        try:
            request[0]()
            request[1].put(None)
        except Exception as error:
            request[1].put(error)
        del request  # or it would keep its group alive
