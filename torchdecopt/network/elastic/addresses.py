"""Where a worker listens, and where the others look for it."""

import logging
import os
import socket
from contextlib import suppress
from typing import NamedTuple

import psutil

Address = tuple[str, int]
_FIRST_PORT, _PORTS = 1024, 65536


class Place(NamedTuple):
    """A process's place in a job, as its launcher has named it."""

    rank: int
    size: int
    master: Address

    @classmethod
    def from_environment(cls) -> "Place":
        """Raises a ``ValueError`` that names what is missing or wrong."""
        names = ("RANK", "WORLD_SIZE", "MASTER_PORT", "MASTER_ADDR")
        if missing := [name for name in names if not os.environ.get(name)]:
            raise ValueError(
                f"{', '.join(missing)} must be set for elastic training, as in `RANK=0 WORLD_SIZE=4 "
                "MASTER_ADDR=127.0.0.1 MASTER_PORT=29500 python train.py`; to simulate faults instead, use "
                "InProcessBackend(topology, Faults(…)), or the app's faults keys"
            )
        *numbers, host = (os.environ[name] for name in names)
        rank, size, port = (int(number) if number.isdecimal() else -1 for number in numbers)
        if not 0 <= rank < size or not 0 < port < _PORTS:
            raise ValueError(
                f"RANK must count from 0 to below WORLD_SIZE, and MASTER_PORT must be a port; got {', '.join(numbers)}"
            )
        try:
            found = sorted(socket.getaddrinfo(host, port, type=socket.SOCK_STREAM))  # IPv4 first
        except OSError as error:
            raise ValueError(f"MASTER_ADDR={host} has no address ({error}); name worker 0's host") from None
        return cls(rank, size, (str(found[0][4][0]), port))

    def port_of(self, rank: int) -> int:
        """The port on which a rank listens unless it is in use, so that it can be found after a restart.

        The master port itself is left to torchrun.
        """
        port = self.master[1] + 1 + rank
        return port if port < _PORTS else port - _PORTS + _FIRST_PORT


def listener(place: Place) -> socket.socket:
    """A socket on ``GLOO_SOCKET_IFNAME`` or else on the interface that leads to the master, and on no other."""
    family = socket.AF_INET6 if ":" in place.master[0] else socket.AF_INET
    host, port = _own_host(place, family), place.port_of(place.rank)
    try:
        return socket.create_server((host, port), family=family, backlog=socket.SOMAXCONN)
    except OSError as error:
        own = socket.create_server((host, 0), family=family, backlog=socket.SOMAXCONN)
        logging.getLogger("torchdecopt").warning(
            f"rank {place.rank} cannot listen on port {port} ({error.strerror}), and takes {own.getsockname()[1]}; "
            f"it is found only if it can reach a worker on {place.master[0]}"
        )
        return own


def connection(address: Address, timeout: float) -> socket.socket | None:
    """A plain connection, if something listens there. torch's client would log each failure at length."""
    with suppress(OSError):
        found = socket.create_connection(address, timeout)
        if found.getsockname() != found.getpeername():  # TCP can connect a socket to itself
            return found
        found.close()
    return None


def _own_host(place: Place, family: socket.AddressFamily) -> str:
    if name := os.environ.get("GLOO_SOCKET_IFNAME", "").split(",")[0]:
        interfaces = psutil.net_if_addrs()
        if hosts := [entry.address for entry in interfaces.get(name, ()) if entry.family == family]:
            return place.master[0] if place.master[0] in hosts else hosts[0]
        raise ValueError(
            f"GLOO_SOCKET_IFNAME={name} has no address that could reach {place.master[0]}; name one of "
            f"{', '.join(sorted(interfaces))}"
        )
    with socket.socket(family, socket.SOCK_DGRAM) as probe:
        try:
            probe.bind((place.master[0], 0))  # on the master's own host
        except OSError:
            try:
                probe.connect(place.master)  # only looks up the route
            except OSError as error:
                raise ValueError(
                    f"this host has no route to MASTER_ADDR={place.master[0]} ({error.strerror}); correct it, or "
                    "set GLOO_SOCKET_IFNAME"
                ) from None
        return probe.getsockname()[0]
