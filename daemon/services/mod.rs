//! The services that this node offers for local applications.
//!
//! Each registration, from the API or the settings, is a lease in the [`Registry`]. The registry
//! reads no clock and does no I/O: `run/services.rs` runs the checks and tells it what happened, and
//! it answers with what the node's record should say. [`pacing`] decides when that may change.

mod check;
mod pacing;
mod registry;
#[cfg(test)]
mod tests;

pub use check::Check;
pub use registry::{LeaseId, Owner, Refusal, Registry};

/// Where a service listens, and how to tell that it works.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Service {
    pub port: u16,
    pub check: Option<Check>,
}
