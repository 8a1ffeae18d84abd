"""Paths that lose, delay, block or cannot carry packets."""

import re
import signal
import time

import pytest
from cluster import (
    FULL,
    PORT,
    Cluster,
    converged,
    seconds_to_converge,
    seed_flag,
    wait_for_each,
    wait_until,
)

# Nearly the most that a node may declare, so that a few records fill several packets.
BULKY_TAGS = [f"--tag={key}={'x' * 250}" for key in "abcd"]


def test_ten_percent_loss_gets_no_live_node_failed(cluster: Cluster) -> None:
    count, seconds = (64, 600) if FULL else (16, 30)
    hosts = cluster.hosts(count)
    for host in hosts:
        host.filter(
            "input",
            f"udp dport {PORT} counter",
            f"udp dport {PORT} numgen random mod 10 == 0 counter drop",
        )
    nodes = cluster.start(hosts)
    time.sleep(seconds)

    arrived, dropped = map(sum, zip(*(host.packets() for host in hosts)))
    probes = sum(node.status()["counters"]["probes_answered"] for node in nodes)
    withheld = sum(len(node.withheld()) for node in nodes)
    failed = sum(len(node.failed()) for node in nodes)
    print(
        f"{count} nodes for {seconds} s: {dropped} of {arrived} packets dropped,"
        f" {probes} probes answered, {withheld} withheld, {failed} failed"
    )
    assert 0.07 < dropped / arrived < 0.13
    assert failed == 0
    converged(nodes)


@pytest.mark.parametrize("ipv6", [False, True])
def test_hosts_that_lose_power_get_no_live_peer_withheld(
    cluster: Cluster, ipv6: bool
) -> None:
    nodes = cluster.start(cluster.hosts(64, ipv6=ipv6))
    dead, live = nodes[:24], nodes[24:]
    [send_buffer] = re.findall(r"\btb(\d+)", live[0].host.run("ss", "-uam"))
    assert int(send_buffer) <= 208 * 1024, "a larger buffer hides the fault"
    earlier = [len(node.withheld()) for node in live]

    for node in dead:
        node.process.send_signal(signal.SIGSTOP)
    began = time.monotonic()
    for node in dead:
        node.power_off()
    for node in live:
        node.host.forget_neighbours()
    converged(live)
    took = time.monotonic() - began
    gone = {node.name for node in dead}
    wait_for_each(live, "gives them up", lambda node: gone <= set(node.failed()))

    counts = (node.host.run("nstat", "-asz", "Udp*SndbufErrors") for node in live)
    full = sum(map(int, re.findall(r"SndbufErrors +(\d+)", "".join(counts))))
    accused = [
        name for node, old in zip(live, earlier) for name in node.withheld()[old:]
    ]
    print(
        f"the dead were out of all draws after {took:.1f} s; {full} sends found a full buffer"
    )
    assert full > 0
    assert [name for name in accused if name not in gone] == []
    # What Serf takes.
    assert took < 16


def test_the_defaults_work_with_a_round_trip_of_200_ms(cluster: Cluster) -> None:
    hosts = cluster.hosts(6)
    for host in hosts:
        # A round trip crosses two links twice.
        cluster.network.delay(host, 50, jitter=20)
    nodes = cluster.start(hosts)
    pings = hosts[0].run("ping", "-q", "-c20", "-i0.25", hosts[1].address)
    least, mean, most = map(float, re.findall(r"= (.*?)/(.*?)/(.*?)/", pings)[0])
    print(f"round trips: {least:.0f} to {most:.0f} ms, mean {mean:.0f}")
    assert mean > 180

    time.sleep(300 if FULL else 15)
    nodes[0].cli("tags", "set", "far=away")
    wait_until("the tag arrives", lambda: nodes[5].members()["node-1"]["tags"])
    assert [name for node in nodes for name in node.withheld()] == []
    nodes.pop().power_off()
    converged(nodes)


@pytest.mark.parametrize("seed_lives", [True, False])
def test_a_partition_heals_within_thirty_seconds(
    cluster: Cluster, seed_lives: bool
) -> None:
    nodes = cluster.start(cluster.hosts(9))
    if not seed_lives:
        nodes.pop(0).power_off()
    sides = nodes[:4], nodes[4:]
    cluster.network.move((node.host for node in sides[1]), "island")
    for node in nodes:
        node.host.forget_neighbours()
    west, east = ({node.name for node in side} for side in sides)
    wait_for_each(sides[0], "gives up", lambda node: east <= set(node.failed()))
    wait_for_each(sides[1], "gives up", lambda node: west <= set(node.failed()))
    # Longer than a link may be idle, which is the longest timeout of all but a record's life.
    time.sleep(300 if FULL else 0)

    cluster.network.move((node.host for node in sides[1]), "lan")
    took = seconds_to_converge(nodes)
    print(f"all serve all again after {took:.1f} s")
    assert took < 30


@pytest.mark.parametrize("blocked", ["callers", "input", "output"])
def test_a_half_firewalled_node_gets_no_healthy_node_dropped(
    cluster: Cluster, blocked: str
) -> None:
    healthy = cluster.start(cluster.hosts(6))
    walled = cluster.enrol(seed_flag(healthy[0].host))
    half = ", ".join(node.host.address for node in healthy[3:])
    hook, match = {
        "callers": ("input", "ct state new"),
        "input": ("input", f"ip saddr {{ {half} }}"),
        "output": ("output", f"ip daddr {{ {half} }}"),
    }[blocked]
    walled.host.filter(hook, f"udp dport {PORT} {match} counter drop")
    walled.start()
    wait_until("the firewall has dropped something", lambda: walled.host.packets()[0])
    time.sleep(120 if FULL else 25)

    accused = {name for node in healthy for name in node.withheld()}
    assert accused <= {walled.name}
    walled.host.clear_filters()
    converged([*healthy, walled])


@pytest.mark.parametrize("ipv6", [False, True])
def test_an_mtu_of_1280_is_enough(cluster: Cluster, ipv6: bool) -> None:
    hosts = cluster.hosts(6, ipv6=ipv6, mtu=1280)
    cluster.start(hosts, *BULKY_TAGS)
    counts = hosts[0].run("nstat", "-asz", "IpFragCreates", "Ip6FragCreates")
    assert re.findall(r"FragCreates +(\d+)", counts) == ["0", "0"]


def test_switching_offload_off_gets_past_a_driver_that_loses_such_packets(
    cluster: Cluster,
) -> None:
    hosts = cluster.hosts(8)
    for host in hosts:
        # Packets that the driver is to split pass this hook whole.
        host.filter("output", "meta length > 1500 counter drop")
    nodes = cluster.start(hosts[:6], *BULKY_TAGS, PEERLOT_GOSSIP__OFFLOAD="false")
    assert [node.host.packets() for node in nodes] == [[0]] * 6

    # The fault is real: a node with offload runs into it when it answers a newcomer.
    offloading = cluster.enrol(seed_flag(hosts[0]), host=hosts[6]).start()
    converged([*nodes, offloading])
    cluster.enrol(seed_flag(hosts[6]), host=hosts[7]).start()
    wait_until("an offloaded packet is lost", lambda: hosts[6].packets()[0])
