//! Why a link could not be made or has ended, in words for an operator.

use std::fmt;
use std::net::SocketAddr;

use peerlot_identity::{AuthorityId, NodeId, TimeError, VerifyError};
use quinn::{ConnectionError, TransportErrorCode, VarInt};
use rustls::AlertDescription;

/// Why one side closed a link. The number is the QUIC application error code.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CloseReason {
    /// It is no longer needed. Also what a dropped link, or a code of a later release, reads as.
    Done = 0,
    /// The closer is shutting down.
    Leaving = 1,
    /// The closer has no room for it now.
    Busy = 2,
    /// The other side's key is revoked.
    Revoked = 3,
    /// The other side broke the protocol or a limit.
    Misbehaved = 4,
    /// The other side's certificate has expired, or its authority is trusted no longer.
    Untrusted = 5,
}

impl CloseReason {
    pub(crate) fn code(self) -> VarInt {
        VarInt::from_u32(self as u32)
    }

    fn from_code(code: VarInt) -> Self {
        use CloseReason::*;
        [Leaving, Busy, Revoked, Misbehaved, Untrusted]
            .into_iter()
            .find(|reason| reason.code() == code)
            .unwrap_or(Done)
    }
}

/// Worded for the side that is told.
impl fmt::Display for CloseReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Done => "it no longer needs it",
            Self::Leaving => "it is shutting down",
            Self::Busy => "it is too busy",
            Self::Revoked => "it says that this node's key is revoked",
            Self::Misbehaved => "it says that this node broke the protocol or a limit",
            Self::Untrusted => "it no longer trusts this node's certificate",
        })
    }
}

/// What a peer held against our certificate. The peer has proved nothing by saying so.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Objection {
    /// It does not trust our authority.
    #[error("it does not trust this node's authority, so it may belong to another cluster")]
    UnknownAuthority,
    /// By its clock, our certificate is outside its validity.
    #[error("by its clock the certificate has expired or is not yet valid; compare the clocks")]
    OutOfDate,
    /// It dialled this address for another key.
    #[error("it expected another node at this address")]
    ExpectedAnotherNode,
    /// It found the certificate or our proof of the key invalid.
    #[error("it found the certificate invalid, or not that of this node's key")]
    Invalid,
}

/// Why a link could not be made or has ended. No message quotes text that a peer chose.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LinkError {
    /// The peer's certificate is from an authority that we do not trust.
    #[error(
        "the peer belongs to another cluster: its certificate is from authority {theirs}, \
         and this node's is from {ours}"
    )]
    ForeignAuthority {
        /// The authority that its certificate names.
        theirs: AuthorityId,
        /// The authority of our own certificate.
        ours: AuthorityId,
    },
    /// Another member answers at the address that we dialled.
    #[error("node {} answers at this address, not node {}", found.short(), expected.short())]
    WrongKey {
        /// The node that we dialled.
        expected: NodeId,
        /// The node whose certificate was shown.
        found: NodeId,
    },
    /// The peer's certificate is outside its validity, by our clock.
    #[error("the peer's certificate is {0}")]
    OutOfDate(TimeError),
    /// The peer's certificate is malformed or forged.
    #[error("the peer's certificate is invalid: {0}")]
    BadCertificate(VerifyError),
    /// The peer showed a member's certificate without holding its key.
    #[error("the peer does not hold the key of the certificate that it showed")]
    KeyNotHeld,
    /// The peer refused our certificate.
    #[error("the peer refused this node's certificate: {0}")]
    Rejected(Objection),
    /// The two sides speak no common version of the wire protocol.
    #[error("the peer is not peerlot, or is a release with no wire version in common")]
    NoCommonVersion,
    /// The peer closed the link, or turned the dial away as [`CloseReason::Busy`].
    #[error("the peer closed the link: {0}")]
    Closed(CloseReason),
    /// This side closed the link or the endpoint.
    #[error("this node closed the link")]
    ClosedHere,
    /// The peer no longer knows the link.
    #[error("the peer has forgotten the link, as it would after a restart")]
    Reset,
    /// A handshake or a message took too long, or the link was idle for too long.
    #[error("the peer did not answer in time; it may be down, or a firewall may be dropping UDP")]
    TimedOut,
    /// A message was over [`Options::max_message_bytes`](crate::Options::max_message_bytes).
    #[error("a message was over the limit of {limit} bytes")]
    TooLarge {
        /// The most allowed.
        limit: usize,
    },
    /// Our socket cannot send to the address.
    #[error("{remote} cannot be dialled from a socket that listens on {local}")]
    Unreachable {
        /// The address to dial.
        remote: SocketAddr,
        /// Our socket's address.
        local: SocketAddr,
    },
    /// One side found that the other broke QUIC or TLS.
    #[error("the link failed with a protocol error: {0}")]
    Protocol(String),
}

impl LinkError {
    pub(crate) fn from_quic(error: ConnectionError) -> Self {
        match error {
            ConnectionError::ApplicationClosed(close) => {
                Self::Closed(CloseReason::from_code(close.error_code))
            }
            ConnectionError::ConnectionClosed(close) => Self::from_peers_code(close.error_code),
            ConnectionError::TransportError(error) => Self::from_code(error.code),
            ConnectionError::VersionMismatch => Self::NoCommonVersion,
            ConnectionError::Reset => Self::Reset,
            ConnectionError::TimedOut => Self::TimedOut,
            ConnectionError::LocallyClosed | ConnectionError::CidsExhausted => Self::ClosedHere,
        }
    }

    fn from_peers_code(code: TransportErrorCode) -> Self {
        use AlertDescription::*;
        match alert(code) {
            Some(UnknownCA) => Self::Rejected(Objection::UnknownAuthority),
            Some(CertificateExpired) => Self::Rejected(Objection::OutOfDate),
            Some(AccessDenied) => Self::Rejected(Objection::ExpectedAnotherNode),
            Some(BadCertificate | DecryptError) => Self::Rejected(Objection::Invalid),
            _ if code == TransportErrorCode::CONNECTION_REFUSED => Self::Closed(CloseReason::Busy),
            // QUIC hides the reason for a close that comes before the handshake is confirmed.
            _ if code == TransportErrorCode::APPLICATION_ERROR => Self::Closed(CloseReason::Done),
            _ => Self::from_code(code),
        }
    }

    fn from_code(code: TransportErrorCode) -> Self {
        match alert(code) {
            Some(AlertDescription::NoApplicationProtocol) => Self::NoCommonVersion,
            Some(alert) => Self::Protocol(format!("TLS alert {alert:?}")),
            None => Self::Protocol(code.to_string()),
        }
    }
}

/// QUIC carries a TLS alert as the error code 0x100 plus its number (RFC 9001, section 4.8).
fn alert(code: TransportErrorCode) -> Option<AlertDescription> {
    let number = u64::from(code).checked_sub(0x100)?;
    u8::try_from(number).ok().map(AlertDescription::from)
}

/// An incoming handshake that failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("no link with {address}: {error}")]
pub struct Refused {
    /// Where it came from, or claimed to.
    pub address: SocketAddr,
    /// Why it failed.
    pub error: LinkError,
}
