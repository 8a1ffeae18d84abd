//! Greetings: the one record that each end of a link offers of itself.

use std::sync::Arc;

use peerlot_identity::{NodeId, Record};
use rand::RngExt;

use super::Node;
use super::members::Arrival;
use super::own::supersedes;
use crate::links::Purpose;
use crate::{Effect, Farewell, LinkId, Message, Notice, Refusal};

/// Callers counted in a round, so that calling often buys nothing.
const CALLERS_PER_ROUND: usize = 2;

/// A reservoir sample of this round's callers.
#[derive(Default)]
pub(super) struct Callers {
    chosen: Vec<Arc<Record>>,
    calls: usize,
}

impl Node {
    pub(super) fn on_hello(
        &mut self,
        link: LinkId,
        peer: NodeId,
        record: Arc<Record>,
        instance: u64,
    ) {
        let from_newcomer = self.is_newcomer(&record);
        let Some(entry) = self.links.get_mut(link) else {
            return;
        };
        // A caller contributes its own record, once.
        if record.id() != peer || entry.greeting.is_some() {
            self.refuse(if record.id() == peer {
                Refusal::Unsolicited
            } else {
                Refusal::Impersonation
            });
            self.close(link, Farewell::Misbehaved);
            return;
        }
        entry.greeting = Some(record.clone());
        entry.from_newcomer = from_newcomer;
        let (purpose, remote, vouches) = (entry.purpose, entry.remote, entry.vouches_for(&record));
        if purpose == Purpose::Probe && entry.request.is_none() {
            entry.deadline = None;
        }
        if purpose == Purpose::Join {
            self.joining.note_seed(remote, peer);
            self.notify(Notice::Reached {
                link,
                record: record.clone(),
            });
        }
        if peer == self.id() {
            self.meet_own_key(link, record, instance);
            return;
        }
        let buried = self
            .members
            .tombstones
            .entries
            .get(&peer)
            .map(|tombstone| &tombstone.record);
        match self
            .held_record(&peer)
            .or(buried)
            .filter(|known| supersedes(known, &record))
        {
            // It has lost its sequence number, or has a clone. Either way it needs to see this.
            Some(newer) => self.send(link, Message::news_of(newer.clone())),
            None if vouches
                && buried.is_some_and(|old| !old.has_left() || supersedes(&record, old)) =>
            {
                self.members.tombstones.entries.shift_remove(&peer);
                self.retry_succeeded();
            }
            None => {}
        }
        // A caller is not admitted yet, and must stay among the peers that are stored meanwhile.
        if !self.joining.is_first_join() {
            self.joining.forget(&peer);
        }
        let invited = purpose != Purpose::Inbound && self.held_record(&peer).is_none();
        let arrival = match purpose {
            _ if !invited => Arrival::Pushed,
            // A lost peer was in the sample before, so letting it back in is fair.
            Purpose::Join if self.members.sampler.is_depleted() => Arrival::Trusted,
            _ => Arrival::Counted,
        };
        let fate = self.offer(&record, arrival);
        if fate.changed_memory() && self.members.sampler.holds_everyone() {
            self.pass_on(record, fate, link);
        } else if fate.is_sighting() && purpose == Purpose::Inbound {
            self.note_caller(record);
        }
        if purpose == Purpose::Probe {
            self.prune_links();
        }
    }

    fn note_caller(&mut self, record: Arc<Record>) {
        let callers = &mut self.callers;
        callers.calls += 1;
        if callers.chosen.len() < CALLERS_PER_ROUND {
            callers.chosen.push(record);
        } else if let Some(slot) = callers
            .chosen
            .get_mut(self.rng.random_range(0..callers.calls))
        {
            *slot = record;
        }
    }

    pub(super) fn hear_callers(&mut self) {
        self.callers.calls = 0;
        while let Some(record) = self.callers.chosen.pop() {
            if !self.joining.is_first_join() && self.offer(&record, Arrival::Counted).is_sighting()
            {
                self.effects.push_back(Effect::Heard {
                    relay: record.id(),
                    records: vec![record],
                });
            }
        }
    }
}
