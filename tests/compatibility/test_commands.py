"""The old command line drives a new daemon, and scripts written for the old one still work."""

import http.client
import json
import re
import signal
from collections.abc import Iterator, Sequence
from typing import Any

from cluster import TIMEOUT, Cluster, Node, Release, wait_until, wait_until_converged

READING = [
    ["status"],
    ["members"],
    ["members", "--tag=zone=a"],
    ["peers", "-n", "2", "--tag=zone=a"],
    ["peers", "-n", "2", "--weight=capacity", "--cap=9", "--spread=zone"],
    ["peers", "-n", "2", "--method=multivotal", "--step=brewer", "-r", "2"],
    ["tags"],
    ["audit"],
]


def lost(old: Any, new: Any, path: str = "") -> Iterator[str]:
    """The fields of `old` that `new` lacks, or that have another type there."""
    if old is None or new is None:
        return
    if type(old) is not type(new):
        yield f"{path} was {type(old).__name__}, and is {type(new).__name__}"
    elif isinstance(old, dict):
        for key, value in old.items():
            if key in new:
                yield from lost(value, new[key], f"{path}.{key}")
            else:
                yield f"{path}.{key} is gone"
    elif isinstance(old, list) and old and new:
        yield from lost(old[0], new[0], f"{path}[]")


def assert_same_fields(what: str, old: Any, new: Any) -> None:
    assert old and new, f"{what} printed nothing"
    losses = list(lost(old, new))
    assert not losses, f"in the JSON of {what}: {'; '.join(losses)}"


def start_tagged(cluster: Cluster, release: Release) -> Node:
    return cluster.enrol(release, "--tag=zone=a", "--tag=capacity=2").start()


def test_the_commands_that_read_print_the_same_fields(cluster: Cluster) -> None:
    old, new = (start_tagged(cluster, release) for release in Release)
    # A lone node has a problem to show.
    lone = [node.json("status", cli=node.release)["problems"] for node in (old, new)]
    assert_same_fields("a lone node's problems", *lone)
    assert lone[0][0]["code"] in [problem["code"] for problem in lone[1]]

    third = start_tagged(cluster, Release.OLD)
    assert old.name in new.run("join", old.address)
    third.run("join", new.address)
    wait_until_converged([old, new, third])
    new.wait_rounds(20)

    for command in READING:
        released = old.json(*command)
        for cli, node in [(Release.OLD, new), (Release.NEW, new), (Release.NEW, old)]:
            what = f"the {cli.value} `{' '.join(command)}` on {node.name}"
            assert_same_fields(what, released, node.json(*command, cli=cli))
            assert node.run(*command, cli=cli).strip(), f"{what} printed no text"
    assert new.name in new.run("status", "--check")
    others = new.json("peers", "-n", "9", "--exclude", old.json("status")["id"])
    assert [peer["name"] for peer in others] == [third.name]

    plan = ["plan", "--nodes=1000", "--hostile=300", "--json"]
    plans = [json.loads(release.run(*plan)) for release in Release]
    assert_same_fields("`plan`", *plans)


def test_the_old_commands_change_a_new_daemon(cluster: Cluster) -> None:
    node = start_tagged(cluster, Release.NEW)
    assert node.json("tags", "set", "zone=b") == {"zone": "b", "capacity": "2"}
    assert node.json("tags", "remove", "capacity") == {"zone": "b"}
    refused = Release.OLD.attempt("join", "no address", "--config", node.config)
    assert refused.returncode == 1 and "no address" in refused.stderr

    cluster.revoke(cluster.enrol(Release.OLD), through=node, cli=Release.OLD)
    assert node.json("status")["revocations"] == 1
    node.run("leave")
    assert node.daemon.wait(TIMEOUT) == 0


def test_the_new_watch_prints_the_same_fields(cluster: Cluster) -> None:
    node = cluster.start(Release.NEW)
    peer = cluster.start(Release.OLD, node)
    wait_until_converged([node, peer])
    watches = [node.start_watch(release) for release in Release]
    peer.stop(signal.SIGTERM)
    wait_until(
        "both watches show the leave",
        lambda: all(watch.names("left") for watch in watches),
    )
    old, new = (watch.events() for watch in watches)
    assert_same_fields("a snapshot", old[0], new[0])
    assert_same_fields("a change", old[-1], new[-1])


def test_every_metric_is_still_there(cluster: Cluster) -> None:
    def series(release: Release) -> set[str]:
        address = cluster.address()
        cluster.variables["PEERLOT_METRICS__LISTEN"] = address
        cluster.start(release)
        connection = http.client.HTTPConnection(address, timeout=TIMEOUT)
        connection.request("GET", "/metrics")
        text = connection.getresponse().read().decode()
        types = re.findall(r"^# TYPE .*$", text, re.MULTILINE)
        names = re.findall(r"^(peerlot_.*) \S+$", text, re.MULTILINE)
        # The labels of an info metric describe the one node.
        return {*types, *(name for name in names if "_info{" not in name)}

    old, new = map(series, Release)
    assert old and not old - new, f"these metrics are gone: {sorted(old - new)}"


def released_flags(command: Sequence[str]) -> Iterator[list[str]]:
    """Each command and subcommand in the old help, alone and with each of its flags."""
    text = Release.OLD.run(*command, "--help")
    yield [*command]
    for flags in re.findall(r"^ {2,6}(?:(-\w), )?(--[\w-]+)", text, re.MULTILINE):
        yield from ([*command, flag] for flag in flags if flag)
    for listing in re.findall(r"^Commands:\n((?:  .*\n)+)", text, re.MULTILINE):
        for name in re.findall(r"^  (\S+)", listing, re.MULTILINE):
            if name != "help":
                yield from released_flags([*command, name])


def test_every_command_and_flag_is_still_known() -> None:
    lines = list(released_flags([]))
    assert ["ca", "issue", "--no-tags"] in lines, "the old help was misread"
    for line in lines:
        # With --help nothing runs, and a flag that wants a value only complains of that.
        complaint = Release.NEW.attempt(*line, "--help").stderr
        assert not re.search("unexpected argument|unrecognized", complaint), (
            f"`peerlot {' '.join(line)}` is no longer known: {complaint}"
        )
