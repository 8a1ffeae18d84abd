//! The seam between the gossip loop and everything that serves its results.
//!
//! The loop publishes immutable snapshots and readers load them without a lock, so a query never
//! waits for gossip, nor gossip for a query.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use peerlot_gossip::{Change, Counters, Verdict};
use peerlot_identity::{NodeId, Record, Tags};
use peerlot_proto::v1::{RegisterResponse, ServiceStatus};
use tokio::sync::{broadcast, mpsc, oneshot, watch};

use crate::enrol::issuer::Report;
use crate::enrol::issuer::service::Service;
use crate::monitor::Snapshot;
use crate::roster::Roster;
use crate::services::{self, Owner, Refusal};
use crate::settings::Seed;

/// The longest time between one [`Status`] and the next, however long a round is.
pub const HEARTBEAT: Duration = Duration::from_secs(2);
/// A status this old means that the loop is stuck. By then its peers have withheld the node.
pub const STALL_LIMIT: Duration = Duration::from_secs(5);

/// What the API and the metrics endpoint hold of a running node.
#[derive(Clone)]
pub struct Handle {
    pub peers: Arc<ArcSwap<Peers>>,
    pub status: Arc<ArcSwap<Status>>,
    /// Subscribe first, then load `peers`, and skip updates that the snapshot already includes.
    pub updates: broadcast::Sender<Arc<Update>>,
    pub commands: mpsc::Sender<Command>,
    /// Only on the issuer.
    pub issuer: Option<Service>,
    /// Turns true when the node has left, so that servers end their streams.
    pub stopping: watch::Receiver<bool>,
}

/// Every peer that a draw could return.
#[derive(Default)]
pub struct Peers {
    pub version: u64,
    pub records: Vec<Arc<Record>>,
    pub hidden: Hidden,
    pub reliability: Reliability,
    /// How often they have turned [`Reliability::Unsound`] in this run.
    pub outages: u64,
    pub roster: Arc<Roster>,
}

/// Whether [`Peers`] can be taken for the truth about the cluster.
#[derive(Default)]
pub enum Reliability {
    #[default]
    Sound,
    /// Some have stopped answering, and the fault may be this node's. It holds the last sound ones.
    InDoubt(Arc<Peers>),
    /// With the cause, as a sentence for the caller.
    Unsound(String),
}

/// Addresses in the peers' records that are not served.
pub type Hidden = BTreeSet<(NodeId, SocketAddr)>;

/// The changes that led to one version of [`Peers`]. There are none if no peer changed.
pub struct Update {
    pub version: u64,
    pub changes: Vec<Change>,
}

/// Facts about the node, published at least once a round.
pub struct Status {
    /// The node's own record, which holds its certificate.
    pub record: Arc<Record>,
    pub published: Instant,
    pub uptime: Duration,
    pub strategy: &'static str,
    pub memory: usize,
    /// Peers kept out of draws because they missed a probe.
    pub withheld: usize,
    /// Peers that failed or expired during this run, and are still being retried.
    pub lost: usize,
    /// The peers that say that they cannot dial this node, if most do.
    pub unreachable: Option<Majority>,
    /// Seconds by which this clock is ahead of most peers', if that is 5 minutes or more either way.
    pub clock_offset: Option<(i64, Majority)>,
    /// Estimated members, this node included.
    pub population: usize,
    pub links: usize,
    pub seeds: usize,
    /// Why the last attempt on each seed failed; cleared when the seed answers.
    pub seed_errors: BTreeMap<String, String>,
    /// When each trusted authority stops being valid, in Unix seconds, soonest first.
    pub authority_expiries: Vec<u64>,
    /// Why the state file cannot be written, while that lasts.
    pub state_error: Option<String>,
    /// Why the last reload was refused; cleared by a good one.
    pub reload_error: Option<String>,
    /// Whether it gets its certificates from an issuer.
    pub renews: bool,
    /// Why that fails, once it has for long enough to matter.
    pub renewal_error: Option<String>,
    /// All zeros, unless the node is the issuer.
    pub issuer: Report,
    /// How long stderr has kept the log waiting.
    pub log_blocked_for: Duration,
    pub log_lines_lost: u64,
    /// Where another process answers with this node's key.
    pub clone_at: Option<SocketAddr>,
    pub revoked: bool,
    pub revocations: usize,
    pub divergence_bits: f64,
    pub alarm: bool,
    pub counters: Counters,
    pub bytes_sent: u64,
    pub bytes_received: u64,
    pub services: Vec<ServiceStatus>,
}

/// How many peers say the same about this node.
#[derive(Clone, Copy)]
pub struct Majority {
    pub agreeing: usize,
    pub asked: usize,
}

impl From<Verdict> for Majority {
    fn from(
        Verdict {
            agreeing, asked, ..
        }: Verdict,
    ) -> Self {
        Self { agreeing, asked }
    }
}

/// A registered service's state. Dropping it withdraws the service.
pub type Lease = watch::Receiver<RegisterResponse>;

/// A request that the gossip loop carries out. An error is a sentence for the caller.
pub enum Command {
    /// Answers with the tags now in force.
    SetTags {
        set: Tags,
        remove: Vec<String>,
        done: oneshot::Sender<Result<Tags, String>>,
    },
    /// Answers with the record of the first node reached at the seed.
    Join {
        seed: Seed,
        done: oneshot::Sender<Result<Arc<Record>, String>>,
    },
    /// Takes a signed revocation, as `Revocation::bytes` gives it, and spreads it.
    Revoke {
        revocation: Vec<u8>,
        done: oneshot::Sender<Result<(), String>>,
    },
    /// Offers a service, whose name is in lower case.
    Register {
        owner: Owner,
        name: String,
        service: services::Service,
        done: oneshot::Sender<Result<Lease, Refusal>>,
    },
    /// Answers with what `Monitor::audit` gives.
    Audit { done: oneshot::Sender<Snapshot> },
    /// Answers once the leave is on its way; the daemon then exits.
    Leave { done: oneshot::Sender<()> },
}
