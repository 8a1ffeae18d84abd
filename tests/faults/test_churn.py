"""Endless churn of new ids."""

import os
import shutil
import time
from collections import deque
from pathlib import Path

from cluster import FULL, PORT, Cluster, Node, converged, seed_flag

# Fills the 1,024 tombstones in under six minutes, so that the full run shows the plateau.
JOINS_PER_SECOND = 3
VISITORS_AT_ONCE = 6
READINGS = 15


def resident_kib(node: Node) -> int:
    status = Path(f"/proc/{node.process.pid}/status").read_text()
    return int(status.split("VmRSS:")[1].split()[0])


def descriptors(node: Node) -> int:
    return len(os.listdir(f"/proc/{node.process.pid}/fd"))


def test_churn_leaves_no_descriptors_links_or_peers_behind(cluster: Cluster) -> None:
    residents = cluster.start(cluster.hosts(4))
    before = [descriptors(node) for node in residents]
    host, seed = cluster.network.host(), seed_flag(residents[0].host)
    joins = JOINS_PER_SECOND * (900 if FULL else 20)
    visitors: deque[Node] = deque()
    began = time.monotonic()

    print("seconds  joins  resident KiB of each node  descriptors  links")
    for join in range(joins + 1):
        if join % (joins // READINGS) == 0:
            print(
                f"{time.monotonic() - began:7.0f} {join:6}",
                [resident_kib(node) for node in residents],
                [descriptors(node) for node in residents],
                [node.status()["links"] for node in residents],
                sep="  ",
                flush=True,
            )
        listen = f"--listen={host.address}:{PORT + join}"
        visitors.append(cluster.enrol(seed, listen, host=host))
        visitors[-1].spawn()
        if len(visitors) > VISITORS_AT_ONCE:
            visitor = visitors.popleft()
            # Half of them say that they leave, and half just die.
            if join % 2:
                visitor.process.terminate()
                visitor.process.wait()
            visitor.kill()
            shutil.rmtree(visitor.folder)
        time.sleep(max(0, began + (join + 1) / JOINS_PER_SECOND - time.monotonic()))

    for visitor in visitors:
        visitor.kill()
    converged(residents)
    for node, at_first in zip(residents, before):
        assert node.status()["counters"]["admissions"] > joins * 0.9
        # A write of the state, or the last query's connection, may be open just now.
        assert descriptors(node) <= at_first + 2
        assert not {other.name for other in residents} & set(node.failed())
