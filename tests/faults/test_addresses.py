"""Which addresses a node gives out, looks up and dials."""

import os
import signal
import sys
import time
from pathlib import Path

import pytest
from cluster import (
    PORT,
    Cluster,
    Node,
    converged,
    endpoint,
    seconds_to_converge,
    seed_flag,
    wait_for_each,
    wait_until,
)
from network import Host

SEED_NAME = "seed.peerlot.test"


def test_a_cluster_forms_where_there_is_only_ipv6(cluster: Cluster) -> None:
    hosts = cluster.hosts(3, ipv6=True)
    for host in hosts:
        host.ip("address del 127.0.0.1/8 dev lo")
    nodes = cluster.start(hosts)
    assert nodes[0].members()["node-2"]["addresses"] == [endpoint(hosts[1].address)]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ([], ["192.0.2.1", "198.51.100.7"]),
        (["--listen=0.0.0.0:7470"], ["192.0.2.1", "198.51.100.7"]),
        (["--advertise=vpn0"], ["198.51.100.7"]),
        (["--advertise=198.51.100.0/24"], ["198.51.100.7"]),
        (["--advertise=203.0.113.1"], ["203.0.113.1"]),
    ],
)
def test_the_advertised_address_is_sound_logged_and_chosen_in_silence(
    cluster: Cluster, flags: list[str], expected: list[str]
) -> None:
    host = cluster.network.host()
    host.add_interface("docker0", "203.0.113.1/24")
    host.add_interface("vpn0", "198.51.100.7/24")
    host.add_interface("zeroconf0", "169.254.7.7/24")
    host.filter("output", "meta l4proto { tcp, udp } counter")
    node = cluster.enrol(*flags, host=host).start()

    addresses = [endpoint(address) for address in expected]
    assert node.status()["addresses"] == addresses
    line = f"advertise=[{', '.join(addresses)}]"
    wait_until("the log names them", lambda: line in node.log())
    assert host.packets() == [0]


def test_a_node_follows_its_host_to_a_new_address(cluster: Cluster) -> None:
    nodes = cluster.start(cluster.hosts(3))
    moved = nodes[2]
    moved.host.ip(f"address del {moved.host.address}/24 dev eth0")
    moved.host.add_address("eth0", "192.0.2.99/24")
    new = [endpoint("192.0.2.99")]
    wait_for_each(
        nodes[:2],
        "serves the new address",
        lambda node: node.members().get(moved.name, {}).get("addresses") == new,
    )
    converged(nodes)


@pytest.mark.parametrize("ipv6", [False, True])
def test_a_node_that_starts_before_its_host_has_an_address_joins_soon_after(
    cluster: Cluster, ipv6: bool
) -> None:
    nodes = cluster.start(cluster.hosts(2, ipv6=ipv6))
    host = cluster.network.host(ipv6=ipv6)
    host.ip("address flush dev eth0 scope global")
    late = cluster.enrol(seed_flag(nodes[0].host), host=host).start()
    wait_until("the seed fails", lambda: "seeds_failing" in late.problems())

    host.add_address("eth0", f"{host.address}/{64 if ipv6 else 24}")
    took = seconds_to_converge([*nodes, late])
    print(f"it joined {took:.1f} s after it got an address")
    assert took < 10
    assert late.passes_check()


def reset_token(asker: Host, node: Node) -> str:
    """The end of the node's answer to a packet of a connection that it does not know."""
    script = f"""
import socket
udp = socket.socket(type=socket.SOCK_DGRAM)
udp.settimeout(30)
udp.sendto(b"@" * 100, ("{node.host.address}", {PORT}))
print(udp.recv(100)[-16:].hex())
"""
    return asker.run(sys.executable, "-c", script)


@pytest.mark.parametrize("flags", [[], ["--advertise=192.0.2.1"]])
def test_a_restart_keeps_its_reset_tokens_and_a_clone_does_not_share_them(
    cluster: Cluster, flags: list[str]
) -> None:
    node, clone = cluster.enrol(*flags), cluster.enrol(*flags)
    for name in ("node.key", "node.cert"):
        (clone.folder / name).write_bytes((node.folder / name).read_bytes())
    asker = cluster.network.host()
    token = reset_token(asker, node.start())
    assert reset_token(asker, clone.start()) != token
    node.kill()
    assert reset_token(asker, node.start()) == token


def private_names(host: Host, folder: Path) -> Path:
    """Makes a file the host's only source of names, and returns it."""
    for name, text in (("hosts", ""), ("nsswitch.conf", "hosts: files\n")):
        (folder / name).write_text(text)
        host.run("mount", "--bind", folder / name, f"/etc/{name}")
    return folder / "hosts"


