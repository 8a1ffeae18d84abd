"""A node that cannot do its job fails its health check, names the cause, and recovers with it."""

import ctypes
import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import pytest
from cluster import (
    FULL,
    PORT,
    Cluster,
    Node,
    converged,
    seconds_to_converge,
    seed_flag,
    wait_for_each,
    wait_until,
)

PTRACE_DETACH, PTRACE_SEIZE, PTRACE_INTERRUPT = 17, 0x4206, 0x4207


def fails_with(node: Node, code: str) -> str:
    """Waits for the problem, and returns its message."""
    wait_until(f"{node.name} reports {code}", lambda: code in node.problems())
    assert not node.passes_check()
    return node.problems()[code]


def keeps_failing(node: Node, seconds: float) -> None:
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        assert not node.passes_check(), node.problems()
        time.sleep(0.5)


def recovers(node: Node) -> None:
    wait_until(f"{node.name} has no problems", lambda: not node.problems())


@contextmanager
def gossip_thread_stopped(node: Node) -> Iterator[None]:
    """Unlike SIGSTOP, a debugger can stop the main thread and leave the API's running."""
    libc, pid = ctypes.CDLL(None, use_errno=True), node.process.pid
    for request in (PTRACE_SEIZE, PTRACE_INTERRUPT):
        assert libc.ptrace(request, pid, None, None) == 0, ctypes.get_errno()
    os.waitpid(pid, 0)
    try:
        yield
    finally:
        libc.ptrace(PTRACE_DETACH, pid, None, None)


def test_a_frozen_gossip_loop(cluster: Cluster) -> None:
    nodes = cluster.start(cluster.hosts(3))
    with gossip_thread_stopped(nodes[2]):
        assert "gossip loop" in fails_with(nodes[2], "stalled")
        converged(nodes[:2])
        keeps_failing(nodes[2], 2)
    converged(nodes)
    recovers(nodes[2])
    assert "was stalled" in nodes[2].log()


def test_a_node_that_advertises_only_loopback_to_a_seed_elsewhere(
    cluster: Cluster,
) -> None:
    nodes = cluster.start(cluster.hosts(2))
    node = cluster.enrol(seed_flag(nodes[0].host), "--advertise=127.0.0.1").start()
    assert "127.0.0.1" in fails_with(node, "seeds_failing")
    keeps_failing(node, 10)


def given_up_then_served_again(
    nodes: list[Node], node: Node, repair: Callable[[], object]
) -> None:
    """Checks a node that can dial out and cannot be dialled, before and after the repair."""
    [address] = node.status()["addresses"]
    assert address in fails_with(node, "unreachable")
    wait_for_each(nodes, "gives it up", lambda it: node.name in it.failed())
    keeps_failing(node, 300 if FULL else 12)
    assert all(node.name not in it.members() and it.passes_check() for it in nodes)

    repair()
    took = seconds_to_converge([*nodes, node])
    print(f"it was served {took:.1f} s after the repair")
    assert took < 30
    recovers(node)


def test_a_port_behind_nat_that_opens_late(cluster: Cluster) -> None:
    nodes = cluster.start(cluster.hosts(2))
    gateway, host = cluster.network.behind_nat(17470, PORT)
    gateway.filter("forward", "ct status dnat drop")
    advertise = f"--advertise={gateway.address}:17470"
    node = cluster.enrol(seed_flag(nodes[0].host), advertise, host=host).start()
    given_up_then_served_again(nodes, node, gateway.clear_filters)


@pytest.mark.parametrize("repair", ["reload", "address comes up"])
def test_a_wrong_advertised_address(cluster: Cluster, repair: str) -> None:
    nodes = cluster.start(cluster.hosts(3))
    node = cluster.enrol(seed_flag(nodes[0].host), "--advertise=192.0.2.33").start()

    def correct() -> None:
        if repair == "reload":
            settings = node.config.read_text()
            node.config.write_text(settings.replace("192.0.2.33", node.host.address))
            node.process.send_signal(signal.SIGHUP)
        else:
            node.host.add_address("eth0", "192.0.2.33/24")

    given_up_then_served_again(nodes, node, correct)


def test_a_firewall_that_lets_no_caller_in(cluster: Cluster) -> None:
    nodes = cluster.start(cluster.hosts(5))
    node = cluster.enrol(seed_flag(nodes[0].host))
    # Its own dials leave from another port, so they open no way in to the advertised one.
    hide = "type nat hook postrouting priority srcnat; meta l4proto udp masquerade to :20000;"
    node.host.run("nft", f"table ip nat {{ chain hide {{ {hide} }}; }}")
    node.host.filter("input", f"udp dport {PORT} ct state new drop")
    given_up_then_served_again(nodes, node.start(), node.host.clear_filters)


def test_a_firewall_that_lets_only_answers_in(cluster: Cluster) -> None:
    nodes = cluster.start(cluster.hosts(3))
    node = cluster.enrol(seed_flag(nodes[0].host))
    # The peers that it dials can dial it back from the same port, and so serve it.
    node.host.filter("input", f"udp dport {PORT} ct state new drop")
    fails_with(node.start(), "unreachable")
    keeps_failing(node, 12)
    node.host.clear_filters()
    recovers(node)
    converged([*nodes, node])


@pytest.mark.parametrize(("offset", "words"), [("+2h", "ahead of"), ("-2h", "behind")])
@pytest.mark.parametrize("at_boot", [True, False])
def test_a_clock_that_is_two_hours_off(
    cluster: Cluster, offset: str, words: str, at_boot: bool
) -> None:
    hosts = cluster.hosts(4)
    # Newer certificates would give a clock that is behind away.
    *others, node = nodes = [
        cluster.enrol(seed_flag(hosts[0]), host=it, days_ago=30) for it in hosts
    ]
    converged([it.start() for it in others])
    node.start_with_clock(offset if at_boot else "+0")
    if not at_boot:
        converged(nodes)
        node.set_clock(offset)

    assert words in fails_with(node, "clock_wrong")
    keeps_failing(node, 300 if FULL else 10)
    assert [it.problems() for it in others] == [{}] * 3

    node.set_clock("+0")
    took = seconds_to_converge(nodes)
    print(f"it was served {took:.1f} s after its clock was set")
    assert took < 30
    recovers(node)


def test_a_node_that_has_lost_everyone(cluster: Cluster) -> None:
    first = cluster.enrol().start()
    others = [cluster.enrol(seed_flag(first.host)).start() for _ in range(2)]
    converged([first, *others])
    cluster.network.move([first.host], "island")
    fails_with(first, "cut_off")
    wait_until("it has given both up", lambda: len(set(first.failed())) == 2)
    keeps_failing(first, 300 if FULL else 5)

    cluster.network.move([first.host], "lan")
    assert seconds_to_converge([first, *others]) < 30
    recovers(first)
