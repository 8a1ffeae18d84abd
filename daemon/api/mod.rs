//! The local API: gRPC and HTTP on a Unix socket and optionally on loopback TCP, DNS, and the
//! metrics port.
//!
//! All of it runs on one thread of its own and reads the snapshots in `Handle`, so queries and
//! gossip never wait for each other. A call goes `listen` → `connection` → `call` → `router` →
//! `service`, and imports run the same way. HTTP/1 has `http1` in place of `call`, and the JSON routes
//! in `http` sit between `router` and `service`.

mod accept;
mod audit;
mod authority;
mod call;
mod client_stream;
mod connection;
mod convert;
mod dns;
mod draw;
mod grpc_health;
mod guard;
mod health;
mod http;
mod http1;
mod issuer;
mod limits;
mod listen;
mod members;
mod quota;
mod reflection;
mod registry;
mod request_body;
mod router;
mod service;
mod shutdown;
mod socket;
mod stats;
mod status;
mod streams;
#[cfg(test)]
mod testing;

pub use accept::accepted;
pub use health::{expiry_notice, problems};
pub use limits::{MAX_COUNT, MAX_R};
pub use listen::Listeners;
pub use stats::{Refusal, Stats};
pub use status::report;
