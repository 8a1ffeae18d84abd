"""One connection to the daemon, and the meaning of gRPC's errors on it."""

from __future__ import annotations

import socket
from collections.abc import Iterator
from typing import Any
from urllib.parse import quote

import grpc

from . import _api, _fork
from ._errors import (
    BusyError,
    Error,
    InvalidRequestError,
    NameTakenError,
    NoDaemonError,
    PermissionDeniedError,
    TimedOutError,
    UnhealthyError,
    UnsupportedError,
)
from ._types import Health, read_status

_OPTIONS = (
    # Otherwise channels to one socket share a connection, and its growing pause between attempts.
    ("grpc.use_local_subchannel_pool", 1),
    # The member list of a node with a large memory can exceed the usual 4 MiB.
    ("grpc.max_receive_message_length", 256 << 20),
    ("grpc.default_authority", "localhost"),
)

_ERRORS: dict[grpc.StatusCode, type[Error]] = {
    grpc.StatusCode.INVALID_ARGUMENT: InvalidRequestError,
    grpc.StatusCode.OUT_OF_RANGE: InvalidRequestError,
    grpc.StatusCode.ALREADY_EXISTS: NameTakenError,
    grpc.StatusCode.PERMISSION_DENIED: PermissionDeniedError,
    grpc.StatusCode.FAILED_PRECONDITION: PermissionDeniedError,
    grpc.StatusCode.RESOURCE_EXHAUSTED: BusyError,
}

# What tells an unhealthy node's UNAVAILABLE from that of a broken connection.
_UNHEALTHY_KEY = "peerlot-unhealthy"


class SocketDeniedError(PermissionDeniedError):
    """The operating system's refusal, as opposed to the daemon's."""


def probe(path: str) -> str:
    """Raises the reason why the socket cannot be opened, or returns its name at the daemon."""
    with socket.socket(socket.AF_UNIX) as attempt:
        attempt.setblocking(False)
        try:
            attempt.connect(path)
            return str(attempt.getpeername())
        except (FileNotFoundError, ConnectionRefusedError):
            raise NoDaemonError(
                f"no peerlot daemon is listening at {path}; start one with "
                "`systemctl start peerlot`, or name another socket in PEERLOT_SOCKET"
            ) from None
        except PermissionError:
            raise SocketDeniedError(
                f"permission denied on {path}; join the group that owns the socket (for the "
                "packaged service: `sudo usermod -aG peerlot $USER`), then log in again"
            ) from None
        except BlockingIOError:
            raise BusyError(f"the daemon at {path} is taking no connections") from None
        except OSError as error:
            raise NoDaemonError(f"cannot open {path}: {error}") from None


class Connection:
    """A channel to a daemon that was listening when it was made.

    Callers replace one that breaks, since gRPC's own pause between attempts grows to minutes.
    """

    def __init__(self, path: str, timeout: float) -> None:
        self._path = path
        self._timeout = timeout
        _fork.require_usable_grpc()
        _fork.keep_from_children(probe(path))
        self._channel = grpc.insecure_channel(f"unix:{quote(path)}", _OPTIONS)

    def close(self) -> None:
        self._channel.close()

    def call(self, method: _api.Method, request: bytes) -> Any:
        send: grpc.UnaryUnaryMultiCallable[bytes, bytes] = self._channel.unary_unary(method.path)
        try:
            return method.decode(send(request, timeout=self._timeout))
        except grpc.RpcError as error:
            raise self._explain(error) from None

    def stream(self, method: _api.Method, request: bytes) -> Iterator[Any]:
        send: grpc.UnaryStreamMultiCallable[bytes, bytes] = self._channel.unary_stream(method.path)
        try:
            for response in send(request):
                yield method.decode(response)
        except grpc.RpcError as error:
            raise self._explain(error) from None

    def require_healthy(self) -> None:
        """Vouches for an empty list, which an older daemon gives even while it is failing."""
        status = read_status(self.call(_api.GET_STATUS, b""))
        if status.health is Health.FAILING:
            raise UnhealthyError(f"the node is failing: {status.problems[0].message}")

    def _explain(self, error: grpc.RpcError) -> Error:
        code, details = error.code(), error.details()
        if code is grpc.StatusCode.UNAVAILABLE:
            if any(entry.key == _UNHEALTHY_KEY for entry in error.trailing_metadata() or ()):
                return UnhealthyError(details)
            return NoDaemonError(f"lost the daemon at {self._path}: {details}")
        # The daemon too keeps the deadline, and says CANCELLED if it notices first.
        if code in (grpc.StatusCode.DEADLINE_EXCEEDED, grpc.StatusCode.CANCELLED):
            return timed_out(self._path, self._timeout)
        if code is grpc.StatusCode.UNIMPLEMENTED:
            return UnsupportedError(f"the daemon at {self._path} is too old for this; upgrade it")
        if code in _ERRORS:
            return _ERRORS[code](details)
        return Error(f"unexpected answer from {self._path}: {code.name}: {details}")


def timed_out(path: str, timeout: float) -> TimedOutError:
    return TimedOutError(f"the daemon at {path} did not answer within {timeout:g} s")
