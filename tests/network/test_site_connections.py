"""Routes between sites, the guards at their ports, and what they say when they cannot connect."""

import os
import shutil
import socket
import threading
import time
from contextlib import ExitStack, suppress
from datetime import UTC, datetime, timedelta
from unittest import mock

import pytest
import torch
from fleet import free_ports
from ranks import threads
from sites import NAMES, TIMEOUT, Forwarder, Meshes, backend_of, eventually, key_of, new_site, new_sites

import torchdecopt as tdo
from torchdecopt.network.elastic.session import Session
from torchdecopt.network.sites import cli, dialler, frames, identity, pipe
from torchdecopt.network.sites.connection import METHOD, SERVICE, Connection, grpc
from torchdecopt.network.sites.frames import WINDOW_BYTES, Kind, Node
from torchdecopt.network.sites.mesh import SiteRoute
from torchdecopt.network.transport.interface import TransportError, TransportMessage


def swap(transports, length=1000, meanwhile=lambda: None):
    """Two sites send each other random bytes. Returns one of the messages."""
    first, second = transports.values()
    sent = torch.randint(256, (2, length), dtype=torch.uint8)
    received = torch.zeros_like(sent)
    handles = [
        own.post(TransportMessage({1 - k: sent[k]}, {1 - k: received[1 - k]}, 1))
        for k, own in enumerate((first, second))
    ]
    meanwhile()
    first.wait(handles[0], 30), second.wait(handles[1], 30)
    assert torch.equal(sent, received)
    return sent[0].numpy().tobytes()


def explained(mesh, site, words):
    try:
        return eventually(lambda: words in mesh.explain(site), 10)
    except AssertionError:
        pytest.fail(mesh.explain(site))


def forwarded(meshes, site):
    """Opens a site behind the port on its card."""
    meshes.open(site, listen=f"127.0.0.1:{(port := free_ports(1))}")
    return meshes.enter_context(Forwarder(meshes.cards[site].address.port, port))


@pytest.mark.slow
def test_a_forwarded_port_sees_no_plain_text_and_cut_connections_lose_nothing(tmp_path):
    with Meshes(tmp_path, 3, [1]) as meshes:
        forwarder, transports = forwarded(meshes, 1), meshes.transports([0, 2])
        message = swap(transports)
        assert len(forwarder.seen) > 4000
        assert not any(secret in forwarder.seen for secret in (message[:16], *map(str.encode, NAMES)))

        def cut_twice():
            for _ in range(2):
                before = len(forwarder.seen)
                eventually(lambda before=before: len(forwarder.seen) > before + 2**21)
                forwarder.cut()

        swap(transports, 2 * WINDOW_BYTES, cut_twice)


@pytest.mark.slow
def test_another_relay_takes_over_in_mid_message(tmp_path):
    with Meshes(tmp_path, 4, [1, 2]) as meshes:
        transports = meshes.transports([0, 3])
        relay = lambda site, target: meshes.meshes[site].routes[Node(target)].first.node.site  # noqa: E731
        eventually(lambda: relay(0, 3) == relay(3, 0) == 1 and Node(2) in meshes.meshes[0].routes)
        swap(transports, 2 * WINDOW_BYTES, meshes.meshes[1].close)
        assert relay(0, 3) == relay(3, 0) == 2


@pytest.mark.slow
def test_a_link_that_goes_silent_is_given_up_after_the_timeout(tmp_path):
    with Meshes(tmp_path, 2, [0]) as meshes:
        forwarder, transports = forwarded(meshes, 0), meshes.transports()
        forwarder.frozen, start = True, time.monotonic()
        for site, transport in transports.items():
            with pytest.raises(TransportError, match="gone"):
                transport.wait(transport.post(TransportMessage({}, {1 - site: torch.zeros(1)}, 1)), 30)
        assert TIMEOUT < time.monotonic() - start < 15
        forwarder.frozen = False


def test_sites_dial_through_an_http_proxy_and_explain_its_refusals(tmp_path, monkeypatch):
    with Meshes(tmp_path, 2, [0]) as meshes, Forwarder() as proxy:
        for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
            monkeypatch.delenv(name)
        monkeypatch.setenv("https_proxy", f"http://me:secret@127.0.0.1:{proxy.port}")
        proxy.answer, mesh = "403 Forbidden", meshes.open(1)
        explained(mesh, 0, "many allow only 443")
        assert "secret" not in mesh.explain(0)
        for code in (407, 401):
            proxy.answer = f"{code} Who"
            explained(mesh, 0, f"refused the password ({code})")
        proxy.answer = "200 OK"
        swap(meshes.transports())
        assert len(proxy.seen) > 2000 and "Basic bWU6c2VjcmV0" in proxy.requests[-1]


