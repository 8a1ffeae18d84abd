//! Keys, certificates and signed node records for peerlot.
//!
//! A node's id is its Ed25519 public key. A cluster [`Authority`] makes identities costly by
//! signing a [`Certificate`] for each, and may withdraw one with a [`Revocation`]. A node signs
//! its own [`Record`], which says where it is; relays can repeat or withhold it, never alter it.
//!
//! Those four types exist only once signed or verified, so holding one is proof. Validity in
//! time is a separate check, because this crate has no clock, no I/O and no randomness: times
//! are Unix seconds and come in as arguments.
//!
//! ```
//! use peerlot_identity::{AuthorityKey, Claims, Enrolment, NodeKey, Record, Tags, Verifier};
//!
//! let (authority, node) = (AuthorityKey::from_seed([1; 32]), NodeKey::from_seed([2; 32]));
//! let certificate = authority.issue(&Enrolment {
//!     node: node.id(),
//!     name: "web-1".into(),
//!     not_before: 0,
//!     not_after: 5_000,
//!     tags: Tags::new(),
//! })?;
//! let claims = Claims { addresses: vec!["127.0.0.1:7470".parse()?], expires: 600, ..Claims::default() };
//! let sent = Record::sign(&node, &certificate, &claims)?;
//!
//! let received = Verifier::new(vec![authority.authority(9_000)]).record(sent.bytes())?;
//! received.check_time(100)?;
//! assert_eq!(received.name(), "web-1");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod authority;
mod certificate;
mod envelope;
mod error;
mod key;
pub mod limits;
mod pem;
mod record;
mod revocation;
mod time;
mod verifier;
mod wire;

pub use authority::{Authority, AuthorityId, AuthorityKey};
pub use certificate::{Certificate, Enrolment, SERVICES_TAG};
pub use error::{InvalidField, VerifyError};
pub use key::{NodeId, NodeKey, ParseIdError};
pub use pem::{FileKind, PemError};
pub use record::{Claims, Record, fingerprint};
pub use revocation::Revocation;
pub use time::{TimeError, Timestamp};
pub use verifier::Verifier;

/// Labels on a node, such as `zone = "eu-1"`.
pub type Tags = std::collections::BTreeMap<String, String>;

/// The port of each service that a node offers, by its lower-case name.
pub type Services = std::collections::BTreeMap<String, u16>;
