"""Old and new daemons form one cluster, and news crosses between them in both directions."""

import signal
from collections.abc import Sequence

import pytest
from cluster import (
    Cluster,
    Node,
    Release,
    wait_for_each,
    wait_until,
    wait_until_converged,
)

# What a node counts when it cannot make sense of a peer. An unknown message is only an addition.
MISUNDERSTANDINGS = ["malformed", "too_large", "bad_signature", "impersonation"]

SAMPLED_NODES = 16
SAMPLED_MEMORY = 6

each_seed = pytest.mark.parametrize(
    "seed_release", Release, ids=lambda release: f"{release.value}-seed"
)


def start_mixed(cluster: Cluster, seed_release: Release, count: int) -> list[Node]:
    """Half of each release, all with the first as their seed."""
    seed = cluster.start(seed_release)
    releases = [seed_release.other, seed_release] * (count // 2)
    return [seed, *(cluster.start(release, seed) for release in releases[:-1])]


def of(release: Release, nodes: Sequence[Node]) -> list[Node]:
    return [node for node in nodes if node.release is release]


def assert_all_understood(nodes: Sequence[Node]) -> None:
    for node in nodes:
        refusals = node.json("status")["refusals"]
        counts = {name: refusals[name] for name in MISUNDERSTANDINGS if refusals[name]}
        assert not counts, f"{node.name} refused what its peers sent: {counts}"


def revoke_through_each_release(cluster: Cluster, nodes: Sequence[Node]) -> None:
    def revoke(release: Release, total: int) -> None:
        victim = cluster.start(release, nodes[0])
        wait_until(f"{victim.name} is served", lambda: holders(victim, nodes))
        cluster.revoke(victim, through=of(release, nodes)[-1], cli=release)
        wait_for_each(
            nodes,
            f"has the revocation that a {release.value} node was handed",
            lambda node: node.json("status")["revocations"] == total,
        )
        wait_until(f"{victim.name} is dropped", lambda: not holders(victim, nodes))
        victim.stop(signal.SIGKILL)

    for total, release in enumerate(Release, start=1):
        revoke(release, total)


def holders(peer: Node, nodes: Sequence[Node]) -> list[Node]:
    return [node for node in nodes if peer.name in node.watch.served()]


def has_new_tag(node: Node, peer: Node) -> bool:
    held = node.watch.served().get(peer.name)
    return held is not None and held["tags"] == {"changed": "yes"}


@each_seed
def test_a_cluster_held_whole(cluster: Cluster, seed_release: Release) -> None:
    nodes = start_mixed(cluster, seed_release, 4)
    wait_until_converged(nodes)

    def come_and_go(release: Release) -> None:
        leaver, victim = (cluster.start(release, nodes[0]) for _ in range(2))
        wait_until_converged([*nodes, leaver, victim])
        leaver.run("tags", "set", "changed=yes")
        wait_for_each(
            nodes, f"has {leaver.name}'s tag", lambda node: has_new_tag(node, leaver)
        )
        leaver.run("leave")
        wait_for_each(
            nodes,
            f"hears that {leaver.name} left",
            lambda node: leaver.name in node.watch.names("left"),
        )
        victim.stop(signal.SIGKILL)
        wait_until_converged(nodes)

    for release in Release:
        come_and_go(release)
    revoke_through_each_release(cluster, nodes)
    wait_until_converged(nodes)
    assert_all_understood(nodes)


@each_seed
def test_a_sampled_cluster(cluster: Cluster, seed_release: Release) -> None:
    cluster.variables["PEERLOT_SAMPLER__MEMORY"] = str(SAMPLED_MEMORY)
    nodes = start_mixed(cluster, seed_release, SAMPLED_NODES)
    # A peer is held for about 20 rounds, so by then the seed's sample is gone.
    nodes[-1].wait_rounds(60)
    assert_releases_keep_mixing(nodes)

    for release in Release:
        others = of(release.other, nodes)
        # Only holders report a change, and each may have rotated the peer out just before.
        for how, reasons in [
            (signal.SIGTERM, ["left"]),
            (signal.SIGKILL, ["unresponsive", "failed"]),
        ]:
            assert any(
                passes_through(cluster.start(release, nodes[0]), others, how, reasons)
                for _ in range(8)
            ), f"no {release.other.value} node said {reasons} of a {release.value} one"
    revoke_through_each_release(cluster, nodes)
    assert_all_understood(nodes)


def passes_through(
    peer: Node, observers: Sequence[Node], how: signal.Signals, reasons: Sequence[str]
) -> bool:
    """Has a newcomer change a tag and stop, and says whether an observer reported why it went."""
    wait_until(
        f"the other release serves {peer.name}", lambda: holders(peer, observers)
    )
    peer.run("tags", "set", "changed=yes")
    wait_until(
        f"three nodes of the other release have {peer.name}'s tag",
        lambda: sum(has_new_tag(node, peer) for node in observers) >= 3,
    )
    before = [len(node.watch.names(*reasons)) for node in observers]
    peer.stop(how)
    wait_until(f"{peer.name} is dropped", lambda: not holders(peer, observers))
    return any(
        peer.name in node.watch.names(*reasons)[start:]
        for node, start in zip(observers, before, strict=True)
    )


def assert_releases_keep_mixing(nodes: Sequence[Node]) -> None:
    def admitted(node: Node) -> int:
        names = node.watch.names("added")
        return sum(name.startswith(node.release.other.value) for name in names)

    before = {node.name: admitted(node) for node in nodes}
    drawn: dict[Release, list[str]] = {release: [] for release in Release}
    for _ in range(8):
        nodes[0].wait_rounds(10)
        for node in nodes:
            peers = node.json("peers", "-n", str(SAMPLED_NODES))
            assert len(peers) <= SAMPLED_MEMORY, f"{node.name} is not sampling"
            drawn[node.release] += [peer["name"] for peer in peers]

    for release, names in drawn.items():
        share = sum(name.startswith(release.other.value) for name in names) / len(names)
        # The fair share is 8/15. These draws are worth about 150 independent ones, so chance moves
        # it by 0.04.
        assert 0.33 < share < 0.73, (
            f"{release.other.value} nodes are {share:.0%} of what {release.value} ones draw"
        )
    wait_for_each(
        nodes,
        "has admitted 8 more nodes of the other release",
        lambda node: admitted(node) >= before[node.name] + 8,
    )
    for node in nodes:
        failed = node.watch.names("failed")
        assert not failed, f"{node.name} gave up on the live peers {failed}"
