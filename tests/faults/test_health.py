"""A node that cannot do its job fails its health check, names the cause, and recovers with it."""

import ctypes
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager

from cluster import Cluster, Node, converged, seed_flag, wait_until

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
