//! The liars' side of the simulated links: what they do in a round, and when.
//!
//! Liars run no node. They see all that happens, and hand their messages straight to honest nodes.

mod answers;
mod calls;
mod false_reports;
mod held_links;
mod leaves;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use peerlot_gossip::limits::MAX_ITEMS;
use peerlot_gossip::{Message, Report};
use peerlot_identity::Record;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use self::held_links::HeldLinks;
use super::network::address_of;
use super::world::World;
use crate::attack::{Adversary, Attack, Member, Roster};

/// Rounds in which a node earns one token, in the allowances that reports and replays use up.
const TOKEN_ROUNDS: u32 = 4;
/// The most that liars are late by, when they aim at the moment that a token is earned.
const JITTER: Duration = Duration::from_millis(5);

/// What the liars keep from round to round.
pub struct LiarState {
    pub held_links: HeldLinks,
    /// How many false reports and fresh records they have made, so that each differs from the last.
    reports_made: u32,
    records_signed: u32,
    /// Rounds for which they have been hiding deaths without a break.
    rounds_of_reports: u32,
    rng: SmallRng,
}

impl LiarState {
    pub fn new(liars: Member, seed: u64) -> Self {
        Self {
            held_links: HeldLinks::new(liars),
            reports_made: 0,
            records_signed: 0,
            rounds_of_reports: 0,
            rng: SmallRng::seed_from_u64(seed),
        }
    }
}

/// One round of the world, with the liars in it.
pub struct Round<'a> {
    world: &'a mut World,
    roster: &'a Roster,
    adversary: &'a mut Adversary,
    /// For each member, the liars who have yet to call it in this round.
    callers: Vec<Vec<Member>>,
}

impl<'a> Round<'a> {
    pub fn play(world: &'a mut World, roster: &'a Roster, adversary: &'a mut Adversary) {
        let (start, length) = (world.network.now, world.config.interval);
        let mut round = Self {
            world,
            roster,
            adversary,
            callers: Vec::new(),
        };
        round.swap_members();
        round.plan_calls();
        round.hide_deaths(start);
        round.steer();
        round.rejoin();
        round.push_the_dead();
        round.greet_with_old_leaves();
        round.replay_leaves(start);
        if round.adversary.makes(Attack::HoldLinks) {
            round.run_until(start + length / 2);
            round.hold_links();
        }
        round.keep_reports_from_travelling(start + length / 2);
        round.run_until(start + length);
    }

    fn run_until(&mut self, end: Duration) {
        loop {
            let retake = self.world.liars.held_links.next_retake();
            let limit = retake.map_or(end, |retake| retake.min(end));
            match self.world.step(limit) {
                // A node takes its calls along with its first event, while it is in the processor's cache.
                Some(member) => self.call(member),
                None if limit < end => self.retake_next(),
                None => return,
            }
            self.answer_requests();
        }
    }

    /// Runs until shortly after `time`.
    fn run_until_about(&mut self, time: Duration) {
        let jitter = JITTER.mul_f64(self.world.liars.rng.random());
        self.run_until(time + jitter);
    }

    /// Has any liar open a link to `target`, send it news and close the link.
    fn push(&mut self, target: Member, records: &[Arc<Record>], reports: &[Report]) {
        let liars = self.roster.active_liars.clone();
        let liar = self.world.liars.rng.random_range(liars);
        let of_records = records.chunks(MAX_ITEMS).map(|page| news(page, &[]));
        let of_reports = reports.chunks(MAX_ITEMS).map(|page| news(&[], page));
        self.visit(target, liar, side_port(liar), of_records.chain(of_reports));
    }

    /// Opens a link to `target`, sends the messages and closes the link, all at once.
    fn visit(
        &mut self,
        target: Member,
        liar: Member,
        from: SocketAddr,
        messages: impl IntoIterator<Item = Message>,
    ) {
        let record = self.world.hosts[liar as usize].record.clone();
        self.world.liars.held_links.note_opened(target, liar);
        self.world.act(target, |node, now| {
            let link = node.accepted(now, from, record.certificate());
            for message in messages {
                node.receive(now, link, message);
            }
            node.closed(now, link, true);
        });
    }

    /// A report that no record of the member can refute.
    fn false_report(&self, member: Member, witnessed: bool) -> Report {
        Report {
            subject: self.world.hosts[member as usize].record.id(),
            sequence: u64::MAX,
            witnessed,
        }
    }
}

fn news(records: &[Arc<Record>], reports: &[Report]) -> Message {
    Message::News {
        records: records.to_vec(),
        revocations: Vec::new(),
        reports: reports.to_vec(),
    }
}

/// An address that a liar does not advertise, so that nodes do not use a link from it for requests.
fn side_port(liar: Member) -> SocketAddr {
    let address = address_of(liar);
    SocketAddr::new(address.ip(), address.port() + 1)
}
