"""Real daemons with the shipped defaults, on the hosts of a `Network`."""

import json
import os
import subprocess
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from network import Host, Network, end

BINARY = Path(os.environ["FAULTS_BINARY"]).resolve()
FULL = os.environ.get("FAULTS_FULL") == "1"
PORT = 7470
# Only a failing test waits this long, so it can suit a busy machine.
PATIENCE = 90
FAKETIME = "/usr/$LIB/faketime/libfaketimeMT.so.1"


def peerlot(*arguments: str | Path, **variables: str) -> str:
    """Runs a command that sends nothing over the network."""
    done = subprocess.run(
        [BINARY, *arguments],
        env=os.environ | variables,
        text=True,
        capture_output=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def wait_until(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.2)


class Node:
    def __init__(self, host: Host, folder: Path) -> None:
        self.host = host
        self.folder = folder
        self.name = folder.name
        self.config = folder / "peerlot.toml"
        self.log_file = folder / "log"
        self.process: subprocess.Popen[bytes]

    def spawn(self, **variables: str) -> None:
        settings = (f"{name}={value}" for name, value in variables.items())
        with self.log_file.open("ab") as log:
            self.process = self.host.spawn(
                "env", *settings, BINARY, "run", "--config", self.config, log=log
            )

    def start(self, **variables: str) -> "Node":
        """Starts the daemon with these variables, and waits until it answers."""
        self.spawn(**variables)

        def answers() -> bool:
            assert self.process.poll() is None, self.log()
            status: list[str | Path] = [BINARY, "status", "--config", self.config]
            return (
                subprocess.run(status, capture_output=True, check=False).returncode == 0
            )

        wait_until(f"{self.name} answers", answers)
        return self

    def kill(self) -> None:
        end(self.process)

    def power_off(self) -> None:
        """Unlike a kill, this leaves no kernel to answer for the host."""
        self.host.unplug()
        self.kill()

    def set_clock(self, offset: str) -> None:
        (self.folder / "clock.new").write_text(offset + "\n")
        (self.folder / "clock.new").replace(self.folder / "clock")

    def start_with_clock(self, offset: str) -> "Node":
        self.set_clock(offset)
        return self.start(
            LD_PRELOAD=FAKETIME,
            FAKETIME_TIMESTAMP_FILE=str(self.folder / "clock"),
            FAKETIME_NO_CACHE="1",
            FAKETIME_DONT_FAKE_MONOTONIC="1",
        )

    def passes_check(self) -> bool:
        check: list[str | Path] = [BINARY, "status", "--check", "--config", self.config]
        return subprocess.run(check, capture_output=True, check=False).returncode == 0

    def cli(self, *arguments: str) -> str:
        return peerlot(*arguments, "--config", self.config)

    def status(self) -> Any:
        return json.loads(self.cli("status", "--json"))

    def problems(self) -> dict[str, str]:
        return {it["code"]: it["message"] for it in self.status()["problems"]}

    def members(self) -> dict[str, Any]:
        return {it["name"]: it for it in json.loads(self.cli("members", "--json"))}

    def log(self) -> str:
        return self.log_file.read_text() if self.log_file.is_file() else ""

    def _named_in(self, event: str) -> list[str]:
        lines = (line for line in self.log().splitlines() if event in line)
        return [line.split('name="')[1].split('"')[0] for line in lines]

    def withheld(self) -> list[str]:
        """A peer's name for each time that this node has kept it out of draws."""
        return self._named_in("peer is unresponsive")

    def failed(self) -> list[str]:
        """A peer's name for each time that this node has given it up."""
        return self._named_in("peer failed")


class Cluster:
    def __init__(self, network: Network, folder: Path) -> None:
        self.network = network
        self.folder = folder
        self._nodes = 0
        peerlot("ca", "init", "--dir", folder / "ca")

    def enrol(self, *flags: str, host: Host | None = None, days_ago: int = 0) -> Node:
        """Runs `peerlot init` with these flags, for a new host unless one is given."""
        self._nodes += 1
        name = f"node-{self._nodes}"
        folder = self.folder / name
        authority = self.folder / "ca"
        clock = (
            {"LD_PRELOAD": FAKETIME, "FAKETIME": f"-{days_ago}d"} if days_ago else {}
        )
        peerlot(
            "init", "--dir", folder, "--ca", authority, "--name", name, *flags, **clock
        )
        return Node(host or self.network.host(), folder)

    def hosts(self, count: int, *, ipv6: bool = False, mtu: int = 1500) -> list[Host]:
        return [self.network.host(ipv6=ipv6, mtu=mtu) for _ in range(count)]

    def start(self, hosts: Sequence[Host], *flags: str, **variables: str) -> list[Node]:
        """Starts a node on each host, seeded by the first, and waits until all know all."""
        seed = seed_flag(hosts[0])
        nodes = [self.enrol(seed, *flags, host=it).start(**variables) for it in hosts]
        converged(nodes)
        return nodes


def endpoint(address: str) -> str:
    return f"[{address}]:{PORT}" if ":" in address else f"{address}:{PORT}"


def seed_flag(host: Host) -> str:
    return f"--seed={endpoint(host.address)}"


def wait_for_each(
    nodes: Sequence[Node], what: str, condition: Callable[[Node], object]
) -> None:
    for node in nodes:
        wait_until(f"{node.name} {what}", partial(condition, node))


def converged(nodes: Sequence[Node]) -> None:
    """Waits until each node lists exactly the others."""
    names = {node.name for node in nodes}
    wait_for_each(
        nodes,
        f"lists exactly the others of {sorted(names)}",
        lambda node: node.members().keys() == names - {node.name},
    )


def seconds_to_converge(nodes: Sequence[Node]) -> float:
    began = time.monotonic()
    converged(nodes)
    return time.monotonic() - began
