//! Looks seeds up afresh for every attempt, and keeps track of why they fail.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fmt::Display;
use std::io;
use std::net::SocketAddr;

use peerlot_gossip::LinkId;
use peerlot_identity::Record;
use tracing::{info, warn};

use super::Daemon;
use super::effects::Event;

/// Addresses taken from one name. Each costs a handshake, and a few are enough to join.
pub const DIALS_PER_NAME: usize = 16;

#[derive(Default)]
pub struct Seeds {
    /// A look-up cannot be cancelled, so each name has at most one under way.
    resolving: BTreeSet<String>,
    dials: HashMap<LinkId, String>,
    pub errors: BTreeMap<String, String>,
}

impl Daemon {
    pub(super) fn resolve_seeds(&mut self) {
        for seed in &self.settings.seeds {
            if self.seeds.resolving.insert(seed.to_string()) {
                let (seed, events) = (seed.clone(), self.events.clone());
                tokio::spawn(async move {
                    let _ = events
                        .send(Event::SeedResolved(seed.to_string(), seed.resolve().await))
                        .await;
                });
            }
        }
        if self.seeds.resolving.is_empty() {
            self.node.dial_seeds(self.now(), &[]);
        }
    }

    pub(super) fn dial_seed(&mut self, seed: String, resolved: io::Result<Vec<SocketAddr>>) {
        self.seeds.resolving.remove(&seed);
        let mut addresses = resolved.unwrap_or_else(|error| {
            self.note_seed_error(seed.clone(), format!("cannot look the name up: {error}"));
            Vec::new()
        });
        rand::seq::SliceRandom::shuffle(&mut addresses[..], &mut rand::rng());
        addresses.truncate(DIALS_PER_NAME);
        // The core stops waiting for seeds when it has none to dial, so it hears of that last.
        if addresses
            .iter()
            .any(|&address| self.node.is_worth_dialling(address))
            || self.seeds.resolving.is_empty()
        {
            for link in self.node.dial_seeds(self.now(), &addresses) {
                self.seeds.dials.insert(link, seed.clone());
            }
        }
        if !addresses.is_empty() && !self.seeds.dials.values().any(|dialled| *dialled == seed) {
            self.clear_seed_error(&seed);
        }
    }

    pub(super) fn seed_answered(&mut self, link: LinkId, record: &Record) {
        let Some(seed) = self.seeds.dials.remove(&link) else {
            return;
        };
        // One answer is enough for a name with many addresses.
        self.seeds.dials.retain(|_, dialled| *dialled != seed);
        if (self.clear_seed_error(&seed) || self.node.peers().count() <= 1)
            && record.id() != self.node.id()
        {
            info!(seed, name = record.name(), id = %record.id().short(), "reached a seed");
        }
    }

    /// Returns whether the link was a seed's.
    pub(super) fn seed_failed(&mut self, link: LinkId, error: &dyn Display) -> bool {
        let Some(seed) = self.seeds.dials.remove(&link) else {
            return false;
        };
        if !self.seeds.dials.values().any(|dialled| *dialled == seed) {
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
