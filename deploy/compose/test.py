#!/usr/bin/env python3
"""Brings the compose testnet up, mistreats it, checks every node's answers, and cleans up.

It needs root, nsenter and nft, to cut the network inside the containers' own namespaces.
COMPOSE and PROFILE mean what they do to `up`.
"""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
PROJECT = f"peerlot-test-{os.getpid()}"
OURS = f"--filter=label=com.docker.compose.project={PROJECT}"
IMAGES = ["peerlot", "peerlot-sidecar", "peerlot-lab"]
# Only a failing run waits this long, so it can suit a busy machine.
PATIENCE_SECONDS = 120
STARTED = time.monotonic()


class Failure(Exception):
    """A check that did not hold, or a command that failed."""


def check(condition: bool, complaint: str) -> None:
    if not condition:
        raise Failure(complaint)


def eventually(attempt: Callable[..., object], *arguments: object) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        try:
            attempt(*arguments)
            return
        except Failure:
            if time.monotonic() > deadline:
                raise
            time.sleep(1)


def run(*command: str) -> str:
    done = subprocess.run(
        command, cwd=HERE, capture_output=True, text=True, check=False
    )
    check(done.returncode == 0, f"{shlex.join(command)}:\n{done.stdout}{done.stderr}")
    return done.stdout


def compose(*arguments: str) -> str:
    return run(*os.environ["COMPOSE"].split(), *arguments)


def up(*arguments: str) -> None:
    run(str(HERE / "up"), *arguments)


def down() -> None:
    # Compose leaves behind the unnamed volumes that a recreated container has inherited.
    found = run("docker", "ps", "--all", "--quiet", OURS).split()
    details = json.loads(run("docker", "inspect", *found)) if found else []
    volumes = {mount["Name"] for it in details for mount in it["Mounts"]}
    compose("--profile", "liars", "down", "--volumes")
    if volumes:
        run("docker", "volume", "rm", "--force", *volumes)


def inspect(name: str) -> Any:
    return json.loads(run("docker", "inspect", name))[0]


def containers(service: str) -> list[str]:
    of_service = f"--filter=label=com.docker.compose.service={service}"
    return run("docker", "ps", "--quiet", OURS, of_service).split()


def ask(container: str, *command: str) -> Any:
    return json.loads(run("docker", "exec", container, "peerlot", *command, "--json"))


@dataclass(frozen=True)
class Node:
    container: str
    id: str
    name: str
    address: str

    @staticmethod
    def inside(container: str) -> "Node":
        eventually(ask, container, "status")
        status = ask(container, "status")
        return Node(container, status["id"], status["name"], status["addresses"][0])

    def nft(self, rules: str) -> None:
        pid = inspect(self.container)["State"]["Pid"]
        run("nsenter", "--net", f"--target={pid}", "nft", rules)


def running(known: Iterable[Node] = ()) -> list[Node]:
    """The seed, then the other nodes."""
    cache = {node.container: node for node in known}
    found = containers("seed") + containers("node")
    return [cache.get(container) or Node.inside(container) for container in found]


def draws_exactly(node: Node, others: set[Node]) -> None:
    peers = ask(node.container, "peers", "-n", "100")
    drawn = sorted((peer["id"], peer["addresses"][0]) for peer in peers)
    expected = sorted((other.id, other.address) for other in others)
    check(drawn == expected, f"{node.name} drew {drawn}, and not {expected}")


def converge(nodes: list[Node], count: int) -> None:
    """Waits until each of `count` nodes draws all the others, and nobody else."""
    keys = {node.id for node in nodes}
    check(len(keys) == len(nodes) == count, f"expected {count} keys, got {nodes}")
    for node in nodes:
        eventually(draws_exactly, node, set(nodes) - {node})


def app_draws_from(nodes: list[Node], since: float) -> None:
    log = run("docker", "logs", f"--since={since}", *containers("app")).splitlines()
    check(bool(log), "the application has drawn nothing")
    drawn = set(json.loads(log[-1].removeprefix("drew ")))
    peers = {node.name for node in nodes} - {nodes[0].name}
    check(len(drawn) == 3 and drawn <= peers, f"the application {log[-1]}")


def is_healthy(node: Node) -> None:
    health = inspect(node.container)["State"]["Health"]
    check(health["Status"] == "healthy", f"{node.name}: {health}")


def one_command_starts_eight_confined_nodes() -> None:
    up()
    nodes = running()
    converge(nodes, 8)
    eventually(app_draws_from, nodes, time.time())
    for node in nodes:
        eventually(is_healthy, node)
        details = inspect(node.container)
        check(details["Name"] == f"/{node.name}", f"{node.name} is {details['Name']}")
        folders = [Path(mount["Source"]) for mount in details["Mounts"]]
        keys = [key for folder in folders for key in folder.rglob("authority.key")]
        check(bool(keys) == (node == nodes[0]), f"{node.name} has the keys {keys}")
    seed = inspect(nodes[0].container)
    owner = Path(f"/proc/{seed['State']['Pid']}").stat().st_uid
    check(owner != 0, "the daemon runs as root")
    for network in seed["NetworkSettings"]["Networks"]:
        check(inspect(network)["Internal"], f"{network} is not internal")


