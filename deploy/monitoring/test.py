#!/usr/bin/env python3
"""Has a real Prometheus scrape real daemons, and runs every query of the dashboard against it.

Usage: test.py DAEMON. Everything listens on loopback.
"""

import json
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.parse
import urllib.request
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
VARIABLES = {"$job": "peerlot", "$instance": ".*", "$__rate_interval": "1m"}
MEMBERS = 4
# Only a failing run waits this long.
PATIENCE_SECONDS = 90


def free_address(kind: socket.SocketKind = socket.SOCK_STREAM) -> str:
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def get(url: str) -> bytes:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(url, timeout=30) as response:
        return bytes(response.read())


def wait_until(what: str, condition: Callable[[], object]) -> None:
    deadline, last_error = time.monotonic() + PATIENCE_SECONDS, ""
    while time.monotonic() < deadline:
        try:
            if condition():
                return
        except (OSError, subprocess.CalledProcessError) as error:
            last_error = f" ({error})"
        time.sleep(0.5)
    sys.exit(f"gave up waiting until {what}{last_error}")


class Testnet:
    """A small cluster, a stranger that keeps calling it, and a Prometheus that scrapes them all."""

    def __init__(self, daemon: str, stack: ExitStack) -> None:
        self.daemon, self.stack = daemon, stack
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        seed = free_address(socket.SOCK_DGRAM)
        self.targets = [self.start_node("seed", "ours", seed, seed)]
        for number in range(1, MEMBERS):
            self.targets.append(self.start_node(f"node-{number}", "ours", seed))
        self.targets.append(self.start_node("stranger", "theirs", seed))
        self.prometheus = self.start_prometheus()

    def cli(self, *arguments: str) -> None:
        command = [self.daemon, *arguments]
        subprocess.run(command, cwd=self.folder, check=True, capture_output=True)

    def spawn(self, *command: str) -> None:
        process = subprocess.Popen(command, cwd=self.folder)
        self.stack.callback(process.wait)
        self.stack.callback(process.terminate)

    def start_node(
        self, name: str, authority: str, seed: str, listen: str = "127.0.0.1:0"
    ) -> str:
        self.cli("ca", "init", "--if-missing", f"--dir={authority}")
        flags = [f"--name={name}", f"--listen={listen}", f"--seed={seed}"]
        self.cli("init", f"--dir={name}", f"--ca={authority}", *flags)
        target = free_address()
        with (self.folder / name / "peerlot.toml").open("a") as settings:
            settings.write(f'metrics.listen = "{target}"\nlog.level = "off"\n')
        self.spawn(self.daemon, "run", f"--config={name}/peerlot.toml")
        return target

    def start_prometheus(self) -> str:
        example = (HERE / "prometheus.yml").read_text()
        (self.folder / "prometheus.yml").write_text(
            example.replace("15s", "1s")
            .replace("alerts.yml", str(HERE / "alerts.yml"))
            .replace('["127.0.0.1:7472"]', json.dumps(self.targets))
        )
        address = free_address()
        self.spawn(
            "prometheus",
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=data",
            f"--web.listen-address={address}",
            "--log.level=error",
        )
        return address

    def api(self, path: str, parameters: dict[str, str]) -> Any:
        for variable, value in VARIABLES.items():
            parameters = {k: v.replace(variable, value) for k, v in parameters.items()}
        query = urllib.parse.urlencode(parameters)
        return json.loads(get(f"http://{self.prometheus}/api/v1/{path}?{query}"))[
            "data"
        ]

    def numbers(self, query: str) -> list[float]:
        """Draws once, so that the API's rates have something to show, and runs a query."""
        self.cli("peers", "--socket=seed/api.sock")
        series = self.api("query", {"query": query})["result"]
        return [float(it["value"][1]) for it in series if it["value"][1] != "NaN"]

    def label_values(self, query: str) -> Any:
        selector, label = query.removeprefix("label_values(")[:-1].rsplit(", ", 1)
        return self.api(f"label/{label}/values", {"match[]": selector})

    def rules(self) -> Any:
        return self.api("rules", {})["groups"][0]["rules"]


def check_dashboard(net: Testnet) -> None:
    dashboard = json.loads((HERE / "dashboard.json").read_text())
    panels = {
        panel["title"]: [target["expr"] for target in panel["targets"]]
        for panel in dashboard["panels"]
    }
    queries = [query for panel in panels.values() for query in panel]
    for query in queries:
        wait_until(f"{query} has data", partial(net.numbers, query))
    for variable in dashboard["templating"]["list"]:
        if variable["type"] == "query":
            has_values = partial(net.label_values, variable["query"])
            wait_until(f"${variable['name']} has values", has_values)

    def shows(title: str, value: int) -> bool:
        return net.numbers(panels[title][0]) == [value]

    truth = {"Nodes up": MEMBERS + 1, "Down or failing": 1, "Population": MEMBERS}
    for title, value in truth.items():
        wait_until(f"'{title}' shows {value}", partial(shows, title, value))
    print(f"All {len(queries)} queries of the dashboard have data.")


def check_rules(net: Testnet) -> None:
    def only_the_stranger_is_failing() -> bool:
        failing = next(it for it in net.rules() if it["name"] == "PeerlotFailing")
        causes = {
            alert["labels"]["instance"]: alert["annotations"]["problems"]
            for alert in failing["alerts"]
        }
        return causes == {net.targets[-1]: "seeds_failing"}

    wait_until("the stranger raises PeerlotFailing", only_the_stranger_is_failing)
    # The rules' own tests make their series up, so a renamed one would go unnoticed there.
    for rule in net.rules():
        for series in re.findall(r"peerlot_\w+", rule["query"]):
            wait_until(f"{series} exists", partial(net.numbers, series))
    print(f"All {len(net.rules())} alert rules read series that exist.")


def main() -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    promtool = partial(subprocess.run, cwd=HERE, check=True)
    promtool(["promtool", "check", "config", "prometheus.yml"])
    promtool(["promtool", "test", "rules", "alerts.test.yml"])
    with ExitStack() as stack:
        net = Testnet(str(Path(sys.argv[1]).resolve()), stack)
        check_dashboard(net)
        check_rules(net)
        for target in net.targets:
            scrape = get(f"http://{target}/metrics")
            promtool(["promtool", "check", "metrics"], input=scrape)


if __name__ == "__main__":
    main()
