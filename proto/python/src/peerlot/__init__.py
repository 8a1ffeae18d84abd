"""A client for the peerlot daemon on this host.

with peerlot.Client() as client, client.register("web", 8080):
    for peer in client.draw(2, service="web"):
        print(peer.name, peer.endpoint)
"""

import pkgutil

from ._client import DEFAULT_SOCKET, Client
from ._errors import (
    BusyError,
    Error,
    InvalidRequestError,
    NameTakenError,
    NoDaemonError,
    PermissionDeniedError,
    TimedOutError,
    UnavailableError,
    UnhealthyError,
    UnsupportedError,
)
from ._registration import Registration
from ._types import Health, Peer, Problem, ServiceStatus, Status
from ._watch import Watch

__all__ = [
    "DEFAULT_SOCKET",
    "BusyError",
    "Client",
    "Error",
    "Health",
    "InvalidRequestError",
    "NameTakenError",
    "NoDaemonError",
    "Peer",
    "PermissionDeniedError",
    "Problem",
    "Registration",
    "ServiceStatus",
    "Status",
    "TimedOutError",
    "UnavailableError",
    "UnhealthyError",
    "UnsupportedError",
    "Watch",
]

# Stubs that users generate are `peerlot.v1`, in another folder, which this package would hide.
__path__ = pkgutil.extend_path(__path__, __name__)
