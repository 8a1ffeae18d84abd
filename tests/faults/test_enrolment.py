"""An issuer whose disk fills up, and nodes that find each other by name."""

import subprocess
import sys
from pathlib import Path

import pytest
from cluster import BINARY, Cluster, Node, converged, wait_until
from test_host import fill


def blank(cluster: Cluster, name: str) -> Node:
    return Node(cluster.network.host(), cluster.folder / name)


def init(node: Node, *flags: str) -> None:
    node.host.run(BINARY, "init", "--dir", node.folder, "--name", node.name, *flags)


def replace_file(node: Node, path: str, text: str) -> None:
    """Changes a file for this node's host alone."""
    own = node.folder.with_name(f"{node.name}-{Path(path).name}")
    own.write_text(text)
    node.host.run("mount", "--bind", own, path)


# A page of room takes the certificate, and then not the token's use.
@pytest.mark.parametrize("room", [0, 4096])
def test_an_issuer_with_a_full_disk_grants_nothing_and_loses_no_use(
    cluster: Cluster, room: int
) -> None:
    issuer = blank(cluster, "issuer")
    mount = issuer.folder / "ca"
    mount.mkdir(parents=True)
    issuer.host.run("mount", "-t", "tmpfs", "-o", "size=64k", "tmpfs", mount)
    init(issuer, "--new-cluster")
    token = issuer.start().cli("token", "create").strip()

    filler = fill(issuer.host.path(mount))
    with filler.open("r+b") as file:
        file.truncate(filler.stat().st_size - room)
    refused = blank(cluster, "refused")
    with pytest.raises(subprocess.CalledProcessError):
        init(refused, "--token", token)
    assert not (refused.folder / "node.cert").exists()
    wait_until(
        "the status says so",
        lambda: "No space left" in issuer.problems().get("issuer_failing", ""),
    )

    issuer.kill()
    issuer.start()
    filler.unlink()
    node = blank(cluster, "node")
    init(node, "--token", token)
    converged([issuer, node.start()])
    with pytest.raises(subprocess.CalledProcessError):
        init(refused, "--token", token)
    wait_until("the problem clears", lambda: not issuer.problems())


def test_a_seed_can_be_an_srv_name_and_advertise_a_host_name(cluster: Cluster) -> None:
    seed = cluster.enrol("--listen=:7999", "--advertise=seed.test")
    node = cluster.enrol("--seed=_peerlot._udp.cluster.test")
    for each in seed, node:
        replace_file(each, "/etc/resolv.conf", "nameserver 127.0.0.1\n")
        replace_file(each, "/etc/hosts", f"{seed.host.address} seed.test\n")
    server = Path(__file__).with_name("name_server.py")
    node.host.spawn(sys.executable, server, "seed.test", "7999")

    converged([seed.start(), node.start()])
    assert node.members()[seed.name]["addresses"] == [f"{seed.host.address}:7999"]
