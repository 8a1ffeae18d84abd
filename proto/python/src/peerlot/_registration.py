"""A service that is offered for as long as the application holds its lease."""

from __future__ import annotations

from . import _api
from ._connection import Connection
from ._subscription import Subscription


class Registration(Subscription):
    """A lease on a service's name, from `Client.register`.

    The service is withdrawn on `close`, at the end of a `with` block, or when the process ends. It
    is offered again after a daemon's restart. If the daemon then refuses it for good, that is
    logged, and raised by the `wait` methods and at the end of the `with` block.
    """

    def __init__(self, path: str, timeout: float, name: str, port: int, check: str | None) -> None:
        super().__init__(path, timeout, f"the service {name!r}")
        self._request = _api.REGISTER.encode(name=name, port=port, check=check)
        self._reason: str | None = "the daemon has not answered yet"

    @property
    def offered(self) -> bool:
        """Whether the node offers the service to the cluster now."""
        return self.reason is None

    @property
    def reason(self) -> str | None:
        """Why the service is not offered, such as a failing check, or None if it is."""
        self._require_same_process()
        with self._changed:
            if self._closed:
                return "the registration is closed"
            return str(self._error) if self._error else self._reason

    def wait_until_offered(self, timeout: float | None = None) -> bool:
        """Waits for the service to be offered. Returns False on a timeout or once closed."""
        return self._wait(lambda: self.offered, timeout)

    def wait(self, timeout: float | None = None) -> bool:
        """Waits until the registration is closed. Returns False on a timeout."""
        return self._wait(lambda: self._closed, timeout)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.close()
        if self._failure and kind is None:
            raise self._failure

    def _follow(self, connection: Connection) -> None:
        for state in connection.stream(_api.REGISTER, self._request):
            with self._changed:
                self._reason = None if state.offered else state.reason
            self._heard()
