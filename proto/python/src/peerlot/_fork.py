"""Keeps connections to the daemon out of forked children.

A lease lasts until the last copy of its socket closes, so a child that inherited one would keep a
killed parent's service in the draws. gRPC does not tell which descriptors are its own, so the child
finds them by the name at their other end.
"""

import os
import socket
import stat
import threading
from contextlib import suppress

from ._errors import Error

_daemons: set[str] = set()
_readers: set[threading.Thread] = set()
_forked_while_reading = False


def keep_from_children(name: str) -> None:
    """Has every later child drop its copies of the connections to the socket called `name`."""
    _daemons.add(name)


def add_reader(thread: threading.Thread) -> None:
    """Notes a thread that waits inside gRPC, which then cannot prepare for a fork."""
    _readers.add(thread)


def remove_reader(thread: threading.Thread) -> None:
    _readers.discard(thread)


def require_usable_grpc() -> None:
    """Refuses in a child whose gRPC shares its poller with the parent's, which could crash both."""
    if _forked_while_reading:
        raise Error(
            "gRPC cannot be used in a process that was forked while a watch or registration was "
            "open; fork first, or use multiprocessing's start method 'spawn'"
        )


def _leads_to_daemon(descriptor: int) -> bool:
    if not stat.S_ISSOCK(os.fstat(descriptor).st_mode):
        return False
    # Without this flag, a default timeout would make the parent's socket non-blocking too.
    kind = socket.SOCK_STREAM | getattr(socket, "SOCK_NONBLOCK", 0)
    borrowed = socket.SocketType(socket.AF_UNIX, kind, 0, descriptor)
    try:
        return borrowed.getpeername() in _daemons
    finally:
        borrowed.detach()


def _after_fork() -> None:
    global _forked_while_reading
    _forked_while_reading = bool(_readers)
    if not _daemons:
        return
    with suppress(OSError), socket.socket(socket.AF_UNIX) as unconnected:
        for descriptor in map(int, os.listdir("/dev/fd")):
            with suppress(OSError):
                if _leads_to_daemon(descriptor):
                    # Replaced and not closed, or gRPC could later use a number given to another.
                    os.dup2(unconnected.fileno(), descriptor, inheritable=False)


os.register_at_fork(after_in_child=_after_fork)