def test_no_proxy_takes_names_and_ranges_and_a_password_must_be_encoded(monkeypatch):
    monkeypatch.setattr(os, "environ", {"https_proxy": "gate.invalid:3128", "no_proxy": "own.invalid, 127.0.0.0/30"})
    found = [dialler.proxy_for(identity.HostPort(host, 1)) for host in ("a.own.invalid", "127.0.0.3", "127.0.0.4")]
    assert found == [None, None, "http://gate.invalid:3128"]
    os.environ["https_proxy"] = "http://me:12#b@gate.invalid"
    with pytest.raises(ValueError, match="write # as %23"):
        dialler.proxy_for(identity.HostPort("127.0.0.4", 1))


def test_answers_to_a_site_that_asks_and_does_not_read_do_not_pile_up(tmp_path):
    with Meshes(tmp_path, 2, [0]) as meshes:
        (mesh := meshes.open(0)).routes = {Node(1): SiteRoute(connection := Connection(False), "deaf")}
        for number in range(100):
            mesh.send(Node(1), Kind.PIECE, bytes([number]), latest=True)
        assert next(connection.outgoing())[-1] == 99 and connection.idle


@pytest.mark.slow
def test_memory_is_bounded_while_the_receiver_takes_nothing(tmp_path):
    with Meshes(tmp_path, 3, [1]) as meshes:
        forwarder, (sender, receiver) = forwarded(meshes, 1), meshes.transports([0, 2]).values()
        sent = torch.randint(256, (3 * WINDOW_BYTES,), dtype=torch.uint8)
        handle = sender.post(TransportMessage({1: sent}, {}, 2))
        eventually(lambda: len(forwarder.seen) > 1.9 * WINDOW_BYTES)  # to the relay, and from it
        with pytest.raises(TransportError, match="open"):
            sender.wait(handle, 0.3)
        assert len(forwarder.seen) < 2.05 * WINDOW_BYTES
        swap({0: sender, 2: receiver})  # a small message with another tag still passes
        receiver.wait(receiver.post(TransportMessage({}, {0: (received := torch.zeros_like(sent))}, 2)), 30)
        assert torch.equal(sent, received)


def call(card, credentials):
    """What a gRPC client gets that greets a site."""
    options = [("grpc.ssl_target_name_override", identity.TLS_NAME), ("grpc.enable_http_proxy", 0)]
    address, found = str(card.address), []
    channel = (
        grpc.secure_channel(address, credentials, options) if credentials else grpc.insecure_channel(address, options)
    )
    with channel, pytest.raises(grpc.RpcError):
        found += channel.stream_stream(f"/{SERVICE}/{METHOD}")(iter([b"{}"]), timeout=10)
    return found


def test_strangers_stray_bytes_and_silent_connections_get_nothing_and_disturb_nothing(tmp_path):
    with Meshes(tmp_path, 3, [0]) as meshes, ExitStack() as sockets:
        meshes.open(0), meshes.open(1)
        card, stranger = meshes.cards[0], new_site(tmp_path / "other", 1)
        key = key_of(tmp_path / "other", 1).read_bytes()
        for credentials in ((key, stranger.pem), ()):
            assert call(card, grpc.ssl_channel_credentials(card.pem, *credentials)) == []
        assert call(card, None) == []
        for data in [b""] * 100 + [b"GET / HTTP/1.1\r\n\r\n", os.urandom(5000)]:
            (caller := sockets.enter_context(socket.create_connection(card.address, 20))).sendall(data)
            with suppress(ConnectionError):
                assert not data or len(caller.recv(100)) <= 7  # an alert of TLS
        swap(meshes.transports([1, 2]))  # one of which dials only now
        assert meshes.meshes[0].routes.keys() == {Node(1), Node(2)}


def test_a_site_cannot_speak_as_another(tmp_path):
    with Meshes(tmp_path, 3, [0]) as meshes:
        meshes.transports()
        heard, liar = [], meshes.meshes[2]
        for target in (0, 1):
            meshes.meshes[target].handlers[Kind.PONG] = heard.append
            link = eventually(lambda: liar.routes.get(Node(0))).first
            link.send(frames.packed(Kind.PONG, Node(1 - target), Node(target)))
            eventually(lambda link=link: link.closed and liar.routes.get(Node(0), [link])[0] is not link)
        eventually(lambda: liar.send(Node(1), Kind.PONG) or heard)
        assert {frame.source for frame in heard} == {Node(2)}


