"""Real daemons on loopback. TEST_BINARY names the program, by default the development build."""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TypeVar

import peerlot

ROOT = Path(__file__).resolve().parents[3]
BINARY = os.environ.get("TEST_BINARY") or ROOT / "target/debug/peerlot"
LIMIT = 60
"""Seconds that anything may take, on a starved machine."""

T = TypeVar("T")


def until(condition: Callable[[], T]) -> T:
    """Waits for a true value, through any error that may pass."""
    deadline = time.monotonic() + LIMIT
    while time.monotonic() < deadline:
        with suppress(peerlot.UnavailableError):
            if value := condition():
                return value
        time.sleep(0.02)
    value = condition()
    assert value, "waited in vain"
    return value


def names(peers: Iterable[peerlot.Peer]) -> list[str]:
    return [peer.name for peer in peers]


def cli(*arguments: str | Path) -> str:
    return subprocess.check_output([BINARY, *arguments], text=True, timeout=LIMIT)


class Node:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.socket = folder / "api.sock"
        self.client = peerlot.Client(self.socket, timeout=LIMIT)
        self.address = "127.0.0.1:0"

    def start(self) -> None:
        """Starts the daemon, on its earlier port if any, without using `client`."""
        settings = {"PEERLOT_LISTEN": self.address, "PEERLOT_GOSSIP__INTERVAL": "100ms"}
        self.process = subprocess.Popen(
            [BINARY, "run", "--config", self.folder / "peerlot.toml"], env=settings
        )
        with peerlot.Client(self.socket) as client:
            self.address = until(client.status).node.addresses[0]

    def stop(self, how: signal.Signals = signal.SIGKILL) -> None:
        self.process.send_signal(how)
        self.process.wait(LIMIT)

    def configure(self, line: str) -> None:
        with (self.folder / "peerlot.toml").open("a") as settings:
            print(line, file=settings)

    def cli(self, *arguments: str) -> str:
        return cli(*arguments, "--socket", self.socket)

    def endpoints(self, service: str) -> list[str]:
        return [peer.endpoint for peer in self.client.members(service=service)]


class Cluster(ExitStack):
    """Starts processes, and ends them all on exit."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder
        self.nodes: list[Node] = []
        cli("ca", "init", "--dir", folder / "ca")

    def add(self, name: str, *settings: str) -> Node:
        """Starts a node. Unless it has seeds of its own, waits for it to meet the others."""
        node = Node(self.folder / name)
        authority = ("--ca", self.folder / "ca")
        cli("init", "--dir", node.folder, "--name", name, "--listen", node.address, *authority)
        if not any(line.startswith("seeds") for line in settings):
            node.configure(f"seeds = {json.dumps([other.address for other in self.nodes])}")
            self.nodes.append(node)
        for line in settings:
            node.configure(line)
        self.callback(node.stop)
        self.enter_context(node.client)
        node.start()
        until(lambda: all(len(n.client.members()) == len(self.nodes) - 1 for n in self.nodes))
        return node

    def python(self, program: str, node: Node) -> subprocess.Popen[str]:
        """Runs an application beside `node`. Its stdin stays open until the test ends."""
        process = subprocess.Popen(
            [sys.executable, "-uc", f"import os, sys, peerlot\n{program}"],
            env={**os.environ, "PEERLOT_SOCKET": str(node.socket)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.enter_context(process)
        self.callback(process.kill)
        return process
