#!/usr/bin/env python3
"""Validates the manifests, then runs their pods under Docker, standing in for the kubelet.

Arguments, variables, users, mounts and probes all come from the manifests. It needs root, and
kubernetes-validate and PyYAML from PyPI. PROFILE means what it does to deploy/container/build.
"""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

HERE = Path(__file__).resolve().parent
RUN = f"peerlot-kubernetes-{os.getpid()}"
IMAGES = ["peerlot", "peerlot-sidecar"]
# A range for documentation, on a network that is internal.
SUBNET = "198.51.100"
# What the kubelet would add if one of the Services had a cluster address.
SERVICE_LINKS = {
    "PEERLOT_SERVICE_HOST": f"{SUBNET}.200",
    "PEERLOT_ISSUER_PORT": f"udp://{SUBNET}.200:7470",
}
OBJECTS = [
    it for path in HERE.glob("*.yaml") for it in yaml.safe_load_all(path.read_text())
]


class Failure(Exception):
    """A check that did not hold, or a command that failed."""


def check(condition: bool, complaint: str) -> None:
    if not condition:
        raise Failure(complaint)


def run(*command: str) -> str:
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    check(done.returncode == 0, f"{shlex.join(command)}:\n{done.stdout}{done.stderr}")
    return done.stdout + done.stderr if command[1] == "logs" else done.stdout


def eventually(attempt: Callable[[], object]) -> None:
    deadline = time.monotonic() + 120
    while True:
        try:
            attempt()
            return
        except Failure:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.5)


def of_kind(kind: str) -> list[Any]:
    return [it for it in OBJECTS if it["kind"] == kind]


class Pod:
    """One pod of the only object of `kind`, on a host whose files are under `host`."""

    def __init__(self, kind: str, host: Path, number: int, token: str = "") -> None:
        [self.owner] = of_kind(kind)
        template = self.owner["spec"].get("template", self.owner)
        self.labels = template["metadata"].get("labels", {})
        self.spec = template["spec"]
        [self.container] = self.spec["containers"]
        self.name, self.address = f"{RUN}-{number}", f"{SUBNET}.{number}"
        self.host, self.token = host, token

        variables = SERVICE_LINKS | self.variables()
        run(
            *["docker", "run", "--detach", f"--name={self.name}", f"--label={RUN}"],
            *[f"--network={RUN}", f"--ip={self.address}", "--dns=127.0.0.1"],
            *[f"--network-alias={it}" for it in self.services()],
            *[f"--env={name}={value}" for name, value in variables.items()],
            *self.confinement(),
            *map(self.mount, self.container["volumeMounts"]),
            self.container["image"].replace(":latest", f":{RUN}"),
            *[
                re.sub(r"\$\((\w+)\)", lambda name: variables[name[1]], argument)
                for argument in self.container.get("args", [])
            ],
        )

    def services(self) -> list[str]:
        return [
            service["metadata"]["name"]
            for service in of_kind("Service")
            if service["spec"]["selector"].items() <= self.labels.items()
        ]

    def variables(self) -> dict[str, str]:
        fields = {"spec.nodeName": self.host.name, "status.podIP": self.address}
        return {
            it["name"]: it.get("value")
            or fields[it["valueFrom"]["fieldRef"]["fieldPath"]]
            for it in self.container.get("env", [])
        }

    def confinement(self) -> list[str]:
        context = self.spec["securityContext"] | self.container["securityContext"]
        memory = self.container.get("resources", {}).get("limits", {}).get("memory")
        return [
            "--no-healthcheck",
            f"--user={context['runAsUser']}:{context['runAsGroup']}",
            f"--read-only={context['readOnlyRootFilesystem']}",
            *[f"--group-add={it}" for it in context.get("supplementalGroups", [])],
            *[f"--cap-drop={it}" for it in context["capabilities"]["drop"]],
            *([f"--memory={memory}B"] if memory else []),
        ]

    def mount(self, mount: Any) -> str:
        volume = {it["name"]: it for it in self.spec["volumes"]}.get(mount["name"], {})
        path = volume.get("hostPath", {}).get("path", f"/volumes/{mount['name']}")
        folder = self.host / path.lstrip("/")
        folder.mkdir(parents=True, exist_ok=True)
        folder.chmod(0o755)
        if "secret" in volume:
            [secret] = of_kind("Secret")
            wanted = volume["secret"]
            check(wanted["secretName"] == secret["metadata"]["name"], "no such Secret")
            for key in secret["stringData"]:
                (folder / key).write_text(self.token)
                (folder / key).chmod(wanted["defaultMode"])
        elif "hostPath" not in volume:
            os.chown(folder, 0, self.spec["securityContext"]["fsGroup"])
            folder.chmod(0o2775)
        mode = "ro" if mount.get("readOnly") else "rw"
        return f"--volume={folder}:{mount['mountPath']}:{mode}"

    def execute(self, *command: str) -> str:
        return run("docker", "exec", self.name, *command)

    def pass_probes(self) -> None:
        for name, probe in self.container.items():
            if name.endswith("Probe"):
                self.execute(*probe["exec"]["command"])

    def ask(self, *command: str) -> Any:
        return json.loads(self.execute("peerlot", *command, "--json"))

    def delete(self) -> None:
        run("docker", "stop", self.name)
        status = run("docker", "wait", self.name).strip()
        check(status == "0", f"{self.name} exited with {status}")
        run("docker", "rm", "--volumes", self.name)


