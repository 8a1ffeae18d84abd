"""The results of calls, and how they are read from the API's messages."""

from __future__ import annotations

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ._errors import UnsupportedError


@dataclass(frozen=True)
class Peer:
    """A member of the cluster. All but its id and name is what it says of itself."""

    id: str
    """Its public key, as 64 hex digits."""
    name: str
    """The name in its certificate, which need not be unique."""
    addresses: tuple[str, ...]
    """Where it gossips, as `host:port` with IPv6 hosts in brackets."""
    tags: Mapping[str, str] = field(default_factory=dict, hash=False)
    services: Mapping[str, int] = field(default_factory=dict, hash=False)
    """The port of each service that it offers."""
    endpoints: tuple[str, ...] = ()
    """Where it offers the service that the call named, written as `addresses` are."""
    inclusion_probability: float | None = field(default=None, compare=False)
    """In a draw, the chance that it had of being drawn."""

    @property
    def host(self) -> str:
        """The IP address of the first of `addresses`, as the `socket` module takes it."""
        return self.addresses[0].rpartition(":")[0].strip("[]")

    @property
    def endpoint(self) -> str:
        """The first of `endpoints`, as a URL takes it."""
        if not self.endpoints:
            raise ValueError("a peer has an endpoint only if the call named a service")
        return self.endpoints[0]


class Health(enum.Enum):
    """How well a node is."""

    OK = "ok"
    WARNING = "warning"
    """It works, but something needs attention."""
    FAILING = "failing"
    """It cannot take part in the cluster."""
    UNKNOWN = "unknown"
    """A later release's value."""


@dataclass(frozen=True)
class Problem:
    """One thing that needs an operator's attention."""

    code: str
    """A stable name for programs, such as `certificate_expiring`."""
    severity: Health
    message: str
    advice: str


@dataclass(frozen=True)
class ServiceStatus:
    """A service that an application or the settings have registered on the local node."""

    name: str
    port: int
    offered: bool
    reason: str | None
    """Why it is not offered."""


@dataclass(frozen=True)
class Status:
    """The state of the local node."""

    node: Peer
    """The node itself, as others see it."""
    health: Health
    problems: tuple[Problem, ...]
    """Worst first."""
    version: str
    uptime_seconds: int
    held: int
    """Peers that a draw could return now."""
    withheld: int
    """Peers kept out of draws because they missed a probe."""
    population: int
    """The estimated size of the cluster, this node included."""
    alarm: bool
    """Whether the gossip that it hears is further from uniform than chance explains."""
    services: tuple[ServiceStatus, ...]
    """By name, offered or not."""


def read_peer(message: Any, service: str = "", probability: float | None = None) -> Peer:
    """Reads a peer from the answer to a request that named `service`, if any."""
    # An older daemon skips the field that it does not know, and answers with any peer.
    if service and not message.endpoints:
        raise UnsupportedError("the daemon is too old to know of services; upgrade it")
    return Peer(
        id=message.id,
        name=message.name,
        addresses=tuple(message.addresses),
        tags=dict(message.tags),
        services=dict(message.services),
        endpoints=tuple(message.endpoints),
        inclusion_probability=probability,
    )


def read_health(number: int) -> Health:
    return {1: Health.OK, 2: Health.WARNING, 3: Health.FAILING}.get(number, Health.UNKNOWN)


def read_status(message: Any) -> Status:
    return Status(
        node=read_peer(message.node),
        health=read_health(message.health),
        problems=tuple(
            Problem(problem.code, read_health(problem.severity), problem.message, problem.advice)
            for problem in message.problems
        ),
        version=message.version,
        uptime_seconds=message.uptime_seconds,
        held=message.held,
        withheld=message.withheld,
        population=message.population,
        alarm=message.alarm,
        services=tuple(
            ServiceStatus(service.name, service.port, service.offered, service.reason or None)
            for service in message.services
        ),
    )
