"""A transport, a discovery and a connector for ranks that are threads. Nothing here opens a socket."""

import threading
import time
import uuid
from collections import defaultdict, deque

import torchdecopt as tdo
from torchdecopt.network.elastic.directory import Discovery
from torchdecopt.network.elastic.group import Connector
from torchdecopt.network.transport.interface import Transport, TransportError


class Queues:
    """The connections of one set of ranks."""

    def __init__(self):
        self.changed, self.closed = threading.Condition(), set()
        self.sent, self.expected = defaultdict(deque), defaultdict(deque)  # by sender, receiver and tag


class QueueTransport(Transport):
    def __init__(self, queues, rank, global_ranks):
        super().__init__(rank, global_ranks)
        self.queues = queues

    def post(self, message):
        """The handle is the set of peers whose tensors have yet to arrive."""
        queues, missing = self.queues, set(message.receives)
        with queues.changed:
            if self.rank in queues.closed:
                raise TransportError(sorted({*message.sends, *missing}), "closed", "This rank has aborted.")
            for peer, tensor in message.sends.items():
                queues.sent[self.rank, peer, message.tag].append(tensor.clone())
                self._match(self.rank, peer, message.tag)
            for peer, tensor in message.receives.items():
                queues.expected[peer, self.rank, message.tag].append((tensor, missing))
                self._match(peer, self.rank, message.tag)
            queues.changed.notify_all()
        return missing

    def wait(self, handle, timeout):
        queues = self.queues
        with queues.changed:
            if not queues.changed.wait_for(lambda: not handle or queues.closed & {self.rank, *handle}, timeout):
                raise TransportError([min(handle)], "timeout", "The queue stayed empty.")
            if handle:
                raise TransportError([min(queues.closed & handle or handle)], "closed", "The queue was closed.")

    def abort(self):
        with self.queues.changed:
            self.queues.closed.add(self.rank)
            self.queues.changed.notify_all()

    def _match(self, *key):
        sent, expected = self.queues.sent[key], self.queues.expected[key]
        while sent and expected:
            (tensor, missing), found = expected.popleft(), sent.popleft()
            tensor.detach().copy_(found.view(tensor.shape))
            missing.discard(key[0])


class Network:
    """What the ranks of one elastic job share: the running process of each rank, and the queues of each view."""

    def __init__(self, size):
        self.size, self.processes, self.views = size, {}, {}

    def freeze(self, rank):
        """The rank's process falls silent for good, and closes nothing."""
        del self.processes[rank]


class MemoryDiscovery(Discovery):
    def __init__(self, network, rank):
        super().__init__(rank, network.size, uuid.uuid4(), "is a thread of this process")
        self.network, self.record, self.prologue = network, None, None

    def start(self, directory):
        self.network.processes[self.rank] = self
        directory.spawn(self._poll, directory)

    def publish(self, record):
        self.record = record

    def offer_prologue(self, data):
        self.prologue = data

    def fetch_prologue(self, rank):
        return getattr(self.network.processes.get(rank), "prologue", None)

    def close(self):
        if self.network.processes.get(self.rank) is self:
            del self.network.processes[self.rank]

    def _poll(self, directory):
        while directory.pause(directory.interval) and self.network.processes.get(self.rank) is self:
            for rank, other in dict(self.network.processes).items():
                if other is not self and other.record is not None:
                    directory.note(rank, other.record)


class MemoryConnector(Connector):
    def __init__(self, network, rank):
        self.network, self.rank = network, rank

    def connect(self, view, timeout):
        queues, arrived = self.network.views.setdefault(view.name, (Queues(), set()))
        arrived.add(self.rank)
        deadline = time.monotonic() + timeout
        while len(arrived) < len(view.ranks):
            if time.monotonic() > deadline:
                raise RuntimeError("a member did not come")
            time.sleep(0.002)
        return QueueTransport(queues, view.ranks.index(self.rank), view.ranks)

    def advice(self, cause):
        return f"check the queues: {cause}"


class MemoryBackend(tdo.ElasticBackend):
    def __init__(self, network, rank, *args, **options):
        self._networking = MemoryDiscovery(network, rank), MemoryConnector(network, rank)
        super().__init__(*args, **options)

    def networking(self):
        return self._networking