def converge(pods: list[Pod]) -> None:
    def has_the_others(pod: Pod) -> None:
        pod.pass_probes()
        held = {peer["addresses"][0] for peer in pod.ask("members")}
        others = {f"{other.address}:7470" for other in pods if other is not pod}
        check(held == others, f"{pod.name} holds {held}, and not {others}")

    eventually(lambda: list(map(has_the_others, pods)))


def documented_token_command() -> list[str]:
    manual = (HERE / "../../docs/kubernetes.md").read_text()
    return shlex.split(re.findall(r"-- (peerlot token create [^|]*)\|", manual)[0])


def exercise(hosts: Path) -> None:
    issuer = Pod("StatefulSet", hosts / "issuer", 10)
    eventually(issuer.pass_probes)
    token = issuer.execute(*documented_token_command())
    issuer.delete()

    # The nodes wait for the issuer, which returns at another address.
    nodes = [Pod("DaemonSet", hosts / f"host-{n}", 20 + n, token) for n in (1, 2)]
    issuer = Pod("StatefulSet", hosts / "issuer", 11)
    converge([issuer, *nodes])
    first = nodes[0].ask("status")
    check(first["name"] == "host-1", f"the node is called {first['name']}")

    app = Pod("Pod", hosts / "host-2", 30)
    eventually(lambda: check("host-1" in run("docker", "logs", app.name), "no draw"))

    # A new pod keeps its host's key, and a rebuilt host of the same name gets in too.
    nodes[0].delete()
    nodes[0] = Pod("DaemonSet", hosts / "host-1", 23, token)
    nodes.append(Pod("DaemonSet", hosts / "rebuilt/host-1", 24, token))
    converge([issuer, *nodes])
    check(nodes[0].ask("status")["id"] == first["id"], "a new pod changed the key")
    check(issuer.ask("token", "list")[0]["used"] == 3, "a use was wasted")


def main() -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    validator = Path(sys.executable).with_name("kubernetes-validate")
    print(run(str(validator), "--strict", *map(str, HERE.glob("*.yaml"))), end="")
    run("env", f"TAG={RUN}", str(HERE / "../container/build"), *IMAGES)
    run("docker", "network", "create", "--internal", f"--subnet={SUBNET}.0/24", RUN)
    ours = ["docker", "ps", "--all", "--quiet", f"--filter=label={RUN}"]
    with tempfile.TemporaryDirectory() as hosts:
        try:
            exercise(Path(hosts))
        except Failure:
            for container in run(*ours).split():
                print(run("docker", "logs", "--tail=10", container), file=sys.stderr)
            raise
        finally:
            for container in run(*ours).split():
                run("docker", "rm", "--force", "--volumes", container)
            run("docker", "network", "rm", RUN)
            run("docker", "rmi", *(f"localhost/{name}:{RUN}" for name in IMAGES))
    print("The manifests are valid, and their pods form a cluster under Docker.")


if __name__ == "__main__":
    main()
