"""What can go wrong."""


class Error(Exception):
    """The base of this package's errors."""


class UnavailableError(Error):
    """There is no answer now, but the same call may work later."""


class NoDaemonError(UnavailableError):
    """No daemon listens on the socket, or it is stopping."""


class UnhealthyError(UnavailableError):
    """The node is failing or has yet to reach its cluster, so its peers cannot be relied on."""


class BusyError(UnavailableError):
    """The daemon is at one of its limits."""


class TimedOutError(UnavailableError):
    """The daemon did not answer in time."""


class PermissionDeniedError(Error):
    """This user may not open the socket, or the node's certificate rules the service out."""


class InvalidRequestError(Error, ValueError):
    """The request makes no sense, and will not work if repeated."""


class NameTakenError(Error):
    """Another user, or the daemon's settings, hold the service's name on this node."""


class UnsupportedError(Error):
    """The daemon is too old for the request."""
