"""The client and its calls."""

from __future__ import annotations

import os
import warnings
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

from . import _api
from ._connection import Connection
from ._errors import Error, InvalidRequestError, NoDaemonError
from ._registration import Registration
from ._subscription import Subscription
from ._types import Peer, Status, read_peer, read_status
from ._watch import Watch

if TYPE_CHECKING:
    from typing_extensions import Self

DEFAULT_SOCKET = "/run/peerlot/api.sock"
"""The socket of the packaged service."""

_T = TypeVar("_T")


class Client:
    """Talks to the daemon on this host. Threads may share it.

    It connects at the first call, and again at the first call after a daemon's restart.

    Args:
        socket: The daemon's socket. By default $PEERLOT_SOCKET, or else `DEFAULT_SOCKET`.
        timeout: How many seconds the daemon has to answer.
    """

    def __init__(
        self, socket: str | os.PathLike[str] | None = None, *, timeout: float = 10
    ) -> None:
        if not timeout > 0:
            raise InvalidRequestError(f"the timeout must be above 0, not {timeout}")
        self._path = os.path.abspath(socket or os.environ.get("PEERLOT_SOCKET") or DEFAULT_SOCKET)
        self._timeout = timeout
        # By process id: a forked child must neither use its parent's connection nor close it.
        self._connections: dict[int, Connection] = {}
        self._subscriptions: weakref.WeakSet[Subscription] = weakref.WeakSet()
        self._closed = False

    def draw(
        self,
        count: int = 1,
        *,
        service: str | None = None,
        tags: Mapping[str, str] | None = None,
        exclude: Iterable[Peer | str] = (),
        weight: str | Mapping[str, float] | None = None,
        weight_cap: float | None = None,
        default_weight: float = 0,
        spread: str | None = None,
        certified_only: bool = False,
        require_healthy: bool = True,
    ) -> list[Peer]:
        """Draws up to `count` distinct live peers, in random order and never the node itself.

        Returns fewer, perhaps none, where fewer match. The daemon's doubts about the request, such
        as a tag that no peer has, are issued as Python warnings.

        Args:
            service: Only peers that offer it. Each comes with its `endpoint`.
            tags: Only peers that have all of these tags.
            exclude: Never these peers, or the peers with these ids.
            weight: Draw in proportion to the number in this tag, or to these numbers by peer id.
            weight_cap: No weight counts for more. By default a tag that the certificate does not
                fix counts for at most 4 times the median.
            default_weight: The weight of a peer that has none.
            spread: Give each value of this tag its share of the draw.
            certified_only: Read only the tags and services that certificates fix.
            require_healthy: Raise `UnhealthyError` while the node is failing or has yet to reach
                its cluster, where the list could be empty through no fault of the peers.
        """
        service = _service_name(service)
        if isinstance(exclude, (str, Peer)):
            exclude = [exclude]
        request = _api.GET_PEERS.encode(
            count=count,
            service=service,
            tags=dict(tags or {}),
            exclude_ids=[peer.id if isinstance(peer, Peer) else peer for peer in exclude],
            weight_tag=weight if isinstance(weight, str) else None,
            weights=None if isinstance(weight, str) else dict(weight or {}),
            weight_cap=weight_cap,
            default_weight=default_weight,
            spread_tag=spread,
            certified_only=certified_only,
            require_healthy=require_healthy,
        )
        response = self._ask_for_peers(_api.GET_PEERS, request, require_healthy)
        for warning in response.warnings:
            warnings.warn(warning, stacklevel=2)
        drawn = zip(response.peers, response.inclusion_probabilities)
        return [read_peer(peer, service, probability) for peer, probability in drawn]

    def members(
        self,
        *,
        service: str | None = None,
        tags: Mapping[str, str] | None = None,
        require_healthy: bool = True,
    ) -> list[Peer]:
        """Lists every peer that a draw with these arguments could return now, by name."""
        service = _service_name(service)
        request = _api.LIST_PEERS.encode(
            service=service, tags=dict(tags or {}), require_healthy=require_healthy
        )
        response = self._ask_for_peers(_api.LIST_PEERS, request, require_healthy)
        return [read_peer(peer, service) for peer in response.peers]

    def status(self) -> Status:
        """Asks whether the node is well, and why not."""
        return read_status(self._ask(lambda connection: connection.call(_api.GET_STATUS, b"")))

    def watch(
        self,
        *,
        service: str | None = None,
        tags: Mapping[str, str] | None = None,
        require_healthy: bool = True,
        lazy: bool = False,
    ) -> Watch:
        """Follows what `members` would list, across the daemon's restarts.

        Args:
            lazy: Return at once, and wait in the background for a daemon that is missing or
                unhealthy, rather than raise `UnavailableError`.
        """
        service = _service_name(service)
        watch = Watch(self._path, self._timeout, service, tags or {}, require_healthy)
        self._start(watch, lazy)
        return watch

    def register(
        self, name: str, port: int, *, check: str | None = None, lazy: bool = False
    ) -> Registration:
        """Offers a service on `port` of this host, until the registration is closed.

        Of one user's registrations of a name, the newest that passes its check is offered, and the
        others stand by.

        Args:
            name: One DNS label: letters, digits and inner hyphens.
            check: `tcp://host:port` or `http://host:port/path` on this host. The service is
                withdrawn while the check fails.
            lazy: Return at once, and wait in the background for a daemon that is missing, rather
                than raise `UnavailableError`.
        """
        registration = Registration(self._path, self._timeout, name, port, check)
        self._start(registration, lazy)
        return registration

    def close(self) -> None:
        """Closes the connection, and the client's watches and registrations."""
        self._closed = True
        for subscription in list(self._subscriptions):
            subscription.close()
        if connection := self._connections.pop(os.getpid(), None):
            connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _require_open(self) -> None:
        if self._closed:
            raise Error("the client is closed")

    def _start(self, subscription: Subscription, lazy: bool) -> None:
        self._require_open()
        self._subscriptions.add(subscription)
        subscription._start(lazy)

    def _ask_for_peers(self, method: _api.Method, request: bytes, require_healthy: bool) -> Any:
        def ask(connection: Connection) -> Any:
            response = connection.call(method, request)
            if require_healthy and not response.peers:
                connection.require_healthy()
            return response

        return self._ask(ask)

    def _ask(self, ask: Callable[[Connection], _T]) -> _T:
        """Runs `ask`, which only reads, and again on a new connection if the old one is broken."""
        self._require_open()
        pid = os.getpid()
        if connection := self._connections.get(pid):
            try:
                return ask(connection)
            except NoDaemonError:
                # Other threads may be using it, so it is left to close when it is collected.
                self._connections.pop(pid, None)
        connection = self._connections[pid] = Connection(self._path, self._timeout)
        return ask(connection)


def _service_name(service: str | None) -> str:
    # To the daemon an empty name is no filter, which an unset variable should not come to mean.
    if service == "":
        raise InvalidRequestError("the service's name is empty")
    return service or ""