def point_at(names: Path, *addresses: str) -> None:
    names.write_text("".join(f"{address} {SEED_NAME}\n" for address in addresses))


def test_a_seed_name_is_followed_when_it_appears_and_when_it_moves(
    cluster: Cluster,
) -> None:
    node = cluster.enrol(f"--seed={SEED_NAME}")
    names = private_names(node.host, cluster.folder)
    node.start()
    wait_until(
        "the status names the seed",
        lambda: SEED_NAME in node.problems().get("seeds_failing", ""),
    )

    first, second = cluster.enrol().start(), cluster.enrol().start()
    point_at(names, first.host.address)
    converged([node, first])
    # The node has a peer now, and must still notice.
    point_at(names, second.host.address)
    converged([node, first, second])


def test_a_look_up_that_hangs_is_reported_and_made_again(cluster: Cluster) -> None:
    seed, node = cluster.enrol().start(), cluster.enrol(f"--seed={SEED_NAME}")
    point_at(private_names(node.host, cluster.folder), seed.host.address)
    os.mkfifo(cluster.folder / "silent")
    node.host.run("mount", "--bind", cluster.folder / "silent", "/etc/hosts")
    node.start()
    wait_until(
        "the status says so",
        lambda: "resolver does not answer" in node.problems().get("seeds_failing", ""),
    )
    node.host.run("umount", "--lazy", "/etc/hosts")
    converged([seed, node])


def test_every_address_of_a_seed_name_is_tried(cluster: Cluster) -> None:
    node = cluster.enrol(f"--seed={SEED_NAME}")
    vacant = [f"192.0.2.{last}" for last in range(100, 120)]
    seeds = [cluster.enrol().start() for _ in range(2)]
    live = [seed.host.address for seed in seeds]
    point_at(private_names(node.host, cluster.folder), *vacant, *live)
    # The two seeds know nothing of each other, so each must have been dialled.
    converged([node.start(), *seeds])


@pytest.mark.parametrize("local", ["127.0.0.1", "169.254.7.7"])
def test_an_address_of_another_scope_is_never_dialled(
    cluster: Cluster, local: str
) -> None:
    hosts = cluster.hosts(3)
    for host in hosts:
        # A dial would have somewhere to go.
        host.add_interface("zeroconf0", "169.254.7.7/24")
        host.filter("output", f"ip daddr {local} udp dport {PORT} counter")
    nodes = cluster.start(hosts)
    seed = seed_flag(hosts[0])
    only_local = cluster.enrol(seed, f"--advertise={local}").start()
    also_local = cluster.enrol(seed, f"--advertise={local},eth0").start()
    wait_until(
        "the record is refused", lambda: nodes[0].status()["refusals"]["out_of_scope"]
    )
    wait_for_each(
        nodes, "serves the other", lambda node: also_local.name in node.members()
    )
    assert all(only_local.name not in node.members() for node in nodes)

    # Its death has everyone try every address that they may.
    also_local.power_off()
    converged(nodes)
    assert [host.packets() for host in hosts] == [[0]] * 3


def test_a_member_cannot_keep_a_bystander_served_or_have_it_flooded(
    cluster: Cluster,
) -> None:
    nodes = cluster.start(cluster.hosts(4))
    bystander = cluster.network.host()
    bystander.filter("input", "meta l4proto udp counter drop")
    liar = cluster.enrol(seed_flag(nodes[0].host)).start()
    converged([*nodes, liar])

    settings = liar.config.read_text()
    began, records = time.monotonic(), 0
    while (seconds := time.monotonic() - began) < 15:
        records += 1
        claim = f'advertise = "{bystander.address}:{PORT + records}"\n'
        liar.config.with_suffix(".new").write_text(claim + settings)
        liar.config.with_suffix(".new").replace(liar.config)
        liar.process.send_signal(signal.SIGHUP)
        time.sleep(0.02)
    assert all(liar.name not in node.members() for node in nodes)

    [packets] = bystander.packets()
    print(f"{records} records drew {packets} packets from {len(nodes)} nodes")
    assert 0 < packets < 5 * len(nodes) * seconds


def test_only_addresses_that_answer_stay_served(cluster: Cluster) -> None:
    nodes = cluster.start(cluster.hosts(3))
    bystander, host = cluster.network.host(), cluster.network.host()
    host.add_address("eth0", "192.0.2.77/24")
    own = [host.address, "192.0.2.77"]
    claims = ",".join([bystander.address, "127.0.0.1", *own])
    liar = cluster.enrol(
        seed_flag(nodes[0].host), f"--advertise={claims}", host=host
    ).start()
    wait_for_each(
        nodes,
        "serves just the addresses that answer",
        lambda node: (
            node.members().get(liar.name, {}).get("addresses")
            == [endpoint(address) for address in own]
        ),
    )
