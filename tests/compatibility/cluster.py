"""Daemons of an old release and of the working tree, under one authority on loopback."""

import json
import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from enum import Enum
from pathlib import Path
from typing import Any

# Only a failing test waits this long, so it can suit a busy machine.
TIMEOUT = 90
# Below the range that the kernel hands out.
PORT = 17470

ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith("PEERLOT_") and name != "NOTIFY_SOCKET"
}

Argument = str | Path


class Release(Enum):
    OLD = "old"
    NEW = "new"

    @property
    def other(self) -> "Release":
        return Release.NEW if self is Release.OLD else Release.OLD

    def command(self, *arguments: Argument) -> list[Argument]:
        """A command line whose process ends with the tests, however they end."""
        binary = os.environ[f"COMPATIBILITY_{self.name}_BINARY"]
        return [binary, "tethered", str(os.getpid()), "--", *arguments]

    def attempt(self, *arguments: Argument) -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            self.command(*arguments),
            env=ENVIRONMENT,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=TIMEOUT,
            check=False,
        )

    def run(self, *arguments: Argument) -> str:
        """The output of a command that must succeed."""
        outcome = self.attempt(*arguments)
        words = " ".join(map(str, arguments))
        assert outcome.returncode == 0, (
            f"the {self.value} `peerlot {words}` failed: {outcome.stderr}"
        )
        return outcome.stdout


def wait_until(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + TIMEOUT
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.05)


def wait_for_each(
    nodes: Iterable["Node"], what: str, condition: Callable[["Node"], object]
) -> None:
    def wait_for(node: "Node") -> None:
        wait_until(f"{node.name} {what}", lambda: condition(node))

    for node in nodes:
        wait_for(node)


class Watch:
    """The events of a running `peerlot watch --json`, and the peers that they add up to."""

    def __init__(self, output: Path) -> None:
        self._output = output
        self._read = 0
        self._events: list[Any] = []
        self._served: dict[str, Any] = {}

    def events(self) -> list[Any]:
        with self._output.open("rb") as output:
            output.seek(self._read)
            lines = [line for line in output if line.endswith(b"\n")]
        for line in lines:
            self._read += len(line)
            self._apply(json.loads(line))
        return self._events

    def _apply(self, event: Any) -> None:
        self._events.append(event)
        if event["event"] == "snapshot":
            self._served = {peer["name"]: peer for peer in event["peers"]}
        elif event["served"]:
            self._served[event["peer"]["name"]] = event["peer"]
        else:
            self._served.pop(event["peer"]["name"], None)

    def served(self) -> dict[str, Any]:
        self.events()
        return self._served

    def names(self, *reasons: str) -> list[str]:
        """The peer of each change that had one of these reasons."""
        changes = (event for event in self.events() if event.get("reason") in reasons)
        return [change["peer"]["name"] for change in changes]


class Node:
    """One enrolled node. It is asked through the old release's command line unless told otherwise."""

    daemon: subprocess.Popen[bytes]
    watch: Watch

    def __init__(
        self, cluster: "Cluster", release: Release, name: str, address: str
    ) -> None:
        self.cluster = cluster
        self.release = release
        self.name = name
        self.address = address
        self.folder = cluster.folder / name
        self.config = self.folder / "peerlot.toml"

    def start(self) -> "Node":
        self.daemon = self._spawn(self.release, self.folder / "log", "run")

        def answers() -> bool:
            assert self.daemon.poll() is None, f"{self.name} exited: {self.log()}"
            status = self.release.attempt("status", "--config", self.config)
            return status.returncode == 0

        wait_until(f"{self.name} answers", answers)
        self.watch = self.start_watch(Release.OLD)
        return self

    def start_watch(self, cli: Release) -> Watch:
        output = self.folder / f"watch-{len(list(self.folder.glob('watch-*')))}"
        self._spawn(cli, output, "watch", "--json")
        watch = Watch(output)
        wait_until(f"the {cli.value} `watch` hears from {self.name}", watch.events)
        return watch

    def register(self, service: str, port: int) -> None:
        """Offers a service until the test ends."""
        self._spawn(Release.NEW, self.folder / "log", "register", service, str(port))

    def _spawn(
        self, release: Release, output: Path, *arguments: str
    ) -> subprocess.Popen[bytes]:
        with (
            output.open("ab") as stdout,
            (self.folder / "log").open("ab") as stderr,
        ):
            process = subprocess.Popen(
                release.command(*arguments, "--config", self.config),
                env=ENVIRONMENT | self.cluster.variables,
                stdout=stdout,
                stderr=stderr,
            )
        self.cluster.cleanup.callback(process.wait)
        self.cluster.cleanup.callback(process.kill)
        return process

    def stop(self, how: signal.Signals) -> None:
        self.daemon.send_signal(how)
        self.daemon.wait(TIMEOUT)

    def log(self) -> str:
        return (self.folder / "log").read_text()

    def run(self, *arguments: Argument, cli: Release = Release.OLD) -> str:
        return cli.run(*arguments, "--config", self.config)

    def json(self, *arguments: Argument, cli: Release = Release.OLD) -> Any:
        return json.loads(self.run(*arguments, "--json", cli=cli))

    def wait_rounds(self, count: int) -> None:
        def rounds() -> int:
            return int(self.json("status")["counters"]["rounds"])

        last = rounds() + count
        wait_until(f"{self.name} has run {count} rounds", lambda: rounds() >= last)


class Cluster:
    """An authority that the old release made, and a block of loopback addresses."""

    def __init__(self, cleanup: ExitStack, folder: Path) -> None:
        self.cleanup = cleanup
        self.folder = folder
        self.authority = folder / "ca"
        self.variables = {"PEERLOT_GOSSIP__INTERVAL": "100ms"}
        self.nodes: list[Node] = []
        self._block = self._claim_block()
        self._hosts = 1
        Release.OLD.run("ca", "init", "--dir", self.authority)

    def _claim_block(self) -> str:
        """Whoever binds a block's first address owns it, so that runs can overlap."""
        claim = self.cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        for number in range(256):
            try:
                claim.bind((f"127.75.{number}.1", PORT))
            except OSError:
                continue
            return f"127.75.{number}"
        raise RuntimeError("no block of loopback addresses is free")

    def address(self) -> str:
        self._hosts += 1
        return f"{self._block}.{self._hosts}:{PORT}"

    def enrol(self, release: Release, *flags: str) -> Node:
        """Has `release` make a node that is named after it, such as new-3."""
        name = f"{release.value}-{len(self.nodes) + 1}"
        node = Node(self, release, name, self.address())
        place: list[Argument] = ["--dir", node.folder, "--listen", node.address]
        release.run("init", "--ca", self.authority, "--name", name, *place, *flags)
        self.nodes.append(node)
        return node

    def start(self, release: Release, seed: Node | None = None) -> Node:
        flags = [f"--seed={seed.address}"] if seed else []
        return self.enrol(release, *flags).start()

    def revoke(self, node: Node, through: Node, cli: Release) -> None:
        through.run("ca", "revoke", node.name, "--dir", self.authority, cli=cli)


def wait_until_converged(nodes: Sequence[Node]) -> None:
    names = {node.name for node in nodes}
    wait_for_each(
        nodes,
        f"serves exactly the others of {sorted(names)}",
        lambda node: set(node.watch.served()) == names - {node.name},
    )
