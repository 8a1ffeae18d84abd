//! The peerlot gossip protocol as a state machine: no sockets, no clock, no ambient randomness.
//!
//! A driver owns a [`Node`] and repeats three steps:
//!
//! 1. Tell it what happened: [`accepted`](Node::accepted), [`connected`](Node::connected) and
//!    [`closed`](Node::closed) for links, [`receive`](Node::receive) for a message that
//!    [`Intake`] has decoded and verified, and [`advance`](Node::advance) when
//!    [`next_deadline`](Node::next_deadline) has come.
//! 2. Carry out each [`Effect`] from [`poll_effect`](Node::poll_effect), until there is none.
//! 3. Wait for the next event or deadline.
//!
//! The daemon and the simulator are both such drivers. `docs/protocol.md` describes the exchanges,
//! and `docs/architecture.md` the machines inside a node.

mod bootstrap;
mod bounded;
mod checkup;
mod config;
pub mod costs;
mod counters;
mod detector;
mod dissemination;
mod effect;
mod event;
mod intake;
pub mod limits;
mod links;
mod message;
mod node;
mod own_record;
mod peers;
mod rates;
mod records;
mod scope;
#[cfg(test)]
mod testing;
mod trust;
mod wire;

pub use checkup::Verdict;
pub use config::{Config, Now, Profile, Remembered};
pub use counters::{Counters, Refusal};
pub use effect::{Change, ChangeKind, Effect, Farewell, LinkId, ListedId, Notice};
pub use intake::{Intake, Offence};
pub use limits::MAX_MESSAGE_BYTES;
pub use message::{Message, Report};
pub use node::Node;
pub use records::short_id;
