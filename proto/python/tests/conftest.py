from __future__ import annotations

import socket
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pytest
from cluster import Cluster, Node


@pytest.fixture
def folder() -> Iterator[Path]:
    # pytest's own folders can be too long for a socket. A URI must escape this name.
    with tempfile.TemporaryDirectory(prefix="peerlot %41?#") as name:
        yield Path(name)


@pytest.fixture
def cluster(folder: Path) -> Iterator[Cluster]:
    with Cluster(folder) as cluster:
        yield cluster


@pytest.fixture
def alpha(cluster: Cluster) -> Node:
    return cluster.add("alpha")


@pytest.fixture
def beta(cluster: Cluster, alpha: Node) -> Node:
    return cluster.add("beta", 'tags.zone = "b"', 'tags.size = "1"')


@pytest.fixture
def stranded(cluster: Cluster) -> Iterator[Node]:
    """A node whose only seed never answers."""
    with socket.socket(type=socket.SOCK_DGRAM) as silent:
        silent.bind(("127.0.0.1", 0))
        yield cluster.add("stranded", f'seeds = ["127.0.0.1:{silent.getsockname()[1]}"]')
