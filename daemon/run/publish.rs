//! Shows the node's state to the API, the log and systemd.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use peerlot_gossip::{Change, ChangeKind, Now, Refusal};
use peerlot_proto::v1::Problem;
use tokio::sync::{broadcast, mpsc, watch};
use tracing::{debug, info, warn};

use super::Daemon;
use crate::handle::{Command, HEARTBEAT, Handle, Peers, STALL_LIMIT, Status, Update};
use crate::{api, logging};

/// Updates that a watcher may fall behind by before it is told that it lagged.
const UPDATE_BACKLOG: usize = 256;
/// How often a problem that lasts is logged again.
const REMINDER: Duration = Duration::from_secs(24 * 3600);
/// The seeds and the monitor log these themselves, with more detail.
const LOGGED_ELSEWHERE: [&str; 3] = ["alone", "seeds_failing", "bias_alarm"];

pub struct Publisher {
    peers: Arc<ArcSwap<Peers>>,
    /// There is none until the API asks for its handle.
    status: Option<Arc<ArcSwap<Status>>>,
    updates: broadcast::Sender<Arc<Update>>,
    stopping: watch::Sender<bool>,
    changes: Vec<Change>,
    /// The round that the status is from, unless something has happened since.
    status_round: Option<u64>,
    status_time: Duration,
    /// When each present problem was last logged.
    logged: HashMap<String, Duration>,
}

impl Default for Publisher {
    fn default() -> Self {
        Self {
            peers: Arc::default(),
            status: None,
            updates: broadcast::Sender::new(UPDATE_BACKLOG),
            stopping: watch::Sender::new(false),
            changes: Vec::new(),
            status_round: None,
            status_time: Duration::ZERO,
            logged: HashMap::new(),
        }
    }
}

impl Publisher {
    #[deny(
        clippy::wildcard_enum_match_arm,
        clippy::match_wildcard_for_single_variants
    )]
    pub fn add(&mut self, change: Change) {
        let (name, id) = (change.record.name(), change.record.id());
        match change.kind {
            ChangeKind::Unresponsive => info!(name, id = %id.short(), "peer is unresponsive"),
            ChangeKind::Recovered => info!(name, id = %id.short(), "peer answers again"),
            ChangeKind::Failed => warn!(name, id = %id.short(), "peer failed"),
            ChangeKind::Left => info!(name, id = %id.short(), "peer left"),
            ChangeKind::Expired => info!(name, id = %id.short(), "peer's record expired"),
            ChangeKind::Added | ChangeKind::Updated | ChangeKind::Rotated | ChangeKind::Revoked => {
                debug!(name, id = %id.short(), kind = ?change.kind, "peer changed")
            }
            kind => info!(name, id = %id.short(), ?kind, "peer changed"),
        }
        self.changes.push(change);
        self.invalidate_status();
    }

    pub fn peers(&self) -> Arc<ArcSwap<Peers>> {
        self.peers.clone()
    }

    /// Marks the status as out of date.
    pub fn invalidate_status(&mut self) {
        self.status_round = None;
    }

    pub fn next_deadline(&self) -> Duration {
        self.status_time + HEARTBEAT
    }

    pub fn forget_logged_problems(&mut self) {
        self.logged.clear();
    }

    pub fn stop(&self) {
        self.stopping.send_replace(true);
    }

    fn log_problems(&mut self, now: Duration, problems: &[Problem]) {
        self.logged.retain(|code, _| {
            let lasts = problems.iter().any(|problem| problem.code == *code);
            if !lasts {
                info!(code, "a problem has cleared");
            }
            lasts
        });
        for Problem {
            code,
            message,
            advice,
            ..
        } in problems
        {
            if !LOGGED_ELSEWHERE.contains(&code.as_str())
                && self
                    .logged
                    .get(code)
                    .is_none_or(|&logged| now >= logged + REMINDER)
            {
                warn!(code, "{message}. {advice}");
                self.logged.insert(code.clone(), now);
            }
        }
    }
}

