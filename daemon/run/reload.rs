//! What changes while the daemon runs: the settings on SIGHUP, and the host's addresses.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use peerlot_gossip::{Now, Profile};
use peerlot_identity::{Authority, Verifier};
use tracing::{debug, info, warn};

use super::Daemon;
use crate::settings::{self, Settings, advertise};

/// Soon enough after a new DHCP lease, and a look costs one system call or two.
pub const ADDRESS_CHECK_PERIOD: Duration = Duration::from_secs(30);

impl Daemon {
    pub(super) fn reload(&mut self) {
        self.reload_error = self.try_reload().err().map(|error| format!("{error:#}"));
        match &self.reload_error {
            None => info!("reloaded the settings"),
            // Have each refusal logged with the problems of health, not only the first.
            Some(_) => self.publisher.forget_logged_problems(),
        }
        self.publisher.invalidate_status();
    }

    /// Checks everything before it changes anything.
    fn try_reload(&mut self) -> Result<()> {
        let now = self.now();
        let mut new = Settings::load(&self.settings.file)?;
        let credentials = settings::load_credentials(&new)?;
        ensure!(
            credentials.key.id() == self.node.id(),
            "{}: key: a node cannot change its key while it runs; restart it",
            new.file.display()
        );
        let mut profile = self.node.profile().clone();
        if credentials.certificate != profile.certificate {
            let usable = credentials.certificate.check_time(now.unix);
            usable.with_context(|| {
                format!(
                    "{}: the new certificate cannot be used",
                    new.certificate.display()
                )
            })?;
        }
        let waiting = keep_fixed_settings(&self.settings, &mut new);

        profile.certificate = credentials.certificate.clone();
        profile.addresses = advertise::choose(&new, self.endpoint.local_addr())?;
        // Tags set through the API stay, unless the file now says something new about them.
        let old_tags = &self.settings.tags;
        profile
            .tags
            .retain(|key, _| new.tags.contains_key(key) || !old_tags.contains_key(key));
        let changed = new
            .tags
            .iter()
            .filter(|&(key, value)| old_tags.get(key) != Some(value));
        profile
            .tags
            .extend(changed.map(|(key, value)| (key.clone(), value.clone())));
        self.node
            .set_profile(now, profile)
            .with_context(|| format!("{}: tags", new.file.display()))?;

        if credentials.authorities != self.authorities {
            self.authorities.clone_from(&credentials.authorities);
            *self.intake.verifier() = Verifier::new(self.authorities.clone());
            let trusted: Vec<_> = self.authorities.iter().map(Authority::id).collect();
            self.node.retain_authorities(now, &trusted);
        }
        self.endpoint.set_credentials(credentials);
        self.logging.set_level(new.log.level);
        let seeds_changed = new.seeds != self.settings.seeds;
        self.settings = new;
        if seeds_changed {
            self.seeds.errors.clear();
            self.resolve_seeds();
        }
        if !waiting.is_empty() {
            warn!(
                settings = waiting.join(", "),
                "some changes take effect only after a restart"
            );
        }
        Ok(())
    }

    pub(super) fn follow_interfaces(&mut self, now: Now) {
        if now.elapsed < self.next_address_check {
            return;
        }
        self.next_address_check = now.elapsed + ADDRESS_CHECK_PERIOD;
        match advertise::choose(&self.settings, self.endpoint.local_addr()) {
            Ok(addresses) if addresses != self.node.profile().addresses => {
                info!(advertise = ?addresses, "the host's addresses have changed");
                let profile = Profile {
                    addresses,
                    ..self.node.profile().clone()
                };
                if let Err(error) = self.node.set_profile(now, profile) {
                    warn!(%error, "cannot advertise them");
                }
            }
            Ok(_) => {}
            // The interface may come back with the address that it had.
            Err(error) => debug!("keeping the advertised addresses: {error:#}"),
        }
    }
}

/// Puts back the settings that only a restart can change, and names those that differed.
fn keep_fixed_settings(running: &Settings, new: &mut Settings) -> Vec<&'static str> {
    fn keep<T: PartialEq + Clone>(
        name: &'static str,
        running: &T,
        new: &mut T,
    ) -> Option<&'static str> {
        (std::mem::replace(new, running.clone()) != *running).then_some(name)
    }
    let differing = [
        keep("listen", &running.listen, &mut new.listen),
        keep("state_dir", &running.state_dir, &mut new.state_dir),
        keep("api", &running.api, &mut new.api),
        keep("metrics", &running.metrics, &mut new.metrics),
        keep("gossip", &running.gossip, &mut new.gossip),
        keep("sampler", &running.sampler, &mut new.sampler),
        keep("log.format", &running.log.format, &mut new.log.format),
    ];
    differing.into_iter().flatten().collect()
}
