"""Leases on services."""

from __future__ import annotations

import signal
import socket
from typing import Any

import pytest
from cluster import LIMIT, Cluster, Node, until

import peerlot

WEB = ["127.0.0.1:8080"]


def test_a_service_is_drawn_for_as_long_as_its_block_lasts(alpha: Node, beta: Node) -> None:
    with beta.client.register("web", 8080) as web:
        assert web.wait_until_offered(LIMIT)
        [peer] = until(lambda: alpha.client.draw(service="web"))
        assert (peer.endpoint, peer.services) == (WEB[0], {"web": 8080})
        assert alpha.client.members(service="other") == []
        assert not web.wait(0)
    assert web.wait(0)
    assert not web.offered
    until(lambda: not alpha.endpoints("web"))


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_it_is_offered_again_after_a_restart(alpha: Node, beta: Node, how: signal.Signals) -> None:
    with beta.client.register("web", 8080) as web:
        beta.stop(how)
        until(lambda: not web.offered)
        assert isinstance(web.error, peerlot.NoDaemonError)
        beta.configure('tags.life = "second"')
        beta.start()
        assert web.wait_until_offered(LIMIT)
        assert web.error is None
        until(lambda: alpha.client.draw(service="web", tags={"life": "second"}))


def test_a_killed_application_is_withdrawn(cluster: Cluster, alpha: Node, beta: Node) -> None:
    application = cluster.python("peerlot.Client().register('web', 8080).wait()", beta)
    until(lambda: alpha.endpoints("web") == WEB)
    application.kill()
    until(lambda: not alpha.endpoints("web"))


def test_an_open_lease_does_not_hold_up_an_exit(cluster: Cluster, alpha: Node) -> None:
    assert cluster.python("peerlot.Client().register('web', 8080)", alpha).wait(LIMIT) == 0


def test_a_child_keeps_no_lease_for_a_dead_parent(
    cluster: Cluster, alpha: Node, beta: Node
) -> None:
    program = """
peerlot.Client().register("web", 8080)
input()
if os.fork() == 0:
    print("forked")
    print(input())
    os._exit(0)
os.wait()
"""
    parent = cluster.python(program, beta)
    # By then a thread waits inside gRPC, which therefore skips its own handling of the fork.
    until(lambda: alpha.endpoints("web") == WEB)
    print(file=parent.stdin, flush=True)
    assert parent.stdout and parent.stdout.readline() == "forked\n"
    parent.kill()
    until(lambda: not alpha.endpoints("web"))
    assert parent.communicate("still alive\n", LIMIT)[0] == "still alive\n"


def test_a_child_leaves_its_parents_lease_alone(cluster: Cluster, alpha: Node, beta: Node) -> None:
    program = """
import logging
logging.basicConfig(stream=sys.stdout)
client = peerlot.Client()
web = client.register("web", 8080)
if os.fork() == 0:
    try:
        client.draw()
    except peerlot.Error as error:
        client.close()
        print(error)
    os._exit(0)
os.wait()
input()
print(web.offered)
"""
    parent = cluster.python(program, beta)
    assert parent.stdout and "fork first" in parent.stdout.readline()
    until(lambda: alpha.endpoints("web") == WEB)
    # An interruption would have been logged.
    assert parent.communicate("\n", LIMIT)[0] == "True\n"


def test_a_client_made_before_a_fork_serves_the_child(cluster: Cluster, alpha: Node) -> None:
    program = """
client = peerlot.Client()
client.status()
client.watch().close()
if os.fork() == 0:
    print(client.status().node.name, client.register("web", 8080).wait_until_offered())
    os._exit(0)
os.wait()
"""
    assert cluster.python(program, alpha).communicate(timeout=LIMIT)[0] == "alpha True\n"


def test_a_check_holds_the_service_back_until_it_passes(alpha: Node) -> None:
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        port = server.getsockname()[1]
        with alpha.client.register("web", port, check=f"tcp://127.0.0.1:{port}") as web:
            assert not web.wait_until_offered(0)
            assert web.reason
            server.listen()
            assert web.wait_until_offered(LIMIT)
            assert web.reason is None
            expected = (peerlot.ServiceStatus("web", port, True, None),)
            until(lambda: alpha.client.status().services == expected)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"name": "no spaces", "port": 80}, "name"),
        ({"name": "web", "port": 0}, "port"),
        ({"name": "web", "port": -1}, "port"),
        ({"name": "web", "port": 65536}, "port"),
        ({"name": "web", "port": 80, "check": "ftp://127.0.0.1:1"}, "check"),
    ],
)
def test_a_bad_offer_raises_at_once(alpha: Node, arguments: dict[str, Any], cause: str) -> None:
    with pytest.raises(peerlot.InvalidRequestError, match=cause):
        alpha.client.register(**arguments)


def test_a_name_lost_in_a_restart_is_reported(
    alpha: Node, caplog: pytest.LogCaptureFixture
) -> None:
    with pytest.raises(peerlot.NameTakenError), alpha.client.register("web", 8080) as web:
        alpha.stop()
        alpha.configure("services.web.port = 80")
        alpha.start()
        until(lambda: "given up" in caplog.text)
    with pytest.raises(peerlot.NameTakenError):
        web.wait(0)
    with pytest.raises(peerlot.NameTakenError, match="web"):
        alpha.client.register("web", 8080)


def test_only_a_lazy_offer_waits_for_the_daemon(alpha: Node) -> None:
    alpha.stop()
    with pytest.raises(peerlot.NoDaemonError):
        alpha.client.register("early", 8080)
    with alpha.client.register("web", 8080, lazy=True) as web:
        until(lambda: web.error)
        alpha.start()
        assert web.wait_until_offered(LIMIT)
        assert until(lambda: alpha.client.status().node.services) == {"web": 8080}
