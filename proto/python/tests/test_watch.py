"""Watches."""

from __future__ import annotations

import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from cluster import LIMIT, Cluster, Node, names, until

import peerlot


def test_a_watch_yields_the_peers_after_each_change(alpha: Node, beta: Node) -> None:
    with alpha.client.watch(service="web") as watch:
        changes = iter(watch)
        assert next(changes) == []
        with beta.client.register("web", 8080):
            assert [peer.endpoint for peer in next(changes)] == ["127.0.0.1:8080"]
        assert next(changes) == []


def test_a_slow_reader_skips_to_the_latest(alpha: Node, beta: Node) -> None:
    with alpha.client.watch(tags={"zone": "c"}) as watch:
        changes = iter(watch)
        assert next(changes) == []
        beta.cli("tags", "set", "zone=c")
        until(lambda: watch.peers)
        beta.cli("tags", "set", "size=2")
        until(lambda: watch.peers[0].tags["size"] == "2")
        assert next(changes)[0].tags == {"zone": "c", "size": "2"}


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_the_last_peers_stand_through_a_restart(
    cluster: Cluster, alpha: Node, beta: Node, how: signal.Signals
) -> None:
    with beta.client.watch() as watch, ThreadPoolExecutor(1) as thread:
        seen = thread.submit(lambda: [names(peers) for peers in watch])
        try:
            beta.stop(how)
            assert isinstance(until(lambda: watch.error), peerlot.NoDaemonError)
            assert names(watch.peers) == ["alpha"]
            beta.start()
            cluster.add("gamma")
            until(lambda: names(watch.peers) == ["alpha", "gamma"])
            assert watch.error is None
        finally:
            watch.close()
        assert [] not in seen.result(LIMIT)


def test_a_node_that_is_cut_off_does_not_empty_the_list(alpha: Node, beta: Node) -> None:
    with beta.client.watch() as watch:
        alpha.stop()
        assert isinstance(until(lambda: watch.error), peerlot.UnhealthyError)
        assert names(watch.peers) == ["alpha"]
        alpha.start()
        until(lambda: watch.error is None)
        assert names(watch.peers) == ["alpha"]


def test_a_lazy_watch_has_no_list_until_it_has_a_true_one(alpha: Node, stranded: Node) -> None:
    with stranded.client.watch(lazy=True) as watch:
        with pytest.raises(peerlot.UnhealthyError):
            _ = watch.peers
        stranded.cli("join", alpha.address)
        assert names(next(iter(watch))) == ["alpha"]
