//! Who has registered what, and which of it the node announces.

use std::collections::BTreeSet;
use std::time::Duration;

use peerlot_gossip::Profile;
use peerlot_identity::limits::{MAX_SERVICES, check_services};
use peerlot_identity::{Record, SERVICES_TAG, Services};
use peerlot_proto::v1::{RegisterResponse, ServiceStatus};
use tokio::sync::watch;
use tracing::info;

use super::Service;
use super::pacing::Pacing;

/// Names that one member of the socket's group may hold, so that it cannot take every place.
const MAX_NAMES_PER_USER: usize = MAX_SERVICES / 4;
/// Registrations of one name at a time: a few workers, and those that are replacing them.
const MAX_LEASES_PER_NAME: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    Settings,
    /// Root or the daemon's own user.
    Admin(u32),
    /// Another user who may open the socket.
    Member(u32),
}

impl Owner {
    fn uid(self) -> Option<u32> {
        match self {
            Self::Settings => None,
            Self::Admin(uid) | Self::Member(uid) => Some(uid),
        }
    }
}

/// Why a registration is refused, each with a sentence for the caller.
#[derive(Debug, PartialEq)]
pub enum Refusal {
    Taken(String),
    RuledOut(String),
    NoRoom(String),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct LeaseId(u64);

struct Lease {
    id: LeaseId,
    owner: Owner,
    name: String,
    port: u16,
    /// Why its check keeps it from being offered.
    fault: Option<String>,
    /// The lease lasts as long as this has a receiver.
    state: watch::Sender<RegisterResponse>,
}

pub struct Registry {
    /// Oldest first.
    leases: Vec<Lease>,
    last_id: u64,
    /// What the gossip core was last told, most important first.
    announced: Vec<(String, u16)>,
    pacing: Pacing,
    /// That of the record that was last counted.
    sequence: u64,
    next_update: Option<Duration>,
}

impl Registry {
    pub fn new(round: Duration) -> Self {
        Self {
            leases: Vec::new(),
            last_id: 0,
            announced: Vec::new(),
            pacing: Pacing::new(round),
            sequence: 0,
            next_update: None,
        }
    }

    /// Whether a user may register this name on a node with this profile.
    pub fn admits(&self, owner: Owner, name: &str, profile: &Profile) -> Result<(), Refusal> {
        if !profile.certificate.allows_service(name) {
            return Err(Refusal::RuledOut(ruled_out(name)));
        }
        let live = || self.leases.iter().filter(|it| !it.state.is_closed());
        let namesakes = || live().filter(|it| it.name == name);
        if let Some(other) = namesakes().find(|it| it.owner != owner) {
            return Err(Refusal::Taken(match other.owner.uid() {
                None => format!("the service {name} is already in the daemon's settings"),
                Some(uid) => format!("the service {name} is already registered by user {uid}"),
            }));
        }
        if namesakes().count() >= MAX_LEASES_PER_NAME {
            return Err(Refusal::NoRoom(format!(
                "the service {name} is registered {MAX_LEASES_PER_NAME} times, which is the limit"
            )));
        }
        let own = live().filter(|it| it.owner == owner && it.name != name);
        let own = BTreeSet::from_iter(own.map(|it| &it.name));
        if matches!(owner, Owner::Member(_)) && own.len() >= MAX_NAMES_PER_USER {
            return Err(Refusal::NoRoom(format!(
                "this user has registered {MAX_NAMES_PER_USER} services, which is the limit"
            )));
        }
        let mut all = Services::from_iter(live().map(|it| (it.name.clone(), it.port)));
        match all.insert(name.to_owned(), 1) {
            Some(_) => Ok(()),
            None => check_services(&all, &profile.tags).map_err(|error| {
                Refusal::NoRoom(format!("the service {name} does not fit: with it {error}"))
            }),
        }
    }

    /// Adds a lease, which reports to `state` and ends when that has no receiver.
    pub fn add(
        &mut self,
        owner: Owner,
        name: String,
        service: &Service,
        state: watch::Sender<RegisterResponse>,
    ) -> LeaseId {
        self.last_id += 1;
        let unchecked = |_| "its check has yet to pass".to_owned();
        self.leases.push(Lease {
            id: LeaseId(self.last_id),
            owner,
            name,
            port: service.port,
            fault: service.check.as_ref().map(unchecked),
            state,
        });
        self.invalidate();
        LeaseId(self.last_id)
    }

    pub fn checked(&mut self, id: LeaseId, verdict: Result<(), String>) {
        if let Some(lease) = self.leases.iter_mut().find(|it| it.id == id) {
            lease.fault = verdict.err().map(|why| format!("its check fails: {why}"));
            self.invalidate();
        }
    }

    /// Call it when a lease has ended.
    pub fn invalidate(&mut self) {
        self.next_update = Some(Duration::ZERO);
    }

    pub fn next_deadline(&self) -> Option<Duration> {
        self.next_update
    }

    /// Whether it is time for [`announce`](Self::announce) and then [`report`](Self::report).
    pub fn is_due(&self, now: Duration, record: &Record) -> bool {
        record.sequence() != self.sequence || self.next_update.is_some_and(|due| due <= now)
    }