def a_killed_node_is_dropped_and_returns_with_its_key() -> None:
    *others, victim = running()
    run("docker", "kill", victim.container)
    converge(others, 7)
    run("docker", "start", victim.container)
    returned = Node.inside(victim.container)
    check(returned.id == victim.id, "a restart changed the key")
    converge([*others, returned], 8)


def each_half_serves_only_itself_until_the_network_heals() -> None:
    nodes = running()
    near, far = nodes[:4], nodes[4:]
    hosts = ", ".join(node.address.split(":")[0] for node in far)
    for node in near:
        node.nft(f"""table ip cut {{
            chain in {{ type filter hook prerouting priority 0; ip saddr {{ {hosts} }} drop; }}
            chain out {{ type filter hook postrouting priority 0; ip daddr {{ {hosts} }} drop; }}
        }}""")
    converge(near, 4)
    converge(far, 4)
    eventually(app_draws_from, near, time.time())
    for node in nodes:
        eventually(has_given_up, node)
    for node in near:
        node.nft("delete table ip cut")
    converge(nodes, 8)


def has_given_up(node: Node) -> None:
    """Withheld peers are still probed, which would make healing too easy."""
    withheld = ask(node.container, "status")["withheld"]
    check(withheld == 0, f"{node.name} still waits for {withheld} peers")


def containers_are_replaced_one_by_one() -> None:
    nodes = first = running()
    for old in first[1:]:
        run("docker", "stop", old.container)
        check(inspect(old.container)["State"]["ExitCode"] == 0, "an unclean stop")
        run("docker", "rm", "--volumes", old.container)
        compose("up", "--detach", "--no-deps", "--no-recreate", "node")
        nodes = running(nodes)
        converge(nodes, 8)

    # Compose hands a recreated container the old one's volume, and so its key.
    compose("up", "--detach", "--no-deps", "--force-recreate", "seed")
    nodes = running(nodes)
    converge(nodes, 8)
    check(not set(nodes) & set(first), "a container was not replaced")
    kept = {node.id for node in nodes} & {node.id for node in first}
    check(kept == {first[0].id}, f"only the seed should keep its key, not {kept}")
    eventually(app_draws_from, nodes, time.time())


def it_scales_to_thirty_nodes() -> None:
    up("--scale", "node=29")
    converge(running(), 30)


def liars_join_and_get_less_than_twice_their_share() -> None:
    down()
    up("--profile", "liars")
    nodes = running()
    check(len(nodes) == 24, f"expected 24 honest nodes, got {len(nodes)}")
    eventually(has_run_for, nodes[0], 30)
    held = [ask(node.container, "members") for node in nodes]
    check(all(0 < len(peers) <= 8 for peers in held), "a memory is empty or too full")
    names = [peer["name"] for peers in held for peer in peers]
    share = sum(name.startswith("liar-") for name in names) / len(names)
    print(f"        liars are 20% of the members, and {share:.0%} of the answers")
    check(0 < share < 0.4, f"liars hold {share:.0%} of the answers")


def has_run_for(node: Node, rounds: int) -> None:
    done = ask(node.container, "status")["counters"]["rounds"]
    check(done >= rounds, f"{node.name} has run only {done} rounds")


STEPS = [
    one_command_starts_eight_confined_nodes,
    a_killed_node_is_dropped_and_returns_with_its_key,
    each_half_serves_only_itself_until_the_network_heals,
    containers_are_replaced_one_by_one,
    it_scales_to_thirty_nodes,
    liars_join_and_get_less_than_twice_their_share,
]


def clean_up() -> None:
    down()
    for listing in (["ps", "--all"], ["network", "ls"], ["volume", "ls"]):
        left = run("docker", *listing, "--quiet", OURS)
        check(not left, f"docker {listing[0]} still lists {left}")
    run("docker", "rmi", "--force", *(f"localhost/{name}:{PROJECT}" for name in IMAGES))


def main() -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    # The steps expect the compose file's defaults.
    settings = re.findall(r"\$\{(\w+)", (HERE / "docker-compose.yml").read_text())
    for setting in {*settings, "COMPOSE_PROFILES"} - {"BUILDER", "PROFILE"}:
        os.environ.pop(setting, None)
    os.environ.update(COMPOSE_PROJECT_NAME=PROJECT, TAG=PROJECT)
    if "COMPOSE" not in os.environ:
        try:
            run("docker", "compose", "version")
            os.environ["COMPOSE"] = "docker compose"
        except Failure:
            os.environ["COMPOSE"] = "docker-compose"
    print(compose("version").splitlines()[0], flush=True)
    try:
        for step in STEPS:
            step()
            claim = step.__name__.replace("_", " ")
            print(f"{time.monotonic() - STARTED:4.0f} s  ok: {claim}", flush=True)
    except Failure:
        print(compose("logs", "--no-color", "--tail=10"), file=sys.stderr)
        raise
    finally:
        clean_up()


if __name__ == "__main__":
    main()
