"""Gives each test a network and an authority of its own."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import pytest
from cluster import Cluster
from network import Network


@pytest.fixture
def cluster(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Cluster]:
    # A folder named after the test would be too long for a socket's path.
    folder: Path = tmp_path_factory.mktemp("net")
    with ExitStack() as cleanup:
        yield Cluster(Network(cleanup, folder), folder)
