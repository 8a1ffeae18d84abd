//! Records, and a stand-in for the gossip loop, for the API's unit tests.

use std::net::Ipv6Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use peerlot_gossip::{Change, ChangeKind};
use peerlot_identity::{AuthorityKey, Claims, Enrolment, NodeKey, Record, Tags};
use tokio::sync::{broadcast, mpsc, watch};

use crate::handle::{Handle, Peers, Status, Update};

pub const CERTIFICATE_START: u64 = 1_700_000_000;
pub const CERTIFICATE_END: u64 = CERTIFICATE_START + 365 * 86_400;

pub fn tags(pairs: &[(&str, &str)]) -> Tags {
    let owned = |&(key, value): &(&str, &str)| (key.to_owned(), value.to_owned());
    pairs.iter().map(owned).collect()
}

/// The record of `node-N`.
pub fn record(n: u8, pairs: &[(&str, &str)]) -> Arc<Record> {
    certified_record(n, &[], pairs)
}

/// The record of `node-N`, whose certificate has the tags `fixed`.
pub fn certified_record(n: u8, fixed: &[(&str, &str)], pairs: &[(&str, &str)]) -> Arc<Record> {
    let key = NodeKey::from_seed([n; 32]);
    let enrolment = Enrolment {
        node: key.id(),
        name: format!("node-{n}"),
        not_before: CERTIFICATE_START,
        not_after: CERTIFICATE_END,
        tags: tags(fixed),
    };
    let certificate = AuthorityKey::from_seed([255; 32]).issue(&enrolment);
    let claims = Claims {
        addresses: vec![([127, 0, 0, 1], 1000 + u16::from(n)).into()],
        tags: tags(pairs),
        sequence: 1,
        issued: CERTIFICATE_START,
        expires: CERTIFICATE_START + 600,
        left: false,
    };
    Arc::new(Record::sign(&key, &certificate.unwrap(), &claims).unwrap())
}

/// The same with `services`, and with two ports on 127.0.0.1 and one on ::1.
pub fn offering(
    n: u8,
    fixed: &[(&str, &str)],
    pairs: &[(&str, &str)],
    services: &[(&str, u16)],
) -> Arc<Record> {
    let plain = certified_record(n, fixed, pairs);
    let more = [([127, 0, 0, 1], 1).into(), (Ipv6Addr::LOCALHOST, 1).into()];
    let claims = Claims {
        addresses: [plain.addresses(), &more].concat(),
        tags: tags(pairs),
        sequence: 2,
        issued: plain.issued(),
        expires: plain.expires(),
        left: false,
    };
    let services = services.iter().map(|&(name, port)| (name.into(), port));
    let (key, services) = (NodeKey::from_seed([n; 32]), services.collect());
    Arc::new(Record::sign_with_services(&key, plain.certificate(), &claims, &services).unwrap())
}

/// The status of a node that is well.
pub fn status() -> Status {
    Status {
        record: record(0, &[]),
        published: Instant::now(),
        uptime: Duration::ZERO,
        strategy: "default",
        memory: 1024,
        withheld: 0,
        lost: 0,
        unreachable: None,
        clock_offset: None,
        population: 1,
        links: 0,
        seeds: 0,
        seed_errors: Default::default(),
        authority_expiries: vec![u64::MAX],
        state_error: None,
        reload_error: None,
        renews: false,
        renewal_error: None,
        issuer: Default::default(),
        log_blocked_for: Duration::ZERO,
        log_lines_lost: 0,
        clone_at: None,
        revoked: false,
        revocations: 0,
        divergence_bits: 0.0,
        alarm: false,
        counters: Default::default(),
        bytes_sent: 0,
        bytes_received: 0,
        services: Vec::new(),
    }
}

/// Publishes peers as the gossip loop does.
pub struct Publisher {
    pub handle: Handle,
    stopping: watch::Sender<bool>,
}

impl Publisher {
    pub fn new() -> Self {
        let stopping = watch::Sender::new(false);
        let handle = Handle {
            peers: Arc::default(),
            status: Arc::new(ArcSwap::from_pointee(status())),
            updates: broadcast::Sender::new(8),
            commands: mpsc::channel(1).0,
            issuer: None,
            stopping: stopping.subscribe(),
        };
        Self { handle, stopping }
    }

    pub fn publish(&self, kind: ChangeKind, record: Arc<Record>) {
        let before = self.handle.peers.load();
        let (version, mut records) = (before.version + 1, before.records.clone());
        records.retain(|held| held.id() != record.id());
        if matches!(kind, ChangeKind::Added | ChangeKind::Updated) {
            records.push(record.clone());
        }
        self.handle.peers.store(Arc::new(Peers {
            version,
            records,
            ..Peers::default()
        }));
        let changes = vec![Change {
            kind,
            record,
            hidden: Vec::new(),
        }];
        let _ = self
            .handle
            .updates
            .send(Arc::new(Update { version, changes }));
    }

    pub fn stop(&self) {
        self.stopping.send_replace(true);
    }
}
