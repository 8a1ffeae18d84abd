//! Rust client for the peerlot daemon.
//!
//! ```no_run
//! use peerlot_client::{Client, DEFAULT_SOCKET, Draw};
//!
//! # async fn example() -> Result<(), peerlot_client::Error> {
//! let client = Client::connect(DEFAULT_SOCKET).await?;
//! for peer in client.peers(3).await? {
//!     println!("{} at {:?}", peer.name, peer.addresses);
//! }
//! let nearby = client.draw(Draw::new(2).tag("zone", "a")).await?.peers;
//! let web = client.draw(Draw::new(1).service("web").require_healthy()).await?;
//! if let Some(peer) = web.peers.first() {
//!     println!("http://{}/", peer.endpoints[0]);
//! }
//! # Ok(())
//! # }
//! ```

mod client;
mod draw;
mod error;
mod follow;
mod issuer;
mod register;
mod selection;
mod stream;

pub use client::{Client, DEFAULT_SOCKET};
pub use draw::Draw;
pub use error::{Error, Target};
pub use follow::Follower;
pub use peerlot_proto::v1 as proto;
pub use proto::watch_peers_response::Event;
pub use proto::{Change, ChangeReason, Health, Member, MemberState, Peer, Problem, Snapshot};
pub use register::{Registration, Service, ServiceState};
pub use selection::Selection;
pub use stream::Subscription;

/// A node's tags, by key.
pub type Tags = std::collections::BTreeMap<String, String>;
