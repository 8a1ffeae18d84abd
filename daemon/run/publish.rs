//! Shows the node's state to the API, the log and systemd.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use peerlot_gossip::{Change, ChangeKind, Config, Now, Refusal, Remembered};
use peerlot_identity::NodeId;
use peerlot_proto::v1::{Health, Problem};
use peerlot_rate::{Rate, TokenBucket};
use tokio::sync::{broadcast, mpsc, watch};
use tracing::{debug, info, warn};

use super::Daemon;
use super::readiness::{Facts, Readiness, Verdict};
use crate::clock::unix_now;
use crate::handle::{Command, HEARTBEAT, Handle, Peers, Reliability, STALL_LIMIT, Status, Update};
use crate::roster::Roster;
use crate::{api, logging};

/// Updates that a watcher may fall behind by before it is told that it lagged.
const UPDATE_BACKLOG: usize = 256;
/// How often a problem that lasts is logged again.
const REMINDER: Duration = Duration::from_secs(24 * 3600);
/// The seeds and the monitor log these themselves, with more detail.
const LOGGED_ELSEWHERE: [&str; 3] = ["alone", "seeds_failing", "bias_alarm"];
/// The most members of a cluster whose joins are logged at `info`.
const SMALL_CLUSTER: usize = 100;
/// Joins logged at that level, so that churn cannot flood the log.
const JOIN_LINES: Rate = Rate::new(Duration::from_secs(10), 32);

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
    readiness: Readiness,
    roster: Arc<Roster>,
    /// Until then, the peers that it adds are not joining: it is.
    has_been_ready: bool,
    join_lines: TokenBucket,
}

impl Publisher {
    pub fn new(config: &Config, remembered: &Remembered) -> Self {
        Self {
            peers: Arc::default(),
            status: None,
            updates: broadcast::Sender::new(UPDATE_BACKLOG),
            stopping: watch::Sender::new(false),
            changes: Vec::new(),
            status_round: None,
            status_time: Duration::ZERO,
            logged: HashMap::new(),
            readiness: Readiness::new(config.probe_timeout, config.interval, remembered),
            roster: Arc::new(Roster::new(unix_now())),
            has_been_ready: false,
            join_lines: TokenBucket::default(),
        }
    }

    #[deny(
        clippy::wildcard_enum_match_arm,
        clippy::match_wildcard_for_single_variants
    )]
    pub fn add(&mut self, now: Now, change: Change) {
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
        if change.kind == ChangeKind::Unresponsive {
            self.readiness.withheld(now.elapsed);
        }
        self.roster.apply(&change, now.unix);
        self.changes.push(change);
        self.invalidate_status();
    }

    /// Notes a message from a peer, which may be the last of an exchange of members.
    pub fn heard(&mut self, now: Now, ends_exchange: bool) {
        if self.readiness.heard(now.elapsed, ends_exchange) {
            self.invalidate_status();
        }
    }

    pub fn revoked(&mut self, now: Now, id: NodeId, is_own: bool) {
        match is_own {
            true => Arc::make_mut(&mut self.roster).own_since = now.unix,
            false => self.roster.revoke(id, now.unix),
        }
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

    fn log_joins(&mut self, now: Duration) {
        for Change { kind, record, .. } in &self.changes {
            if *kind == ChangeKind::Added && self.join_lines.spend(JOIN_LINES, now, 1) {
                info!(name = record.name(), id = %record.id().short(), "peer joined");
            }
        }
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
        let held = match publisher.changes.is_empty() {
            true => publisher.peers.load().records.len(),
            false => self.node.peers().count(),
        };
        let status = self.status(now);
        let problems = api::problems(&status, held, now.unix);
        let reliability = self.reliability(now, held, &status, &problems);
        self.publish_peers(reliability);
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

    fn reliability(
        &mut self,
        now: Now,
        served: usize,
        status: &Status,
        problems: &[Problem],
    ) -> Reliability {
        let (node, publisher) = (&self.node, &mut self.publisher);
        let published = publisher.peers.load_full();
        let earlier = match &published.reliability {
            Reliability::InDoubt(earlier) => earlier,
            Reliability::Sound | Reliability::Unsound(_) => &published,
        };
        let facts = Facts {
            served,
            is_served: &|id| node.peer(id).is_some(),
            memory: status.memory,
            has_lost_peers: status.withheld + status.lost > 0,
            is_searching: &|| self.seeds.are_pending() || !node.remembered().peers.is_empty(),
            last_ready: &|| earlier.records.iter().map(|record| record.id()).collect(),
        };
        let verdict = publisher.readiness.judge(now.elapsed, &facts);

        let is_small = status.population <= SMALL_CLUSTER.min(status.memory);
        if publisher.has_been_ready && is_small {
            publisher.log_joins(now.elapsed);
        }
        if verdict == Verdict::Ready && !publisher.has_been_ready {
            publisher.has_been_ready = true;
            if served > 0 {
                info!(peers = served, "joined the cluster");
            }
        }

        if let Some(worst) = problems
            .first()
            .filter(|it| it.severity() == Health::Failing)
        {
            return Reliability::Unsound(format!("the node is failing: {}", worst.message));
        }
        let cause = match verdict {
            Verdict::Ready => return Reliability::Sound,
            Verdict::InDoubt if matches!(earlier.reliability, Reliability::Sound) => {
                return Reliability::InDoubt(earlier.clone());
            }
            Verdict::Joining if served == 0 => "the node has yet to reach its cluster",
            Verdict::Joining if !publisher.has_been_ready => {
                "the node is still learning its cluster's members"
            }
            Verdict::Joining | Verdict::InDoubt => {
                "the node lost touch with its cluster, and has yet to learn the members again"
            }
        };
        Reliability::Unsound(cause.to_owned())
    }

    /// Publishes a new version of the peers, if anything about them is new.
    fn publish_peers(&mut self, reliability: Reliability) {
        use Reliability::{InDoubt, Sound, Unsound};
        let publisher = &mut self.publisher;
        let before = publisher.peers.load_full();
        let (is_same, is_outage) = match (&before.reliability, &reliability) {
            (Sound, Sound) | (InDoubt(_), InDoubt(_)) => (true, false),
            (Unsound(old), Unsound(new)) => (old == new, false),
            (_, new) => (false, matches!(new, Unsound(_))),
        };
        if is_same && publisher.changes.is_empty() && Arc::ptr_eq(&before.roster, &publisher.roster)
        {
            return;
        }
        let version = before.version + 1;
        publisher.peers.store(Arc::new(Peers {
            version,
            records: self.node.peers().cloned().collect(),
            hidden: self.node.hidden_addresses().collect(),
            reliability,
            outages: before.outages + u64::from(is_outage),
            roster: publisher.roster.clone(),
        }));
        // This fails only when nobody is watching.
        let _ = publisher.updates.send(Arc::new(Update {
            version,
            changes: std::mem::take(&mut publisher.changes),
        }));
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
            services: self.registry.statuses(),
        }
    }
}
