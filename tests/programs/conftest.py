"""Gives each test a cluster of its own. They use the same ports, so they run in turn."""

from collections.abc import Iterator
from contextlib import ExitStack

import pytest
from cluster import Cluster


@pytest.fixture
def cluster(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Cluster]:
    # A folder named after the test would be too long for a socket's path.
    with ExitStack() as cleanup:
        yield Cluster(cleanup, tmp_path_factory.mktemp("net"))
