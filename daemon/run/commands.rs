//! The requests that the API hands to the gossip loop.

use std::fmt::Display;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use peerlot_gossip::LinkId;
use peerlot_gossip::limits::MAX_REVOCATIONS;
use peerlot_identity::{Record, Tags};
use tokio::sync::oneshot;

use super::Daemon;
use super::effects::Event;
use super::seeds::choose_dials;
use crate::handle::Command;
use crate::settings::Seed;

pub type JoinReply = oneshot::Sender<Result<Arc<Record>, String>>;

/// A `Join` call, which is answered when one of its dials succeeds or all have failed.
pub struct PendingJoin {
    target: String,
    dials: Vec<LinkId>,
    reply: JoinReply,
}

impl Daemon {
    /// A caller that has gone away no longer needs its answer, so failures to send are ignored.
    pub(super) fn handle_command(&mut self, command: Command) {
        match command {
            Command::SetTags { set, remove, done } => {
                let outcome = self.set_tags(set, &remove);
                // The caller's next query must see the change.
                self.run_due_work();
                let _ = done.send(outcome);
            }
            Command::Revoke { revocation, done } => {
                let outcome = self.revoke(&revocation);
                self.run_due_work();
                let _ = done.send(outcome);
            }
            Command::Register {
                owner,
                name,
                service,
                done,
            } => {
                let outcome = self.register(owner, name, service);
                self.run_due_work();
                let _ = done.send(outcome);
            }
            Command::Join { seed, done } => self.begin_join(seed, done),
            Command::Audit { done } => drop(done.send(self.monitor.audit())),
            Command::Leave { .. } => unreachable!("the loop ends on this command"),
        }
    }

    fn set_tags(&mut self, set: Tags, remove: &[String]) -> Result<Tags, String> {
        let mut profile = self.node.profile().clone();
        let fixed = profile.certificate.tags();
        if let Some(key) = set
            .keys()
            .chain(remove)
            .find(|key| fixed.contains_key(*key))
        {
            return Err(format!(
                "the tag {key:?} is fixed in the certificate; only the authority can change it"
            ));
        }
        profile.tags.retain(|key, _| !remove.contains(key));
        profile.tags.extend(set);
        self.node
            .set_profile(self.now(), profile)
            .map_err(|error| error.to_string())?;
        Ok(self.node.record().tags().clone())
    }

    fn revoke(&mut self, bytes: &[u8]) -> Result<(), String> {
        let revocation = self.intake.verifier().revocation(bytes);
        let revocation =
            revocation.map_err(|error| format!("the revocation is refused: {error}"))?;
        if self.node.revoke(self.now(), revocation) {
            Ok(())
        } else {
            Err(format!(
                "the cluster already has {MAX_REVOCATIONS} revocations; rotate the authority to start afresh"
            ))
        }
    }

    fn begin_join(&self, seed: Seed, reply: JoinReply) {
        let events = self.events.clone();
        tokio::spawn(async move {
            let resolved = Event::JoinResolved(seed.to_string(), seed.resolve().await, reply);
            let _ = events.send(resolved).await;
        });
    }

    pub(super) fn dial_join(
        &mut self,
        target: &str,
        resolved: io::Result<Vec<SocketAddr>>,
        reply: JoinReply,
    ) {
        let now = self.now();
        let addresses = match resolved {
            Ok(addresses) => choose_dials(addresses).into_iter(),
            Err(error) => {
                return drop(reply.send(Err(format!("cannot look {target} up: {error}"))));
            }
        };
        let dials: Vec<_> = addresses
            .filter_map(|address| self.node.join(now, address))
            .collect();
        if dials.is_empty() {
            let _ = reply.send(Err(format!(
                "cannot join {target} now: too many dials are under way"
            )));
        } else {
            self.joins.push(PendingJoin {
                target: target.to_owned(),
                dials,
                reply,
            });
        }
    }

    pub(super) fn join_answered(&mut self, link: LinkId, record: Arc<Record>) {
        if record.id() == self.node.id() {
            self.join_failed(link, &"that is this node itself");
        } else if let Some(place) = self
            .joins
            .iter()
            .position(|join| join.dials.contains(&link))
        {
            let _ = self.joins.swap_remove(place).reply.send(Ok(record));
        }
    }

    /// Returns whether the link was a join's.
    pub(super) fn join_failed(&mut self, link: LinkId, error: &dyn Display) -> bool {
        let Some(place) = self
            .joins
            .iter()
            .position(|join| join.dials.contains(&link))
        else {
            return false;
        };
        self.joins[place].dials.retain(|&dial| dial != link);
        if self.joins[place].dials.is_empty() {
            let PendingJoin { target, reply, .. } = self.joins.swap_remove(place);
            let _ = reply.send(Err(format!("cannot join {target}: {error}")));
        }
        true
    }
}
