//! What can go wrong, in words that say what to do about it.

use std::error::Error as StdError;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;
use std::{fmt, io, iter};

use tonic::{Code, Status};

/// What tells an unhealthy node's UNAVAILABLE from that of a daemon that is stopping.
const UNHEALTHY_KEY: &str = "peerlot-unhealthy";

/// Where a client looks for its daemon.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Target {
    /// A Unix socket.
    Socket(PathBuf),
    /// A TCP port, which serves only the calls that read.
    Tcp(SocketAddr),
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Socket(path) => path.display().fmt(f),
            Self::Tcp(address) => address.fmt(f),
        }
    }
}

/// Why a call failed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Nothing listens there.
    #[error(
        "no peerlot daemon is listening at {0}; start one with `systemctl start peerlot` or \
         `peerlot run --config FILE`"
    )]
    NoDaemon(Target),
    /// The operating system does not let this user open the socket.
    #[error(
        "permission denied on {0}; join the group that owns the socket (for the packaged \
         service: `sudo usermod -aG peerlot $USER`), then log in again"
    )]
    SocketDenied(Target),
    /// The connection could not be made, or broke.
    #[error("cannot talk to the daemon at {target}: {cause}")]
    Connection {
        /// Where the client looked.
        target: Target,
        /// What the transport reported.
        cause: String,
    },
    /// The daemon did not answer in time. A change may still take effect.
    #[error("the daemon at {target} did not answer within {after:?}")]
    Timeout {
        /// Where the client looked.
        target: Target,
        /// How long it waited.
        after: Duration,
    },
    /// The request makes no sense, and will not work if repeated.
    #[error("{0}")]
    InvalidRequest(String),
    /// The call is only for root and the daemon's own user, on the Unix socket.
    #[error("{0}")]
    NotAllowed(String),
    /// The daemon is at one of its limits; try again later.
    #[error("{0}")]
    Busy(String),
    /// The daemon tried and could not do it, as when a join finds no one.
    #[error("{0}")]
    Failed(String),
    /// Another user, or the daemon's settings, have a service of that name.
    #[error("{0}")]
    Taken(String),
    /// The daemon is shutting down.
    #[error("the daemon at {0} is stopping")]
    Stopping(Target),
    /// The call required a healthy node, and this one is failing or has yet to reach its cluster.
    #[error("{0}")]
    Unhealthy(String),
    /// The daemon does not know part of the request, so it could not answer what was asked.
    #[error(
        "the daemon at {0} is too old to select by service, filter a watch, list all members or \
         require health; upgrade and restart it"
    )]
    Unsupported(Target),
    /// Any other answer, such as that of an older daemon to a newer call.
    #[error("unexpected answer from {target}: {answer}")]
    Unexpected {
        /// Who answered.
        target: Target,
        /// The gRPC code and message.
        answer: String,
    },
}

impl Error {
    pub(crate) fn from_transport(error: &(dyn StdError + 'static), target: &Target) -> Self {
        let target = target.clone();
        let causes = || iter::successors(Some(error), |&error| error.source());
        let io_error = causes().find_map(|cause| cause.downcast_ref::<io::Error>());
        match io_error.map(io::Error::kind) {
            Some(io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused) => {
                Self::NoDaemon(target)
            }
            Some(io::ErrorKind::PermissionDenied) => Self::SocketDenied(target),
            _ => Self::Connection {
                target,
                cause: causes().last().unwrap_or(error).to_string(),
            },
        }
    }

    pub(crate) fn from_status(status: &Status, target: &Target) -> Self {
        // A status that the daemon sent has no source; one made up by the transport has.
        if let Some(source) = status.source() {
            return Self::from_transport(source, target);
        }
        let message = status.message().to_owned();
        match status.code() {
            Code::InvalidArgument => Self::InvalidRequest(message),
            Code::PermissionDenied => Self::NotAllowed(message),
            Code::ResourceExhausted => Self::Busy(message),
            Code::AlreadyExists => Self::Taken(message),
            Code::FailedPrecondition => Self::Failed(message),
            Code::Unavailable if status.metadata().contains_key(UNHEALTHY_KEY) => {
                Self::Unhealthy(message)
            }
            Code::Unavailable => Self::Stopping(target.clone()),
            code => Self::Unexpected {
                target: target.clone(),
                answer: format!("{code:?} {message}").trim_end().to_owned(),
            },
        }
    }
}
