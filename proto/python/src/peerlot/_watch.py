"""A copy of the daemon's peers that keeps itself current."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from . import _api
from ._connection import Connection, timed_out
from ._errors import Error, UnsupportedError
from ._subscription import Subscription
from ._types import Peer, read_peer


class Watch(Subscription):
    """The matching peers, from `Client.watch`.

    Iterating yields them at once and then whenever they differ, until `close`. A slow reader skips
    to the latest. While the daemon is away or unhealthy the last peers stand, and `error` says why.
    """

    def __init__(
        self,
        path: str,
        timeout: float,
        service: str,
        tags: Mapping[str, str],
        require_healthy: bool,
    ) -> None:
        super().__init__(path, timeout, f"the watch on {service!r}" if service else "the watch")
        self._service = service
        self._tags = dict(tags)
        self._require_healthy = require_healthy
        self._request = _api.WATCH_MATCHING_PEERS.encode(
            service=service, tags=self._tags, require_healthy=require_healthy
        )
        self._peers: dict[str, Peer] = {}

    @property
    def peers(self) -> list[Peer]:
        """The peers as last heard, by name. Raises if a lazy watch has heard nothing yet."""
        if not self._wait(lambda: self._answered or self._error is not None, self._timeout):
            raise timed_out(self._path, self._timeout)
        with self._changed:
            if self._closed:
                raise Error(f"{self._subject} is closed")
            if self._error and not self._answered:
                raise self._error.with_traceback(None)
            return _by_name(self._peers)

    def __iter__(self) -> Iterator[list[Peer]]:
        given: dict[str, Peer] | None = None

        def differs() -> bool:
            return self._answered and self._peers != given

        while True:
            self._wait(differs, None)
            with self._changed:
                if self._closed:
                    return
                if not differs():
                    continue
                given = dict(self._peers)
            yield _by_name(given)

    def _events(self, connection: Connection) -> Iterator[Any]:
        try:
            yield from connection.stream(_api.WATCH_MATCHING_PEERS, self._request)
        except UnsupportedError:
            if self._service:
                raise
            yield from connection.stream(_api.WATCH_PEERS, _api.WATCH_PEERS.encode())

    def _follow(self, connection: Connection) -> None:
        for event in self._events(connection):
            if event.HasField("snapshot"):
                peers = self._read(event.snapshot.peers)
            elif event.HasField("change"):
                change = event.change
                peers = dict(self._peers)
                peers.pop(change.peer.id, None)
                peers.update(self._read([change.peer] if change.served else []))
            else:
                continue
            if self._require_healthy and not peers and (self._peers or not self._answered):
                connection.require_healthy()
            with self._changed:
                self._peers = peers
            self._heard()

    def _read(self, messages: list[Any]) -> dict[str, Peer]:
        peers = (read_peer(message, self._service) for message in messages)
        # An older daemon does not filter a watch.
        return {peer.id: peer for peer in peers if self._tags.items() <= peer.tags.items()}


def _by_name(peers: Mapping[str, Peer]) -> list[Peer]:
    return sorted(peers.values(), key=lambda peer: (peer.name, peer.id))
