//! Drives the registry of services: one task for each lease runs its check and notices its end.

use std::collections::BTreeMap;
use std::future::pending;
use std::time::Duration;

use peerlot_gossip::Now;
use peerlot_proto::v1::RegisterResponse;
use tokio::sync::{mpsc, watch};
use tokio::time::sleep;
use tracing::warn;

use super::Daemon;
use super::effects::Event;
use crate::handle::Lease;
use crate::services::{Check, LeaseId, Owner, Refusal, Service};

/// The pause between checks. It leaves a second for the withdrawal to reach every node.
const CHECK_PAUSE: Duration = Duration::from_secs(1);

/// The leases that the daemon holds for the services in its settings.
pub type Configured = BTreeMap<String, (Service, Lease)>;

impl Daemon {
    pub(super) fn register(
        &mut self,
        owner: Owner,
        name: String,
        service: Service,
    ) -> Result<Lease, Refusal> {
        self.registry.admits(owner, &name, self.node.profile())?;
        Ok(self.open_lease(owner, name, service))
    }

    /// Brings the leases in line with the settings. A service that has not changed stays offered.
    pub(super) fn configure_services(&mut self) {
        let mut before = std::mem::take(&mut self.configured_services);
        for (name, service) in self.settings.services.clone() {
            let lease = match before.remove(&name) {
                Some((old, lease)) if old == service => lease,
                _ => self.open_lease(Owner::Settings, name.clone(), service.clone()),
            };
            self.configured_services.insert(name, (service, lease));
        }
    }

    fn open_lease(&mut self, owner: Owner, name: String, service: Service) -> Lease {
        let (state, lease) = watch::channel(RegisterResponse::default());
        // Nobody else would hear why a service in the settings is never offered.
        let logged_as = (owner == Owner::Settings).then(|| name.clone());
        let id = self.registry.add(owner, name, &service, state.clone());
        let events = self.events.clone();
        tokio::spawn(async move {
            tokio::select! {
                biased;
                () = state.closed() => {}
                () = keep_checking(id, service.check, logged_as, &events) => {}
            }
            let _ = events.send(Event::LeaseEnded).await;
        });
        lease
    }

    pub(super) fn update_services(&mut self, now: Now) {
        if self.registry.is_due(now.elapsed, self.node.record()) {
            if let Some(services) = self.registry.announce(now.elapsed, self.node.record()) {
                self.node.set_services(now, services);
            }
            self.registry.report(now.elapsed, self.node.record());
            self.publisher.invalidate_status();
        }
    }
}

/// Tells the loop the check's first verdict, and each that differs from the one before.
async fn keep_checking(
    id: LeaseId,
    check: Option<Check>,
    mut logged_as: Option<String>,
    events: &mpsc::Sender<Event>,
) {
    let Some(check) = check else {
        return pending().await;
    };
    let mut last = None;
    loop {
        let verdict = check.run().await;
        if let (Some(name), Err(reason)) = (logged_as.take(), &verdict) {
            warn!(
                name,
                reason, "a service is not offered until its check passes"
            );
        }
        if last.as_ref() != Some(&verdict) {
            last = Some(verdict.clone());
            let _ = events.send(Event::Checked(id, verdict)).await;
        }
        sleep(CHECK_PAUSE).await;
    }
}
