"""A node is upgraded in place: the new binary starts on the files that the old one left."""

import signal

import pytest
from cluster import Cluster, Release, wait_for_each, wait_until, wait_until_converged

# Every key of the first release but `seeds`, so that the node must remember its peers.
SETTINGS = """
listen = "{address}"
advertise = ["{address}"]
key = "node.key"
certificate = "node.cert"
authority = "../ca/authority.cert"
state_dir = "state"
tags = {{ zone = "a", capacity = 4, spot = true }}
api = {{ socket = "api.sock", listen = "{api}" }}
metrics.listen = "{metrics}"
gossip = {{ interval = "100ms", batch = 16, probe_timeout = "2s", offload = false }}
sampler = {{ memory = 100, strategy = "default" }}
log = {{ level = "info", format = "text" }}
"""

KEPT = ["id", "name", "addresses", "tags", "memory", "strategy", "authority"]
KEPT += ["certificate_expires", "authority_expires", "revocations"]


@pytest.mark.parametrize(
    "how", [signal.SIGTERM, signal.SIGKILL], ids=["stopped", "killed"]
)
def test_a_node_keeps_its_identity_settings_and_state(
    cluster: Cluster, how: signal.Signals
) -> None:
    peers = [cluster.start(Release.OLD)]
    peers.append(cluster.start(Release.NEW, peers[0]))
    node = cluster.enrol(Release.OLD)
    ports = {"api": cluster.address(), "metrics": cluster.address()}
    node.config.write_text(SETTINGS.format(address=node.address, **ports))
    node.start().run("join", peers[0].address)
    wait_until_converged([node, *peers])
    cluster.revoke(cluster.enrol(Release.OLD), through=node, cli=Release.OLD)
    # A clean stop saves everything, so that a kill afterwards has a known state to leave.
    node.stop(signal.SIGTERM)
    node.start()
    wait_until_converged([node, *peers])

    before = node.json("status")
    assert before["revocations"] == 1
    files = [node.config, node.folder / "node.key", node.folder / "node.cert"]
    contents = [file.read_bytes() for file in files]
    # Peers then hold a record that only a higher sequence number can replace.
    node.run("tags", "set", "zone=before")

    def wait_for_zone(zone: str) -> None:
        def has_it(tags: dict[str, str]) -> bool:
            return tags.get("zone") == zone

        wait_for_each(
            peers,
            f"serves {node.name} in zone {zone}",
            lambda peer: has_it(peer.watch.served().get(node.name, {}).get("tags", {})),
        )

    wait_for_zone("before")
    node.stop(how)

    # While the peers are paused, whatever the node knows has come from its files.
    for peer in peers:
        peer.daemon.send_signal(signal.SIGSTOP)
    node.release = Release.NEW
    node.run("check", cli=Release.NEW)
    after = node.start().json("status")
    assert {key: after[key] for key in KEPT} == {key: before[key] for key in KEPT}
    assert [file.read_bytes() for file in files] == contents
    for peer in peers:
        peer.daemon.send_signal(signal.SIGCONT)

    wait_until_converged([node, *peers])
    wait_for_zone("a")


def test_a_node_without_seeds_finds_the_peers_it_remembers(cluster: Cluster) -> None:
    peer, node = cluster.start(Release.OLD), cluster.start(Release.OLD)
    node.run("join", peer.address)
    wait_until_converged([node, peer])
    node.stop(signal.SIGTERM)
    # The peer loses its own state, so it cannot be the one to call.
    peer.stop(signal.SIGKILL)
    (peer.folder / "state").rename(peer.folder / "lost")
    peer.start()

    node.release = Release.NEW
    wait_until_converged([node.start(), peer])


def test_an_old_authority_and_saved_files_serve_the_new_commands(
    cluster: Cluster,
) -> None:
    old = cluster.start(Release.OLD)
    new = cluster.start(Release.NEW, old)
    wait_until_converged([old, new])

    saved = cluster.folder / "audit.json"
    saved.write_text(old.run("audit", "--json"))
    pooled = new.json("audit", saved, cli=Release.NEW)
    assert {each["node"]["name"] for each in pooled["nodes"]} == {old.name, new.name}

    renewal = ["ca", "issue", old.name, "--tag=rack=7"]
    Release.NEW.run(
        *renewal, "--dir", cluster.authority, "--out", old.folder / "node.cert"
    )
    old.daemon.send_signal(signal.SIGHUP)
    wait_until(
        f"{old.name} runs on the certificate that the new release issued",
        lambda: new.json("members", "--tag=rack=7"),
    )

    retired = cluster.enrol(Release.OLD)
    Release.OLD.run("ca", "revoke", retired.name, "--dir", cluster.authority)
    [revocation] = cluster.authority.rglob("*.revocation")
    new.run("ca", "revoke", revocation, cli=Release.NEW)
    assert new.json("status")["revocations"] == 1
