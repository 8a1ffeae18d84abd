//! Follows the host's addresses. Listing them can wait on the kernel, so it runs off the loop.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use peerlot_gossip::{Now, Profile};
use tokio::task::spawn_blocking;
use tracing::{debug, info, warn};

use super::Daemon;
use super::attempts::Attempts;
use super::effects::Event;
use crate::settings::{Seed, Settings, advertise};

/// While the addresses in use work, a new one can wait.
const CHECK_PERIOD: Duration = Duration::from_secs(20);
/// A node that has no peers, or cannot be dialled, may be waiting for an address or have changed
/// it. This is under a second, so that each default round has a check.
const URGENT_CHECK_PERIOD: Duration = Duration::from_millis(900);

pub struct Addresses {
    pub advertised: Vec<SocketAddr>,
    /// Those, and the host's own: what tells this node from a clone with the same settings.
    pub identifying: Vec<SocketAddr>,
    /// The names among the `advertise` entries, which an issuer puts in its tokens.
    pub host_names: Vec<Seed>,
}

impl Addresses {
    pub fn list(settings: &Settings, bound: SocketAddr) -> Result<Self> {
        let advertised = advertise::choose(settings, bound)?;
        let mut identifying = advertised.clone();
        if !settings.advertise.is_empty() {
            let mut automatic = settings.clone();
            automatic.advertise.clear();
            // A sandbox may forbid the listing.
            identifying.extend(advertise::choose(&automatic, bound).unwrap_or_default());
        }
        Ok(Self {
            advertised,
            identifying,
            host_names: advertise::host_names(settings, bound),
        })
    }
}

#[derive(Default)]
pub struct AddressChecks {
    attempts: Attempts,
    last_began: Duration,
    /// A check that began earlier used settings that have been replaced.
    pub settings_changed: Duration,
}

impl Daemon {
    pub(super) fn check_addresses_if_due(&mut self, now: Duration) {
        let since = now - self.address_checks.last_began;
        let due = since >= CHECK_PERIOD || (since >= URGENT_CHECK_PERIOD && self.may_have_moved());
        if due && self.address_checks.attempts.try_begin(now) {
            self.address_checks.last_began = now;
            let (settings, bound) = (self.settings.clone(), self.endpoint.local_addr());
            let events = self.events.clone();
            spawn_blocking(move || {
                let listed = Addresses::list(&settings, bound);
                let _ = events.blocking_send(Event::AddressesListed(now, listed));
            });
        }
    }

    fn may_have_moved(&self) -> bool {
        self.node.peers().next().is_none() || self.node.unreachable().is_some()
    }

    pub(super) fn addresses_listed(
        &mut self,
        now: Now,
        began: Duration,
        listed: Result<Addresses>,
    ) {
        self.address_checks.attempts.end(began);
        if began < self.address_checks.settings_changed {
            return;
        }
        let addresses = match listed {
            Ok(addresses) => addresses,
            // The interface may come back with the address that it had.
            Err(error) => return debug!("keeping the advertised addresses: {error:#}"),
        };
        self.endpoint.set_host_addresses(&addresses.identifying);
        if addresses.advertised != self.node.profile().addresses {
            info!(advertise = ?addresses.advertised, "the host's addresses have changed");
            let profile = Profile {
                addresses: addresses.advertised,
                ..self.node.profile().clone()
            };
            if let Err(error) = self.node.set_profile(now, profile) {
                warn!(%error, "cannot advertise them");
            }
        }
    }
}
