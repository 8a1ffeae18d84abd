//! The liars' side of the simulated links.

use peerlot_gossip::{Message, Report};

use super::network::address_of;
use super::world::World;
use crate::attack::{Adversary, Member, Roster};

impl World {
    /// Liars answer every ping, to stay in the memories they got into, and pass on no news.
    pub fn answer_as_liars(&mut self, roster: &Roster, adversary: &mut Adversary) {
        while let Some((asker, link, message)) = self.for_liars.pop() {
            let answer = match message {
                // A digest that matches nothing invites a catch-up, where the asker holds everyone.
                Message::Ping => Message::Pong {
                    members: 1,
                    revocations: 0,
                },
                Message::Pull { count } | Message::CatchUp { count, .. } => {
                    let reply = adversary.reply(roster, asker, count as usize, |liar| {
                        self.holds(asker, liar)
                    });
                    Message::Sample {
                        records: self.records_of(&reply),
                        revocations: Vec::new(),
                        more: true,
                        partial: false,
                    }
                }
                _ => continue,
            };
            self.reply(asker, link, answer);
        }
    }

    /// A call is a link that is opened, used and closed at once.
    pub fn take_calls(
        &mut self,
        target: Member,
        liars: Vec<Member>,
        roster: &Roster,
        adversary: &mut Adversary,
    ) {
        for (call, liar) in liars.into_iter().enumerate() {
            // One push a round already offers the target more liars than it can admit.
            let pushed = if adversary.pushes() && call == 0 {
                let count = self.config.sampler.batch;
                adversary.reply(roster, target, count, |liar| self.holds(target, liar))
            } else {
                Vec::new()
            };
            let records = self.records_of(&pushed);
            let accused = adversary
                .accusation(roster)
                .map(|accused| self.host(accused).record.id());
            let report = |subject| Report {
                subject,
                sequence: u64::MAX,
                witnessed: true,
            };
            let reports: Vec<_> = accused.map(report).into_iter().collect();
            let record = self.host(liar).record.clone();
            self.act(target, |node, now| {
                let link = node.accepted(now, address_of(liar), record.certificate());
                node.receive(
                    now,
                    link,
                    Message::Hello {
                        record,
                        instance: 0,
                    },
                );
                if !records.is_empty() || !reports.is_empty() {
                    node.receive(
                        now,
                        link,
                        Message::News {
                            records,
                            revocations: Vec::new(),
                            reports,
                        },
                    );
                }
                node.closed(now, link, true);
            });
        }
    }

    fn holds(&self, holder: Member, peer: Member) -> bool {
        let id = self.hosts[peer as usize].record.id();
        self.hosts[holder as usize]
            .node
            .as_ref()
            .is_some_and(|node| node.peer(&id).is_some())
    }
}
