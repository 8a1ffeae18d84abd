"""A host whose disk is full, or whose clock is wrong."""

import errno
import time
from pathlib import Path

import pytest
from cluster import Cluster, converged, seed_flag, wait_until


def fill(disk: Path) -> Path:
    filler = disk / "filler"
    with pytest.raises(OSError) as refusal:
        filler.write_bytes(bytes(1 << 20))
    assert refusal.value.errno == errno.ENOSPC
    return filler


@pytest.mark.parametrize("restart", [False, True])
def test_a_full_disk_is_reported_and_survived(cluster: Cluster, restart: bool) -> None:
    [other] = cluster.start(cluster.hosts(1))
    node = cluster.enrol(seed_flag(other.host))
    mount = node.folder / "state"
    mount.mkdir()
    node.host.run("mount", "-t", "tmpfs", "-o", "size=64k", "tmpfs", mount)
    disk = node.host.path(mount)
    # The log is on a disk with no room at all.
    node.log_file = Path("/dev/full")
    node.start()
    state = disk / "state"
    wait_until(
        "the peer is remembered",
        lambda: state.exists() and other.host.address.encode() in state.read_bytes(),
    )

    filler = fill(disk)
    if restart:
        node.kill()
        node.start()
    node.cli("tags", "set", "disk=full")
    wait_until(
        "the status says so",
        lambda: "No space left" in node.problems().get("state_not_saved", ""),
    )
    assert other.host.address.encode() in state.read_bytes()
    assert node.status()["counters"]["log_lines_lost"] > 0
    newcomer = cluster.enrol(seed_flag(node.host)).start()
    converged([other, node, newcomer])

    filler.unlink()
    wait_until("the problem clears", lambda: not node.problems())
    assert newcomer.host.address.encode() in state.read_bytes()


def test_clocks_that_differ_by_minutes_work(cluster: Cluster) -> None:
    [first] = cluster.start(cluster.hosts(1))
    seed = seed_flag(first.host)
    skewed = [cluster.enrol(seed).start_with_clock(it) for it in ("-20m", "+20m")]
    converged([first, *skewed])
    for node in skewed:
        assert node.problems().keys() <= {"clock_skewed"}
        assert node.passes_check()


def test_a_clock_years_behind_shows_both_times_and_recovers_when_it_is_set(
    cluster: Cluster,
) -> None:
    nodes = cluster.start(cluster.hosts(2))
    late = cluster.enrol(seed_flag(nodes[0].host)).start_with_clock("-3650d")
    wait_until("the seed fails", lambda: "seeds_failing" in late.problems())
    message = late.problems()["certificate_not_yet_valid"]
    year, wrong_year = (time.gmtime(time.time() - it * 86400)[0] for it in (0, 3650))
    assert f"not yet valid: it starts at {year}-" in message
    assert f"clock says {wrong_year}-" in message
    assert "not yet valid" in late.log()

    late.set_clock("+0")
    converged([*nodes, late])
    wait_until("the problems clear", lambda: not late.problems())


@pytest.mark.parametrize("state_lost", [False, True])
def test_records_signed_after_the_clock_stepped_back_still_win(
    cluster: Cluster, state_lost: bool
) -> None:
    other, node = cluster.start(cluster.hosts(2))
    state = node.folder / "state" / "state"
    wait_until("the state is written", state.exists)
    node.kill()
    if state_lost:
        state.unlink()
    node.config.write_text('tags.life = "second"\n' + node.config.read_text())
    node.start_with_clock("-30m")
    wait_until(
        "the new record is served",
        lambda: other.members().get(node.name, {}).get("tags") == {"life": "second"},
    )
