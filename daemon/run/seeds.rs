//! Looks seeds up afresh for every attempt, and keeps track of why they fail.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt::Display;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use peerlot_gossip::LinkId;
use peerlot_identity::Record;
use rand::seq::SliceRandom;
use tracing::{info, warn};

use super::Daemon;
use super::attempts::Attempts;
use super::effects::Event;

/// Addresses taken from one name. Each costs a handshake, and a few are enough to join.
const DIALS_PER_NAME: usize = 16;

#[derive(Default)]
pub struct Seeds {
    /// The names with a look-up under way.
    lookups: BTreeMap<String, Attempts>,
    dials: HashMap<LinkId, String>,
    /// Seeds that have answered while the node had no peers, and has had none since.
    answered_in_vain: BTreeSet<String>,
    pub errors: BTreeMap<String, String>,
}

impl Seeds {
    pub fn peers_changed(&mut self) {
        self.answered_in_vain.clear();
    }

    pub fn forget_errors(&mut self) {
        self.errors.clear();
        self.answered_in_vain.clear();
    }

    /// Whether a seed is being tried or has failed, so that it may yet lead to a cluster.
    pub fn are_pending(&self) -> bool {
        self.is_resolving()
            || !self.dials.is_empty()
            || !self.answered_in_vain.is_empty()
            || !self.errors.is_empty()
    }

    fn is_resolving(&self) -> bool {
        self.lookups.values().any(Attempts::is_waiting)
    }

    fn is_dialling(&self, seed: &str) -> bool {
        self.dials.values().any(|dialled| dialled == seed)
    }
}

/// Those of a name's addresses to dial now. Chance decides, so that each gets its turn.
pub fn choose_dials(mut addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    addresses.shuffle(&mut rand::rng());
    addresses.truncate(DIALS_PER_NAME);
    addresses
}

impl Daemon {
    pub(super) fn resolve_seeds(&mut self) {
        let now = self.now();
        for seed in self.settings.seeds.clone() {
            let name = seed.to_string();
            let lookups = self.seeds.lookups.entry(name.clone()).or_default();
            let overdue = lookups.is_overdue(now.elapsed);
            if lookups.try_begin(now.elapsed) {
                let (name, events) = (name.clone(), self.events.clone());
                tokio::spawn(async move {
                    let resolved = Event::SeedResolved(name, now.elapsed, seed.resolve().await);
                    let _ = events.send(resolved).await;
                });
            }
            if overdue {
                let error = "cannot look the name up: the resolver does not answer";
                self.note_seed_error(name, error.to_owned());
            }
        }
        if !self.seeds.is_resolving() {
            self.node.dial_seeds(now, &[]);
        }
    }

    pub(super) fn dial_seed(
        &mut self,
        seed: String,
        began: Duration,
        resolved: io::Result<Vec<SocketAddr>>,
    ) {
        if let Some(lookups) = self.seeds.lookups.get_mut(&seed) {
            lookups.end(began);
        }
        self.seeds.lookups.retain(|_, lookups| !lookups.is_idle());
        let addresses = choose_dials(resolved.unwrap_or_else(|error| {
            self.note_seed_error(seed.clone(), format!("cannot look the name up: {error}"));
            Vec::new()
        }));
        let dials = match self.seeds.is_resolving() {
            true => self.node.dial_seeds_so_far(self.now(), &addresses),
            false => self.node.dial_seeds(self.now(), &addresses),
        };
        for link in dials {
            self.seeds.dials.insert(link, seed.clone());
        }
        // No dial was needed: the seed is this node, or one of its peers.
        if !addresses.is_empty()
            && !self.seeds.is_dialling(&seed)
            && !self.seeds.answered_in_vain.contains(&seed)
        {
            self.clear_seed_error(&seed);
        }
    }

    pub(super) fn seed_answered(&mut self, link: LinkId, record: &Record) {
        let Some(seed) = self.seeds.dials.remove(&link) else {
            return;
        };
        // One answer is enough for a name with many addresses.
        self.seeds.dials.retain(|_, dialled| *dialled != seed);
        if record.id() == self.node.id() {
            self.seeds.answered_in_vain.remove(&seed);
            self.clear_seed_error(&seed);
        } else if self.node.peers().next().is_none()
            && !self.seeds.answered_in_vain.insert(seed.clone())
        {
            let (theirs, ours) = (record.addresses(), self.node.record().addresses());
            let error = format!(
                "it answers, but cannot be used as a peer: it advertises {theirs:?} and this node \
                 {ours:?}. Check that each can be dialled there, and compare the clocks"
            );
            self.note_seed_error(seed, error);
        } else if self.clear_seed_error(&seed) || self.node.peers().count() <= 1 {
            info!(seed, name = record.name(), id = %record.id().short(), "reached a seed");
        }
    }

    /// Returns whether the link was a seed's.
    pub(super) fn seed_failed(&mut self, link: LinkId, error: &dyn Display) -> bool {
        let Some(seed) = self.seeds.dials.remove(&link) else {
            return false;
        };
        if !self.seeds.is_dialling(&seed) {
            self.note_seed_error(seed, error.to_string());
        }
        true
    }

    fn note_seed_error(&mut self, seed: String, error: String) {
        if !self
            .settings
            .seeds
            .iter()
            .any(|current| current.to_string() == seed)
        {
            return;
        }
        // An error may show the time, so two texts can differ and say the same.
        let without_digits =
            |text: &str| text.replace(|character: char| character.is_ascii_digit(), "");
        if self
            .seeds
            .errors
            .get(&seed)
            .is_none_or(|earlier| without_digits(earlier) != without_digits(&error))
        {
            warn!(
                seed,
                "cannot join through a seed, and will keep trying: {error}"
            );
        }
        self.seeds.errors.insert(seed, error);
        self.publisher.invalidate_status();
    }

    fn clear_seed_error(&mut self, seed: &str) -> bool {
        self.publisher.invalidate_status();
        self.seeds.errors.remove(seed).is_some()
    }
}
