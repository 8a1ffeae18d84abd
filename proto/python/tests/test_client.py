"""Draws, lists and the status, and their errors."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import pytest
from cluster import LIMIT, ROOT, Cluster, Node, names, until

import peerlot


def test_a_draw_describes_the_peer_as_it_describes_itself(alpha: Node, beta: Node) -> None:
    [peer] = alpha.client.draw(5)
    assert {peer} == {beta.client.status().node}
    assert (peer.name, peer.host, peer.addresses) == ("beta", "127.0.0.1", (beta.address,))
    assert (peer.tags, peer.inclusion_probability) == ({"zone": "b", "size": "1"}, 1)
    with pytest.raises(ValueError, match="named a service"):
        _ = peer.endpoint


def test_an_ipv6_host_loses_its_brackets() -> None:
    assert peerlot.Peer("id", "name", ("[::1]:7470",)).host == "::1"


def test_every_argument_reaches_the_draw(cluster: Cluster, alpha: Node, beta: Node) -> None:
    cluster.add("delta", 'tags.zone = "b"', 'tags.size = "3"')
    cluster.add("gamma", 'tags.zone = "c"')
    draw = alpha.client.draw
    b, d, g = alpha.client.members()

    def chances(**arguments: Any) -> dict[str, float | None]:
        drawn = (peer for _ in range(200) for peer in draw(**arguments))
        return {peer.name: peer.inclusion_probability for peer in drawn}

    assert names(alpha.client.members(tags={"zone": "b"})) == ["beta", "delta"]
    assert draw(3, tags={"zone": "c"}) == [g]
    assert draw(3, tags={"zone": "c"}, certified_only=True) == []
    assert draw(3, exclude=[b, g.id]) == [d]
    assert set(draw(3, exclude=b.id)) == {d, g}
    assert chances(weight="size") == pytest.approx({"beta": 0.25, "delta": 0.75})
    assert chances(weight="size", weight_cap=1) == pytest.approx({"beta": 0.5, "delta": 0.5})
    assert chances(weight="size", default_weight=4)["gamma"] == pytest.approx(0.5)
    assert draw(3, weight={g.id: 1}) == [g]

    cluster.add("omega", 'tags.zone = "c"')
    for _ in range(50):
        assert {peer.tags["zone"] for peer in draw(2, spread="zone")} == {"b", "c"}


def test_the_daemons_doubts_become_warnings(alpha: Node, beta: Node) -> None:
    with pytest.warns(UserWarning, match="zoen"):
        assert names(alpha.client.draw(spread="zoen")) == ["beta"]


def test_a_first_node_is_alone_but_may_draw(alpha: Node) -> None:
    status = alpha.client.status()
    assert (status.node.name, status.health, status.held) == ("alpha", peerlot.Health.WARNING, 0)
    assert [problem.code for problem in status.problems] == ["alone"]
    assert alpha.client.draw() == []


def test_a_stranded_node_gives_an_empty_list_only_if_asked(stranded: Node) -> None:
    for call in (stranded.client.draw, stranded.client.members, stranded.client.watch):
        with pytest.raises(peerlot.UnhealthyError):
            call()
    assert stranded.client.draw(require_healthy=False) == []
    assert stranded.client.members(require_healthy=False) == []
    assert stranded.client.watch(require_healthy=False).peers == []


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"count": 0}, "count"),
        ({"count": -1}, "count"),
        ({"tags": {"size": 1}}, "tags"),
        ({"service": ""}, "empty"),
        ({"service": "no spaces"}, "service"),
        ({"exclude": ["beta"]}, "id"),
    ],
)
def test_a_bad_request_names_its_cause(alpha: Node, arguments: dict[str, Any], cause: str) -> None:
    with pytest.raises(peerlot.InvalidRequestError, match=cause):
        alpha.client.draw(**arguments)


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_the_first_calls_after_a_restart_work(alpha: Node, how: signal.Signals) -> None:
    alpha.stop(how)
    alpha.start()
    with ThreadPoolExecutor(8) as threads:
        assert set(threads.map(lambda _: alpha.client.status().node.name, range(32))) == {"alpha"}

    alpha.stop(how)
    with pytest.raises(peerlot.NoDaemonError, match="no peerlot daemon is listening"):
        alpha.client.status()
    alpha.start()
    assert alpha.client.status().node.name == "alpha"


def test_a_frozen_daemon_times_out(alpha: Node) -> None:
    alpha.process.send_signal(signal.SIGSTOP)
    os.waitpid(alpha.process.pid, os.WUNTRACED)
    with peerlot.Client(alpha.socket, timeout=0.2) as client:
        for call in (client.draw, client.watch, lambda: client.register("web", 80)):
            with pytest.raises(peerlot.TimedOutError, match="0.2 s"):
                call()


def test_the_argument_beats_the_variable(alpha: Node, monkeypatch: pytest.MonkeyPatch) -> None:
    monkeypatch.setenv("PEERLOT_SOCKET", str(alpha.socket))
    with peerlot.Client() as client:
        assert client.status().node.name == "alpha"
    with pytest.raises(peerlot.NoDaemonError, match="other.sock"):
        peerlot.Client(alpha.folder / "other.sock").status()


def test_a_user_outside_the_group_is_told_to_join_it(cluster: Cluster, alpha: Node) -> None:
    alpha.socket.chmod(0)
    program = """
if os.getuid() == 0:
    os.setuid(65534)
try:
    peerlot.Client().draw()
except peerlot.PermissionDeniedError as error:
    print(error)
"""
    assert "join the group" in cluster.python(program, alpha).communicate(timeout=LIMIT)[0]


def test_closing_a_client_closes_all_that_it_made(alpha: Node, beta: Node) -> None:
    with peerlot.Client(beta.socket) as client:
        client.register("web", 8080)
        watch = client.watch()
        until(lambda: alpha.endpoints("web"))
    assert list(watch) == []
    until(lambda: not alpha.endpoints("web"))
    with pytest.raises(peerlot.Error, match="closed"):
        client.draw()


def test_a_users_own_stubs_work_beside_the_package(alpha: Node, tmp_path: Path) -> None:
    protos = (ROOT / "proto/peerlot/v1").glob("*.proto")
    protoc = [sys.executable, "-m", "grpc_tools.protoc", "-I", ROOT / "proto"]
    subprocess.run([*protoc, "--python_out=.", *protos], cwd=tmp_path, check=True)
    program = """
import sys, peerlot
from peerlot.v1.peer_pb2 import Peer
print(Peer(name=peerlot.Client(sys.argv[1]).status().node.name).name)
"""
    command = [sys.executable, "-c", program, alpha.socket]
    assert subprocess.check_output(command, cwd=tmp_path, text=True) == "alpha\n"