impl Daemon {
    pub(super) fn api_handle(&mut self, commands: mpsc::Sender<Command>) -> Handle {
        let status = Arc::new(ArcSwap::from_pointee(self.status(self.now())));
        let publisher = &mut self.publisher;
        Handle {
            peers: publisher.peers.clone(),
            status: publisher.status.insert(status).clone(),
            updates: publisher.updates.clone(),
            commands,
            issuer: self.enrolment.issuer.clone(),
            stopping: publisher.stopping.subscribe(),
        }
    }

    pub(super) fn publish(&mut self, now: Now) {
        let publisher = &mut self.publisher;
        if !publisher.changes.is_empty() {
            let version = publisher.peers.load().version + 1;
            publisher.peers.store(Arc::new(Peers {
                version,
                records: self.node.peers().cloned().collect(),
                hidden: self.node.hidden_addresses().collect(),
            }));
            // This fails only when nobody is watching.
            let _ = publisher.updates.send(Arc::new(Update {
                version,
                changes: std::mem::take(&mut publisher.changes),
            }));
        }
        let round = self.node.counters().rounds;
        let age = now.elapsed - publisher.status_time;
        if publisher.status_round.replace(round) == Some(round) && age < HEARTBEAT {
            return;
        }
        publisher.status_time = now.elapsed;
        if age >= STALL_LIMIT {
            warn!(
                seconds = age.as_secs(),
                "the gossip loop was stalled, and runs again"
            );
        }
        let held = publisher.peers.load().records.len();
        let status = self.status(now);
        let problems = api::problems(&status, held, now.unix);
        let summary = format!("Serving {held} of about {} peers", status.population - 1);
        self.systemd.show(match problems.first() {
            Some(worst) => format!("{summary}; {}", worst.message),
            None => summary,
        });
        self.publisher.log_problems(now.elapsed, &problems);
        if let Some(published) = &self.publisher.status {
            published.store(Arc::new(status));
        }
    }

    fn status(&self, now: Now) -> Status {
        let node = &self.node;
        let mut counters = node.counters().clone();
        counters.refuse(Refusal::HandshakeLimit, self.endpoint.overload_refusals());
        counters.refuse(Refusal::SendQueue, self.endpoint.dropped_sends());
        let mut authority_expiries: Vec<_> = self
            .authorities
            .iter()
            .map(|authority| authority.not_after())
            .collect();
        authority_expiries.sort_unstable();
        let (bytes_sent, bytes_received) = self.endpoint.traffic();
        Status {
            record: node.record().clone(),
            published: Instant::now(),
            uptime: now.elapsed,
            strategy: self.settings.sampler.strategy.name(),
            memory: self.settings.sampler.memory,
            withheld: node.withheld_count(),
            lost: node.lost_count(),
            unreachable: node.unreachable().map(Into::into),
            clock_offset: node
                .clock_offset()
                .map(|(offset, verdict)| (offset, verdict.into())),
            population: node.population(),
            links: node.link_count(),
            seeds: self.settings.seeds.len(),
            seed_errors: self.seeds.errors.clone(),
            authority_expiries,
            state_error: self.storage.error(now.elapsed),
            reload_error: self.reloads.error(now.elapsed, &self.settings.file),
            renews: self.settings.renews(),
            renewal_error: self.enrolment.renewal_error.clone(),
            issuer: self.enrolment.report.clone(),
            log_blocked_for: logging::blocked_for(),
            log_lines_lost: logging::lost_lines(),
            clone_at: node.clone_at(),
            revoked: node.is_revoked(&node.id()),
            revocations: node.revocation_count(),
            divergence_bits: self.monitor.divergence_bits(),
            alarm: self.monitor.alarm(),
            counters,
            bytes_sent,
            bytes_received,
        }
    }
}
