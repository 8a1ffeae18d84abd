//! QUIC links between peerlot nodes, authenticated by node key and certificate.
//!
//! One [`Endpoint`] owns a UDP socket, and both dials and accepts on it. A [`Link`] exists only
//! after its peer has shown a current certificate from a trusted authority and proved that it
//! holds the key. Links carry opaque messages: small ones as datagrams, which may be lost, and
//! others on a stream each, which arrive whole and in order.
//!
//! The one exception is a [`Visit`], by which a node gets its certificate from an issuer.
//!
//! What a stranger can make us spend is bounded here. How many links to keep, how fast to read
//! them, and whether a key is revoked are for the caller to decide.

mod endpoint;
mod error;
mod gate;
mod link;
mod listener;
mod quic;
mod reset;
mod runtime;
mod socket;
mod tls;
mod udp;
mod visit;

pub use endpoint::{Credentials, Endpoint, Options};
pub use error::{CloseReason, LinkError, Objection, Refused};
pub use link::Link;
pub use visit::Visit;
