"""Hosts made of network and mount namespaces, joined by a bridge that leads nowhere else.

A namespace lasts as long as its processes, so ending those removes every trace.
"""

import json
import subprocess
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Literal


class Host:
    """A machine with its own interfaces, firewall and mounts."""

    def __init__(self, cleanup: ExitStack) -> None:
        self._cleanup = cleanup
        holder = subprocess.Popen(
            ["unshare", "--net", "--mount", "sh", "-c", "echo ready; exec cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        cleanup.enter_context(holder)
        assert holder.stdout and holder.stdout.readline(), "namespaces need root"
        self.pid = holder.pid
        self.address = ""
        self.port = ""
        self.ip("link set lo up")

    def _enter(self, *command: str | Path) -> list[str | Path]:
        return ["nsenter", f"--target={self.pid}", "--net", "--mount", *command]

    def run(self, *command: str | Path, stdin: str = "") -> str:
        return subprocess.check_output(self._enter(*command), input=stdin, text=True)

    def spawn(
        self,
        *command: str | Path,
        log: IO[bytes] | None = None,
    ) -> subprocess.Popen[bytes]:
        """Starts a process that ends with the test. Its input stays open and silent."""
        process = subprocess.Popen(
            self._enter(*command), stdin=subprocess.PIPE, stdout=log, stderr=log
        )
        self._cleanup.callback(end, process)
        return process

    def ip(self, *commands: str) -> None:
        self.run("ip", "-batch", "-", stdin="\n".join(commands))

    def add_address(self, interface: str, cidr: str) -> None:
        at_once = " nodad" if ":" in cidr else ""
        self.ip(f"address add {cidr} dev {interface}{at_once}")

    def add_interface(self, name: str, cidr: str) -> None:
        """Adds an interface that has a carrier, and nobody at its other end."""
        self.ip(
            f"link add {name} up type veth peer name {name}-end",
            f"link set {name}-end up",
        )
        self.add_address(name, cidr)

    def filter(self, hook: str, *rules: str) -> None:
        """Adds nftables rules to a hook such as `input`, `output` or `forward`."""
        chain = f"type filter hook {hook} priority 0; {'; '.join(rules)};"
        table = f"table inet faults {{ chain {hook} {{ {chain} }}; }}"
        self.run("nft", "-f", "-", stdin=table)

    def clear_filters(self) -> None:
        self.run("nft", "delete", "table", "inet", "faults")

    def unplug(self) -> None:
        """From now on nothing answers for this host, not even ARP or neighbour discovery."""
        self.ip("link set eth0 down")

    def forget_neighbours(self) -> None:
        """Empties the ARP and neighbour caches, as a minute of silence would."""
        self.ip("neighbour flush all")

    def packets(self) -> list[int]:
        """What each rule with a `counter` has matched, in the order of the rules."""
        listing = json.loads(self.run("nft", "--json", "list", "ruleset"))["nftables"]
        steps = (
            step for item in listing if "rule" in item for step in item["rule"]["expr"]
        )
        return [step["counter"]["packets"] for step in steps if "counter" in step]

    def path(self, path: Path) -> Path:
        """The way from outside to a file under one of this host's mounts."""
        return Path(f"/proc/{self.pid}/root{path}")


def end(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    process.wait()
    if process.stdin:
        process.stdin.close()


class Network:
    """A bridge, on which hosts take addresses from the ranges kept for documentation."""

    def __init__(self, cleanup: ExitStack, folder: Path) -> None:
        self._cleanup = cleanup
        self._folder = folder
        self._hosts = 0
        self._switch = Host(cleanup)
        self._switch.ip("link add lan up type bridge", "link add island up type bridge")

    def host(self, *, ipv6: bool = False, mtu: int = 1500) -> Host:
        """A new host, whose `eth0` has an address of one family only."""
        self._hosts += 1
        host = Host(self._cleanup)
        host.port = f"port{self._hosts}"
        host.address = f"2001:db8::{self._hosts}" if ipv6 else f"192.0.2.{self._hosts}"
        self._switch.ip(
            f"link add {host.port} up mtu {mtu} master lan type veth"
            f" peer name eth0 netns {host.pid}"
        )
        host.ip(f"link set eth0 up mtu {mtu}")
        host.add_address("eth0", f"{host.address}/{64 if ipv6 else 24}")
        return host

    def move(self, hosts: Iterable[Host], bridge: Literal["lan", "island"]) -> None:
        """No frame passes between the two bridges, so this makes or heals a partition."""
        self._switch.ip(*(f"link set {host.port} master {bridge}" for host in hosts))

    def behind_nat(self, public_port: int, port: int) -> tuple[Host, Host]:
        """A gateway, and a host behind it whose UDP port it publishes, as for a container."""
        gateway, inner = self.host(), Host(self._cleanup)
        inner.address = "198.51.100.2"
        gateway.ip(f"link add inner up type veth peer name eth0 netns {inner.pid}")
        gateway.add_address("inner", "198.51.100.1/24")
        inner.ip("link set eth0 up")
        inner.add_address("eth0", f"{inner.address}/24")
        inner.ip("route add default via 198.51.100.1")
        gateway.run("sh", "-c", "echo 1 >/proc/sys/net/ipv4/ip_forward")
        rules = f"""
            add table ip nat
            add chain ip nat publish {{ type nat hook prerouting priority dstnat; }}
            add rule ip nat publish udp dport {public_port} dnat to {inner.address}:{port}
            add chain ip nat hide {{ type nat hook postrouting priority srcnat; }}
            add rule ip nat hide oifname eth0 masquerade
        """
        gateway.run("nft", "-f", "-", stdin=rules)
        return gateway, inner

    def delay(self, host: Host, milliseconds: int, jitter: int) -> None:
        """Delays both directions of a host's link, in user space: not every kernel has netem."""
        near, far, bridge = (f"{host.port}{end}" for end in ("near", "far", "br"))
        self._switch.ip(
            f"link add {bridge} up type bridge",
            f"link set {host.port} master {bridge}",
            f"tuntap add {near} mode tap",
            f"tuntap add {far} mode tap",
            f"link set {near} up master {bridge}",
            f"link set {far} up master lan",
        )
        hub = self._folder / host.port
        with hub.with_suffix(".log").open("wb") as log:
            command = f"vde_switch --hub --tap {near} --sock".split()
            self._switch.spawn(*command, hub, log=log)
            self._switch.run(
                "timeout",
                "30",
                "sh",
                "-c",
                f"until [ -S {hub}/ctl ]; do sleep .05; done",
            )
            wire = f"{hub}:tap://{far}"
            lag = f"{milliseconds}+{jitter}"
            self._switch.spawn("wirefilter", "-v", wire, "-d", lag, log=log)
