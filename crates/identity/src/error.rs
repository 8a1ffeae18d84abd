//! Why something could not be signed or was not believed.

use std::net::SocketAddr;

use crate::limits::MAX_RECORD_LIFETIME;
use crate::{AuthorityId, Timestamp};

/// A field that no certificate or record may hold.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidField {
    /// A text that must say something is blank.
    #[error("{0} is empty")]
    Empty(&'static str),
    /// A text is over its limit.
    #[error("{what} is {bytes} bytes long, and the limit is {limit}")]
    TooLong {
        /// Which text.
        what: &'static str,
        /// Its length.
        bytes: usize,
        /// The most allowed.
        limit: usize,
    },
    /// A list is over its limit.
    #[error("there are {count} {what}, and the limit is {limit}")]
    TooMany {
        /// What was counted.
        what: &'static str,
        /// How many there are.
        count: usize,
        /// The most allowed.
        limit: usize,
    },
    /// A text holds a control character or another that is not allowed there.
    #[error("{what} may not contain the character '{}'", character.escape_default())]
    Character {
        /// Which text.
        what: &'static str,
        /// The first such character.
        character: char,
    },
    /// An address that nobody could dial.
    #[error("{address} {problem}, so no peer could dial it")]
    Address {
        /// The address.
        address: SocketAddr,
        /// What is wrong with it.
        problem: &'static str,
    },
    /// The period of validity is backwards.
    #[error("the validity ends before it starts")]
    EndsBeforeStart,
    /// A record would live this many seconds, which is too long.
    #[error("the record's lifetime is {0} s, and the limit is {MAX_RECORD_LIFETIME} s")]
    Lifetime(u64),
    /// The id is off the curve, or a weak key for which anybody could sign.
    #[error("the node id is not a usable Ed25519 public key")]
    UnusableKey,
    /// A record was to be signed by a key that its certificate does not name.
    #[error("the certificate was issued for another key")]
    KeyMismatch,
    /// A service's name or port has the fault given.
    #[error("a service's {0}")]
    Service(&'static str),
}

/// Why received or stored bytes were refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum VerifyError {
    /// The bytes do not decode.
    #[error("it is malformed: {0}")]
    Malformed(&'static str),
    /// The bytes are over the limit for their kind.
    #[error("it is {bytes} bytes long, and the limit is {limit}")]
    TooLarge {
        /// Their length.
        bytes: usize,
        /// The most allowed.
        limit: usize,
    },
    /// The format is that of a later release.
    #[error("it has format version {0}, which this release cannot read")]
    UnsupportedVersion(u32),
    /// A field is out of bounds.
    #[error(transparent)]
    Invalid(#[from] InvalidField),
    /// The signer is not among the trusted authorities.
    #[error("it is from authority {0}, which is not trusted here")]
    UnknownAuthority(AuthorityId),
    /// The certificate runs past the expiry of its authority, given here.
    #[error("it would outlast its authority, which expires at {}", Timestamp(*.0))]
    OutlivesAuthority(u64),
    /// The bytes were forged or altered.
    #[error("its signature is wrong, so it was altered or forged")]
    BadSignature,
}
