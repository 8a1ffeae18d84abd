"""Real daemons and web services, each on a loopback address of its own."""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

BINARY = Path(os.environ["PROGRAMS_BINARY"]).resolve()
EXAMPLES = Path(__file__).parents[2] / "docs/examples"
WEB = Path(__file__).with_name("web.py")
# The first node's ports, as the examples have them.
API = "127.0.0.1:7471"
DNS_PORT = 7473
# Only a failing test waits this long, so it can suit a busy machine.
PATIENCE = 90

Process = subprocess.Popen[bytes]


def run(*command: str | Path) -> str:
    done = subprocess.run(command, text=True, capture_output=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def curl(*arguments: str | Path) -> tuple[int, str]:
    """The status, which is 0 if nothing answered, and the body."""
    options = ["--disable", "--silent", "--noproxy", "*", "--write-out", "%{http_code}"]
    done = subprocess.run(
        ["curl", *options, *arguments], text=True, capture_output=True, check=False
    )
    return int(done.stdout[-3:]), done.stdout[:-3]


def get_json(*arguments: str | Path) -> Any:
    status, body = curl(*arguments)
    assert status == 200, body
    return json.loads(body)


def wait_until(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.1)


def kill(process: Process) -> None:
    """Ends it and its children without warning."""
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@dataclass
class Node:
    name: str
    host: str
    web_port: int
    folder: Path
    daemon: Process

    @property
    def socket(self) -> Path:
        return self.folder / "api.sock"

    @property
    def endpoint(self) -> str:
        return f"{self.host}:{self.web_port}"


class Cluster:
    """Three nodes. The first, `a`, has the API's port and DNS."""

    def __init__(self, cleanup: ExitStack, folder: Path) -> None:
        self.cleanup = cleanup
        self.folder = folder
        run(BINARY, "ca", "init", "--dir", folder / "ca")
        ports = {"PEERLOT_API__LISTEN": API, "PEERLOT_DNS__LISTEN": str(DNS_PORT)}
        self.a = self.start("a", 1, ports)
        self.b = self.start("b", 2, {})
        self.c = self.start("c", 3, {})

    def spawn(self, name: str, *command: str | Path, **variables: str) -> Process:
        """Runs a program until the test ends. If that fails, pytest shows the log."""
        log = self.folder / f"{name}.log"
        with log.open("ab") as output:
            process = subprocess.Popen(
                command,
                env=os.environ | variables,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        self.cleanup.callback(lambda: print(f"--- {name}\n{log.read_text()[-3000:]}"))
        self.cleanup.callback(kill, process)
        return process

    def start(self, name: str, number: int, variables: dict[str, str]) -> Node:
        host, folder = f"127.0.0.{number}", self.folder / name
        init = ["init", f"--name={name}", f"--listen={host}:7470"]
        init += [f"--tag=zone=zone-{name}", f"--ca={self.folder / 'ca'}"]
        if number > 1:
            init.append("--seed=127.0.0.1:7470")
        run(BINARY, *init, "--dir", folder)
        variables = variables | {"PEERLOT_GOSSIP__INTERVAL": "200ms"}
        config = folder / "peerlot.toml"
        daemon = self.spawn(name, BINARY, "run", "--config", config, **variables)
        node = Node(name, host, 8080 + number, folder, daemon)
        health: list[str | Path] = ["--unix-socket", node.socket, "localhost/healthz"]
        wait_until(f"{name} answers", lambda: curl(*health)[0] == 200)
        return node

    def offer_web(self, node: Node) -> Process:
        """Runs a web service under `peerlot register`, until `a` knows of it."""
        port = str(node.web_port)
        register: list[str | Path] = [BINARY, "register", "web", port]
        register += ["--socket", node.socket, "--"]
        web: list[str | Path] = [sys.executable, WEB, node.name, node.host, port]
        process = self.spawn(f"web-{node.name}", *register, *web)
        wait_until("the service answers", lambda: curl(node.endpoint)[0] == 200)
        listing = f"{API}/v1/members?service=web&all"
        wait_until("it is known", lambda: node.endpoint in curl(listing)[1])
        return process
