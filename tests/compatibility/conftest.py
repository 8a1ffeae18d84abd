"""Gives each test a cluster of its own, and shows its warnings if the test fails."""

from collections.abc import Iterator
from contextlib import ExitStack

import pytest
from cluster import Cluster


@pytest.fixture
def cluster(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Cluster]:
    failures = request.session.testsfailed
    with ExitStack() as cleanup:
        # A folder named after the test would be too long for a socket's path.
        cluster = Cluster(cleanup, tmp_path_factory.mktemp("net"))
        yield cluster
    if request.session.testsfailed > failures:
        print(f"Each node's log and watch are in {cluster.folder}. Last warnings:")
        for log in sorted(cluster.folder.glob("*/log")):
            lines = log.read_text().splitlines()
            for line in [line for line in lines if " INFO " not in line][-3:]:
                print(f"{log.parent.name}: {line}")
