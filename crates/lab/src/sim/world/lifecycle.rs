//! Starting and stopping nodes.

use std::time::Duration;

use peerlot_gossip::limits::MAX_ITEMS;
use peerlot_gossip::{Effect, Message, Node, Profile, Remembered};
use peerlot_identity::{NodeKey, Tags};
use rand::RngExt;

use super::World;
use crate::attack::Member;
use crate::sim::network::{Event, address_of};

impl World {
    /// Starts a member's node. Its effects wait for the first [`act`](Self::act).
    pub fn boot(&mut self, member: Member, remembered: Remembered) {
        let host = self.host(member);
        let profile = Profile {
            certificate: host.record.certificate().clone(),
            addresses: vec![address_of(member)],
            tags: Tags::new(),
        };
        let key = NodeKey::clone(&host.key);
        let node = Node::new(
            self.now_at(member),
            self.config.clone(),
            key,
            profile,
            remembered,
            self.rng.random(),
        );
        let host = &mut self.hosts[member as usize];
        host.node = Some(Box::new(node.expect("the profile is valid")));
        host.link_base += 1 << 40;
        self.served.note_started(member);
    }

    /// Starts a member's node, which dials the seeds of its host.
    pub fn start(&mut self, member: Member, remembered: Remembered) {
        self.boot(member, remembered);
        self.act(member, |_, _| ());
    }

    /// Starts a new member at `time`, or now if that has come.
    pub fn start_at(&mut self, time: Duration, member: Member) {
        if time <= self.network.now {
            self.start(member, Remembered::default());
        } else {
            self.network.schedule(time, member, Event::Start);
        }
    }

    /// Starts a member, and plays a seed that happens to hold exactly `sample`.
    pub(super) fn start_holding(&mut self, member: Member, sample: &[Member]) {
        let (records, memory) = (self.records_of(sample), self.config.sampler.memory);
        self.boot(member, Remembered::default());
        let now = self.now_at(member);
        if let (Some(node), Some(seed)) = (&mut self.hosts[member as usize].node, records.first())
            && let Some(link) = node.join(now, seed.addresses()[0])
        {
            node.connected(now, link, seed.certificate());
            for page in records.chunks(MAX_ITEMS) {
                node.receive(
                    now,
                    link,
                    Message::Sample {
                        records: page.to_vec(),
                        revocations: Vec::new(),
                        more: true,
                        partial: sample.len() > memory,
                    },
                );
            }
            node.closed(now, link, true);
            let effects: Vec<_> = std::iter::from_fn(|| node.poll_effect()).collect();
            for effect in effects {
                if !matches!(effect, Effect::Dial { link: dialled, .. } if dialled == link) {
                    self.carry_out(member, effect);
                }
            }
        }
        self.act(member, |_, _| ());
    }

    /// Stops a running node as the daemon does on SIGTERM, and returns what it stored.
    pub fn shut_down(&mut self, member: Member) -> Option<Remembered> {
        let leave = self.act(member, |node, now| {
            node.leave(now);
            node.record().clone()
        })?;
        // The daemon gives its leave a moment to get out, and then closes its links.
        let closing = self.network.now + self.config.interval / 4;
        let host = &mut self.hosts[member as usize];
        for end in &host.ends {
            if let Some(link) = end.peer_link {
                let by_peer = false;
                (self.network).schedule(closing, end.peer, Event::Closed { link, by_peer });
            }
        }
        host.last_leave = Some(leave.clone());
        let remembered = self.crash(member);
        self.carry_over_held_links(&leave);
        remembered
    }

    /// Stops a running node without a word, and returns what it had stored.
    pub fn crash(&mut self, member: Member) -> Option<Remembered> {
        let remembered = self.hosts[member as usize].node.as_ref()?.remembered();
        self.power_off(member);
        Some(remembered)
    }

    pub(super) fn power_off(&mut self, member: Member) {
        let host = self.host(member);
        (host.ends, host.withheld) = (Vec::new(), Vec::new());
        (host.node, host.timer) = (None, None);
        self.served.note_stopped(member);
        self.liars.held_links.note_stopped(member);
    }
}