    /// The services that the node should offer from now on, if that has changed.
    pub fn announce(&mut self, now: Duration, record: &Record) -> Option<Vec<(String, u16)>> {
        self.count(now, record);
        self.leases.retain(|lease| !lease.state.is_closed());
        let changed = self.pacing.may_change(now) && self.change(now);
        let is_settled = self.plan(|_| true) == self.announced;
        self.next_update = (!is_settled).then(|| now + self.pacing.tick());
        changed.then(|| self.announced.clone())
    }

    fn count(&mut self, now: Duration, record: &Record) {
        if std::mem::replace(&mut self.sequence, record.sequence()) != record.sequence() {
            self.pacing.signed(now);
        }
    }

    fn change(&mut self, now: Duration) -> bool {
        let next =
            self.plan(|name| self.pacing.may_offer(now) && !self.pacing.is_damped(name, now));
        if next == self.announced {
            return false;
        }
        for (name, port) in self.announced.iter().filter(|it| !next.contains(it)) {
            let mut leases = self.leases.iter();
            let lease = leases.find(|it| it.name == *name && it.port == *port);
            let reason = lease.map_or("it is no longer registered", |it| {
                (it.fault.as_deref()).unwrap_or("another registration takes its place")
            });
            info!(name, port, reason, "withdrew a service");
            self.pacing.withdrew(name, now);
        }
        let mut has_offer = false;
        for (name, port) in next.iter().filter(|it| !self.announced.contains(it)) {
            info!(name, port, "offering a service");
            has_offer = true;
        }
        self.pacing.changed(has_offer, now);
        self.announced = next;
        true
    }

    /// For each name, the port of the newest lease that works and is announced or `may_offer` it.
    /// The settings' services come first and then the oldest, which keep their room the longest.
    fn plan(&self, may_offer: impl Fn(&str) -> bool) -> Vec<(String, u16)> {
        let (mut plan, mut seen) = (Vec::new(), BTreeSet::new());
        let configured = self.leases.iter().filter(|it| it.owner == Owner::Settings);
        for first in configured.chain(&self.leases) {
            let name = &first.name;
            if seen.insert(name) {
                let mut leases = self.working(name).filter(|it| it.owner == first.owner);
                let chosen = leases.rfind(|it| self.is_announced(it) || may_offer(name));
                plan.extend(chosen.map(|it| (name.clone(), it.port)));
            }
        }
        plan
    }

    fn working(&self, name: &str) -> impl DoubleEndedIterator<Item = &Lease> {
        let leases = self.leases.iter();
        leases.filter(move |it| it.name == name && it.fault.is_none())
    }

    fn is_announced(&self, lease: &Lease) -> bool {
        let mut announced = self.announced.iter();
        announced.any(|(name, port)| *name == lease.name && *port == lease.port)
    }

    /// Tells each lease's holder where it stands, given the node's record as it is now.
    pub fn report(&mut self, now: Duration, record: &Record) {
        self.count(now, record);
        for lease in &self.leases {
            let obstacle = self.obstacle(lease, now, record);
            let state = RegisterResponse {
                offered: obstacle.is_none(),
                reason: obstacle.unwrap_or_default(),
            };
            if *lease.state.borrow() != state {
                lease.state.send_replace(state);
            }
        }
    }

    fn obstacle(&self, lease: &Lease, now: Duration, record: &Record) -> Option<String> {
        let name = &lease.name;
        let is_overruled = |other: &Lease| other.name == *name && other.owner == Owner::Settings;
        let is_newest = || self.working(name).last().map(|it| it.port) == Some(lease.port);
        let reason = if !record.certificate().allows_service(name) {
            return Some(ruled_out(name));
        } else if lease.owner != Owner::Settings && self.leases.iter().any(is_overruled) {
            "the daemon's settings now have a service of this name"
        } else if let Some(fault) = &lease.fault {
            fault
        } else if record.services().get(name) == Some(&lease.port) {
            return None;
        } else if self.is_announced(lease) {
            "the node's tags and other services leave no room for it in the node's record"
        } else if !is_newest() {
            "a newer registration of this name has taken its place"
        } else if self.pacing.is_damped(name, now) {
            "it was withdrawn several times lately, so it waits before it is offered again"
        } else {
            "it waits for the node's next announcement"
        };
        Some(reason.to_owned())
    }

    pub fn statuses(&self) -> Vec<ServiceStatus> {
        let status = |lease: &Lease| {
            let RegisterResponse { offered, reason } = lease.state.borrow().clone();
            ServiceStatus {
                name: lease.name.clone(),
                port: lease.port.into(),
                offered,
                reason,
                uid: lease.owner.uid(),
            }
        };
        let names = BTreeSet::from_iter(self.leases.iter().map(|it| &it.name));
        let named = |name| self.leases.iter().filter(move |it| &it.name == name);
        names.into_iter().flat_map(named).map(status).collect()
    }
}

fn ruled_out(name: &str) -> String {
    format!("the node's certificate does not list the service {name} in its tag {SERVICES_TAG}")
}