def test_a_site_that_ignores_its_window_or_sends_another_length_is_cut_off(tmp_path, caplog):
    with Meshes(tmp_path, 3, [0]) as meshes:
        transports = meshes.transports()
        transports[1].post(TransportMessage({0: torch.zeros(3)}, {}, 1))
        with pytest.raises(TransportError, match="12 bytes came where 8 were expected"):
            transports[0].wait(transports[0].post(TransportMessage({}, {1: torch.zeros(2)}, 1)), 10)
        with mock.patch.object(pipe, "_RESERVE", -WINDOW_BYTES):
            transports[2].post(TransportMessage({0: torch.zeros(WINDOW_BYTES // 2)}, {}, 1))
        eventually(lambda: "hung up on cairo: it sent what no site should (more data than its window" in caplog.text)


def test_a_closed_port_another_program_and_another_key_are_explained(tmp_path):
    with Meshes(tmp_path, 2, [0]) as meshes:
        mesh, address = meshes.open(1), meshes.cards[0].address
        explained(mesh, 0, f"the port {address} is closed")
        with socket.create_server(address) as server:
            with server.accept()[0] as caller:
                caller.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")
                explained(mesh, 0, "is not a torchdecopt site")
            with pytest.raises(OSError, match="Stop the program that has that port"):
                meshes.open(0)
        new_site(other := tmp_path / "other", 0, str(address))
        shutil.copy(tmp_path / "cards" / "bern.site", other / "cards")
        meshes.open(0, cards=other / "cards", key=key_of(other, 0))
        explained(mesh, 0, f"does not have the key of the card of athens, {meshes.cards[0].fingerprint}")


def test_cards_that_one_side_lacks_are_explained(tmp_path):
    with Meshes(tmp_path, 3, [0]) as meshes:
        shutil.copytree(tmp_path / "cards", tmp_path / "fewer", ignore=shutil.ignore_patterns("cairo.site"))
        listener = meshes.open(0, cards=tmp_path / "fewer")
        explained(meshes.open(2), 0, f"lacks this site's card (cairo.site, {meshes.cards[2].fingerprint})")
        explained(meshes.open(1), 0, "its folder lacks the card of cairo")
        explained(listener, 1, "this site's folder lacks the card of cairo")
        assert not listener.routes


def test_an_expired_card_is_refused_and_explained(tmp_path):
    with Meshes(tmp_path, 1, [0]) as meshes:
        with mock.patch.object(identity, "_now", lambda: datetime.now(UTC) - timedelta(days=40)):
            new_site(tmp_path, 1)
            late = meshes.open(1)  # by its own wrong clock
        listener = meshes.open(0)
        eventually(lambda: 0 in late.problems and "closed" not in late.problems[0])
        assert "the card of bern expired" in listener.explain(1) and not listener.routes


def test_another_version_and_a_key_in_use_are_explained(tmp_path):
    with Meshes(tmp_path, 2, [0]) as meshes:
        listener, first = meshes.open(0), meshes.open(1)
        eventually(lambda: first.routes)
        explained(twin := meshes.open(1), 0, "two processes use the key of bern")
        first.close(), twin.close()
        old, usual = meshes.open(1, lane=1), listener.greeting
        listener.greeting = lambda link: usual(link)._replace(version="torchdecopt 99")
        eventually(lambda: old.routes.get(Node(0)) is None or old.routes[Node(0)].first.close())
        explained(old, 0, "it runs torchdecopt 99, and this site torchdecopt")


def test_a_site_that_waits_in_vain_says_why_and_gives_up(tmp_path):
    new_sites(tmp_path, 2, [0])
    with pytest.raises(tdo.GossipError, match=r"site bern has waited 0\.5 s.* site athens: the port \S+ is closed"):
        backend_of(tmp_path, 1, patience=0.5)
    with pytest.raises(tdo.GossipError, match="site bern: it has not called athens"):
        backend_of(tmp_path, 0, patience=0.5)


def test_an_interrupted_start_frees_the_port_and_a_difference_is_told_by_the_sites_names(tmp_path):
    new_sites(tmp_path, 2, [0])
    with mock.patch.object(Session, "_await_offer", side_effect=KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        backend_of(tmp_path, 0)

    def run(site, _):
        refused = pytest.raises(tdo.MismatchError, match="on rate: site athens has 0, site bern has 1")
        with backend_of(tmp_path, site) as backend, refused:
            backend.agree({"rate": site})

    threads(2, run)


def test_check_tells_when_another_program_has_the_port(tmp_path, capsys):
    port = new_sites(tmp_path, 2, [0])[0].address.port
    with socket.create_server(("127.0.0.1", port)), pytest.raises(SystemExit, match="1"):
        cli.main(["check", str(tmp_path / "cards"), str(key_of(tmp_path, 0)), "--wait", "0.2"])
    assert "Stop the program that has the port" in capsys.readouterr().out


@pytest.mark.slow
def test_check_gives_each_route_and_why_there_is_none(tmp_path, capsys):
    new_sites(tmp_path, 4, [0, 3])
    lines, lock = {}, threading.Lock()

    def note(text, **_):
        with lock:
            lines.setdefault(threading.get_ident(), []).append(text)

    def check(site, _):
        with pytest.raises(SystemExit, match="1"):
            cli.main(["check", str(tmp_path / "cards"), str(key_of(tmp_path, site)), "--wait", "4"])
        return {line.split()[0]: line for line in lines[threading.get_ident()]}

    with mock.patch("builtins.print", note):
        athens, bern, _ = threads(3, check)
    assert "listening on" in athens["athens"] and "direct, dialled to here: round trip" in athens["bern"]
    assert "relayed by athens" in bern["cairo"] and "Mbit/s" in bern["athens"]
    assert "NOT REACHED" in bern["delhi"] and "is closed" in bern["delhi"]
