"""Test hosts on one Linux machine: network namespaces joined by a relay that delays each packet.

Needs root and iproute2. The namespaces have no route to anything but each other.
"""

import contextlib
import fcntl
import heapq
import itertools
import os
import select
import struct
import subprocess
import threading
import time

TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x0001, 0x1000
INTERFACE = "link0"


def address(host):
    return f"10.77.0.{host + 1}"


def _ip(*words):
    subprocess.run(["ip", *words], check=True)


class Network:
    """Call it to start a process on a host. No packet passes between the hosts in ``side`` and the others."""

    def __init__(self, names, cleanup):
        self.names, self.side, self._cleanup = names, set(), cleanup

    def __call__(self, host, command, env=None, **options):
        env = {**os.environ, "GLOO_SOCKET_IFNAME": INTERFACE, "OMP_NUM_THREADS": "1", **(env or {})}
        process = subprocess.Popen(["ip", "netns", "exec", self.names[host], *map(str, command)], env=env, **options)
        self._cleanup.callback(process.wait)
        self._cleanup.callback(process.terminate)
        return process


def _relay(devices, delay, rate, shared, network, stop):
    queue, busy_until, order = [], dict.fromkeys(devices, 0.0), itertools.count()
    while not stop.is_set():
        wait = max(0, queue[0][0] - time.monotonic()) if queue else 0.1
        for device in select.select(devices, [], [], wait)[0]:
            packet = os.read(device, 1 << 16)
            if packet[0] >> 4 == 4 and 1 <= packet[19] <= len(devices):  # IPv4, by the address's last byte
                if (devices.index(device) in network.side) != (packet[19] - 1 in network.side):
                    continue
                line = devices[0] if shared else device
                busy_until[line] = max(busy_until[line], time.monotonic()) + (len(packet) / rate if rate else 0)
                heapq.heappush(queue, (busy_until[line] + delay, next(order), devices[packet[19] - 1], packet))
        while queue and queue[0][0] <= time.monotonic():
            os.write(*heapq.heappop(queue)[2:])


@contextlib.contextmanager
def hosts(count, delay=0.0, rate=None, shared=False):
    """Yields their ``Network``.

    ``delay`` is one way, in seconds, and ``rate`` the bytes that a host can send in a second, or all of them
    together if it is ``shared``.
    """
    names, devices, stop = [f"tdo{os.getpid()}-{host}" for host in range(count)], [], threading.Event()
    with contextlib.ExitStack() as cleanup:
        for host, name in enumerate(names):
            _ip("netns", "add", name)
            cleanup.callback(_ip, "netns", "delete", name)
            devices.append(os.open("/dev/net/tun", os.O_RDWR))
            cleanup.callback(os.close, devices[-1])
            fcntl.ioctl(devices[-1], TUNSETIFF, struct.pack("16sH", name.encode(), IFF_TUN | IFF_NO_PI))
            _ip("link", "set", name, "netns", name)
            _ip("-n", name, "link", "set", name, "name", INTERFACE, "mtu", "60000", "up")
            _ip("-n", name, "link", "set", "lo", "up")
            _ip("-n", name, "address", "add", f"{address(host)}/24", "dev", INTERFACE)
        network = Network(names, cleanup)
        relay = threading.Thread(target=_relay, args=(devices, delay, rate, shared, network, stop))
        relay.start()
        cleanup.callback(relay.join)
        cleanup.callback(stop.set)
        yield network
