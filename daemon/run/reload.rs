//! Reloading the settings on SIGHUP. The files are read off the loop, and then applied on it.

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use peerlot_transport::Credentials;
use tokio::task::spawn_blocking;
use tracing::{info, warn};

use super::Daemon;
use super::addresses::Addresses;
use super::attempts::{Attempts, OVERDUE_AFTER};
use super::effects::Event;
use crate::settings::{self, Settings};

#[derive(Default)]
pub struct Reloads {
    /// A signal that comes during a read gets another, since the files may have changed again.
    requested: bool,
    reads: Attempts,
    refusal: Option<String>,
}

impl Reloads {
    pub fn request(&mut self) {
        self.requested = true;
    }

    /// Why the last reload has not taken effect.
    pub fn error(&self, now: Duration, file: &Path) -> Option<String> {
        if !self.reads.is_overdue(now) {
            return self.refusal.clone();
        }
        let (file, seconds) = (file.display(), OVERDUE_AFTER.as_secs());
        Some(format!(
            "reading {file} and the files that it names has taken over {seconds} s"
        ))
    }
}

/// Everything that a reload needs from outside.
pub struct Reread {
    settings: Settings,
    credentials: Credentials,
    addresses: Addresses,
}

impl Reread {
    fn read(file: &Path, bound: SocketAddr) -> Result<Box<Self>> {
        let settings = Settings::load(file)?;
        Ok(Box::new(Self {
            credentials: settings::load_credentials(&settings)?,
            addresses: Addresses::list(&settings, bound)?,
            settings,
        }))
    }
}

impl Daemon {
    pub(super) fn reload_if_requested(&mut self, now: Duration) {
        if self.reloads.requested && self.reloads.reads.try_begin(now) {
            self.reloads.requested = false;
            let (file, bound) = (self.settings.file.clone(), self.endpoint.local_addr());
            let events = self.events.clone();
            spawn_blocking(move || {
                let _ = events.blocking_send(Event::Reread(now, Reread::read(&file, bound)));
            });
        }
    }

    pub(super) fn finish_reload(&mut self, began: Duration, reread: Result<Box<Reread>>) {
        if !self.reloads.reads.end(began) {
            return;
        }
        let outcome = reread.and_then(|reread| self.apply(*reread));
        self.reloads.refusal = outcome.err().map(|error| format!("{error:#}"));
        match &self.reloads.refusal {
            None => info!("reloaded the settings"),
            // Have each refusal logged with the problems of health, not only the first.
            Some(_) => self.publisher.forget_logged_problems(),
        }
        self.publisher.invalidate_status();
    }

    /// Checks everything before it changes anything.
    fn apply(&mut self, reread: Reread) -> Result<()> {
        let now = self.now();
        let Reread {
            settings: mut new,
            credentials,
            addresses,
        } = reread;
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
        profile.addresses = addresses.advertised;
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
        self.put_in_force(profile, credentials.authorities)
            .with_context(|| format!("{}: tags", new.file.display()))?;
        self.endpoint.set_host_addresses(&addresses.identifying);
        self.address_checks.settings_changed = now.elapsed;
        self.logging.set_level(new.log.level);
        let seeds_changed = new.seeds != self.settings.seeds;
        new.warnings.iter().for_each(|warning| warn!("{warning}"));
        self.settings = new;
        self.configure_services();
        self.enrolment.host_names = addresses.host_names;
        self.share_with_enrolment();
        self.enrolment.renew_now();
        if seeds_changed {
            self.seeds.forget_errors();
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
        keep("ca_dir", &running.ca_dir, &mut new.ca_dir),
        keep("api", &running.api, &mut new.api),
        keep("metrics", &running.metrics, &mut new.metrics),
        keep("dns", &running.dns, &mut new.dns),
        keep("gossip", &running.gossip, &mut new.gossip),
        keep("sampler", &running.sampler, &mut new.sampler),
        keep("log.format", &running.log.format, &mut new.log.format),
    ];
    differing.into_iter().flatten().collect()
}
