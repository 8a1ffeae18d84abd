"""A daemon from before services skips the fields that it does not know. A mock plays it here."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Event
from typing import Any
from urllib.parse import quote

import grpc
import pytest
from cluster import names

import peerlot
from peerlot._api import _MESSAGES

PEERS = [
    {"id": name, "name": name, "addresses": ["127.0.0.1:1"], "tags": {"zone": name}}
    for name in "ab"
]


def message(name: str, **fields: Any) -> bytes:
    return _MESSAGES[f"peerlot.v1.{name}Response"](**fields).SerializeToString()


@pytest.fixture
def client(folder: Path, request: pytest.FixtureRequest) -> Iterator[peerlot.Client]:
    """A client of a daemon that holds `request.param`, and is failing if that is nothing."""
    peers = request.param
    stopping = Event()

    def unary(name: str, **fields: Any) -> grpc.RpcMethodHandler:
        return grpc.unary_unary_rpc_method_handler(lambda *_: message(name, **fields))

    def watch(*_: object) -> Iterator[bytes]:
        yield message("WatchPeers", snapshot={"peers": peers})
        stopping.wait()

    health = {"health": 1} if peers else {"health": 3, "problems": [{"message": "cut off"}]}
    methods = {
        "GetPeers": unary("GetPeers", peers=peers, inclusion_probabilities=[1] * len(peers)),
        "ListPeers": unary("ListPeers", peers=peers),
        "GetStatus": unary("GetStatus", **health),
        "WatchPeers": grpc.unary_stream_rpc_method_handler(watch),
    }
    service = grpc.method_handlers_generic_handler("peerlot.v1.PeerService", methods)
    server = grpc.server(ThreadPoolExecutor(4), [service])
    server.add_insecure_port(f"unix:{quote(str(folder))}/api.sock")
    server.start()
    with peerlot.Client(folder / "api.sock") as client:
        yield client
    stopping.set()
    server.stop(None).wait()


@pytest.mark.parametrize("client", [PEERS], indirect=True)
def test_its_unfiltered_peers_are_not_passed_on(client: peerlot.Client) -> None:
    assert names(client.draw(2)) == ["a", "b"]
    assert names(client.watch(tags={"zone": "b"}).peers) == ["b"]
    for call in (client.draw, client.members, client.watch):
        with pytest.raises(peerlot.UnsupportedError, match="too old"):
            call(service="web")
    with pytest.raises(peerlot.UnsupportedError, match="too old"):
        client.register("web", 8080)


@pytest.mark.parametrize("client", [[]], indirect=True)
def test_its_empty_list_is_not_believed_while_it_fails(client: peerlot.Client) -> None:
    for call in (client.draw, client.members, client.watch):
        with pytest.raises(peerlot.UnhealthyError, match="cut off"):
            call()
    assert client.draw(require_healthy=False) == []
