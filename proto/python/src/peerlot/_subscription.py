"""A stream that a thread follows, and opens again whenever it breaks."""

from __future__ import annotations

import logging
import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING

from . import _fork
from ._connection import Connection, SocketDeniedError, timed_out
from ._errors import Error, NoDaemonError, UnavailableError

if TYPE_CHECKING:
    from typing_extensions import Self

# Short beside a round of gossip. An attempt costs one system call while there is no daemon.
_RETRY_SECONDS = 0.25

_log = logging.getLogger("peerlot")


class Subscription(ABC):
    """What a watch and a registration share. `_changed` guards the fields of subclasses too."""

    def __init__(self, path: str, timeout: float, subject: str) -> None:
        self._path = path
        self._timeout = timeout
        self._subject = subject
        self._pid = os.getpid()
        self._changed = threading.Condition()
        self._connection: Connection | None = None
        self._answered = False
        self._error: Error | None = None
        self._failure: Error | None = None
        self._closed = False
        self._lazy = False
        self._thread = threading.Thread(target=self._run, name=f"peerlot {subject}", daemon=True)

    @property
    def error(self) -> Error | None:
        """Why the daemon is not being heard at present, or None."""
        return self._error

    def close(self) -> None:
        """Ends it. In a forked child this does nothing, since it is the parent's."""
        if os.getpid() != self._pid:
            return
        with self._changed:
            self._closed = True
            connection = self._connection
            self._changed.notify_all()
        if connection:
            connection.close()
        if self._thread.is_alive() and self._thread is not threading.current_thread():
            self._thread.join(self._timeout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.close()

    @abstractmethod
    def _follow(self, connection: Connection) -> None:
        """Reads one stream to its end, and calls `_heard` after taking in each message."""

    def _heard(self) -> None:
        if self._error:
            _log.info("%s: resumed", self._subject)
        with self._changed:
            self._answered = True
            self._error = None
            self._changed.notify_all()

    def _start(self, lazy: bool) -> None:
        """Starts the thread. Unless `lazy`, waits for the first answer and raises its error."""
        self._lazy = lazy
        _fork.require_usable_grpc()
        _fork.add_reader(self._thread)
        self._thread.start()
        if lazy:
            return
        try:
            if not self._wait(lambda: self._answered, self._timeout):
                raise timed_out(self._path, self._timeout)
        except BaseException:
            self.close()
            raise

    def _wait(self, condition: Callable[[], bool], timeout: float | None) -> bool:
        """Waits for `condition` or for `close`. Raises the error that ended the thread, if any."""
        self._require_same_process()
        with self._changed:
            self._changed.wait_for(lambda: condition() or self._closed or self._failure, timeout)
            if self._failure:
                raise self._failure
            return condition()

    def _require_same_process(self) -> None:
        if os.getpid() != self._pid:
            raise Error(f"{self._subject} belongs to the parent process")

    def _run(self) -> None:
        try:
            self._keep_following()
        finally:
            _fork.remove_reader(self._thread)

    def _keep_following(self) -> None:
        while True:
            error = self._attempt()
            # A daemon that is starting may not have given its socket to the group yet.
            temporary = isinstance(error, UnavailableError) or (
                self._answered and isinstance(error, SocketDeniedError)
            )
            awaited = not self._answered and not self._lazy
            with self._changed:
                if self._closed:
                    return
                is_news = type(error) is not type(self._error)
                self._error = error
                if awaited or not temporary:
                    self._failure = error
                self._changed.notify_all()
            if self._failure:
                if not awaited:
                    _log.error("%s: given up: %s", self._subject, error)
                return
            if is_news:
                _log.warning("%s: interrupted, and trying again: %s", self._subject, error)
            if self._wait(lambda: self._closed, _RETRY_SECONDS):
                return

    def _attempt(self) -> Error:
        """Follows one stream on a connection of its own, and returns why it ended."""
        try:
            connection = Connection(self._path, self._timeout)
            try:
                with self._changed:
                    self._connection = connection
                if not self._closed:
                    self._follow(connection)
            finally:
                connection.close()
        except Error as error:
            return error
        except Exception as error:  # noqa: BLE001 - it must reach the caller, who is waiting.
            failure = Error(f"{self._subject}: {error!r}")
            failure.__cause__ = error
            return failure
        return NoDaemonError(f"the daemon at {self._path} ended the stream")
