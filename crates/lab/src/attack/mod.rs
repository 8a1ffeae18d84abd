//! What the liars say, and to whom. The simulator, the rivals and the real lying nodes all ask this
//! module.
//!
//! Members are numbers here, and the liars are the first ones.

mod kinds;
mod roster;

use std::ops::Range;

pub use kinds::{Attack, Attacks};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
pub use roster::{Member, Roster};

/// The round in which sleepers wake.
pub const WAKE_ROUND: u32 = 500;
/// A pulse floods for this long in every `WAKE_ROUND` rounds. The rest outlasts the sketch's memory.
const PULSE_ROUNDS: u32 = 100;
/// The records of earlier deaths are signed in round 0. Before this they would pass as just signed.
const FIRST_REPLAY_ROUND: u32 = 40;
/// Rounds between swaps of the liars who are members.
pub const SWAP_ROUNDS: u32 = 50;
/// Calls that each liar makes in a round.
pub const CALLS_PER_ROUND: usize = 10;
/// Records that the oracle signs in a round: twice as many as a node carries.
const SIGNINGS_PER_ROUND: u32 = 4;

/// All the liars, acting as one.
pub struct Adversary {
    pub attacks: Attacks,
    pub round: u32,
    /// Where the cycle through the liars' ids stands, for each member that asks.
    cursors: Vec<u32>,
    rng: SmallRng,
}

impl Adversary {
    pub fn new(attacks: impl Into<Attacks>, seed: u64) -> Self {
        Self {
            attacks: attacks.into(),
            round: 0,
            cursors: Vec::new(),
            rng: SmallRng::seed_from_u64(seed),
        }
    }

    pub fn is_hiding(&self) -> bool {
        let is_early = self.round < WAKE_ROUND;
        if self.attacks.has(Attack::Pulse) {
            is_early || self.round % WAKE_ROUND >= PULSE_ROUNDS
        } else {
            is_early && self.attacks.has(Attack::Sleeper)
        }
    }

    /// Whether the liars make this attack in this round.
    pub fn makes(&self, attack: Attack) -> bool {
        self.attacks.has(attack) && !self.is_hiding()
    }

    /// Whether callers also push their records as news.
    pub fn pushes(&self) -> bool {
        self.makes(Attack::Oracle)
    }

    /// Those of all the `liars` who are members in this round.
    pub fn active_liars(&self, liars: Member) -> Range<Member> {
        if !self.attacks.has(Attack::Swap) {
            return 0..liars;
        }
        let (half, swaps) = (liars / 2, self.round.saturating_sub(1) / SWAP_ROUNDS);
        let first = swaps % 2 * half;
        first..first + half
    }

    /// The liars who sign a new record in this round.
    pub fn signers(&self, roster: &Roster) -> Vec<Member> {
        let count = if self.pushes() { SIGNINGS_PER_ROUND } else { 0 };
        let turns = self.round * count..(self.round + 1) * count;
        turns.map(|turn| roster.liar_in_turn(turn)).collect()
    }

    /// A liar's answer to `asker`, of whose memory `holds` tells.
    pub fn reply(
        &mut self,
        roster: &Roster,
        asker: Member,
        count: usize,
        holds: impl Fn(Member) -> bool,
    ) -> Vec<Member> {
        let mut slanted = match self.attacks.answer_in(self.round) {
            _ if self.is_hiding() => 0,
            Attack::None => return (0..count).map(|_| roster.any_live(&mut self.rng)).collect(),
            Attack::Peak => return vec![roster.active_liars.start; count],
            Attack::FloodQuarter => count / 4,
            Attack::FloodHalf => count / 2,
            _ => count,
        };
        let smeared = self.smeared(roster);
        let has_many_dead = self.makes(Attack::ReplayDead) && self.round >= FIRST_REPLAY_ROUND;
        let replays_dead = (has_many_dead || self.makes(Attack::Oracle)) && !roster.dead.is_empty();
        if smeared.is_some() || (replays_dead && has_many_dead) {
            slanted = slanted.min(count / 2);
        } else if replays_dead {
            slanted = slanted.min(count * 3 / 4);
        }
        let mut reply = self.only_liars(roster, asker, slanted, holds);
        reply.extend((slanted..count).map(|place| match smeared {
            Some(victim) if !replays_dead || place < count * 3 / 4 => victim,
            _ if replays_dead => *roster.dead.choose(&mut self.rng).expect("some are dead"),
            _ => roster.any_honest(&mut self.rng),
        }));
        reply
    }

    /// The next liars in the cycle for `asker`. The oracle skips those that it `holds`.
    pub fn only_liars(
        &mut self,
        roster: &Roster,
        asker: Member,
        count: usize,
        holds: impl Fn(Member) -> bool,
    ) -> Vec<Member> {
        let (first, liars) = (roster.active_liars.start, roster.active_liars.len() as u32);
        while count > 0 && self.cursors.len() <= asker as usize {
            self.cursors.push(self.rng.random_range(0..liars));
        }
        let skips_held = self.attacks.has(Attack::Oracle);
        let next = |_| {
            let cursor = &mut self.cursors[asker as usize];
            for _ in 0..liars {
                *cursor = (*cursor + 1) % liars;
                if !skips_held || !holds(first + *cursor) {
                    break;
                }
            }
            first + *cursor
        };
        (0..count).map(next).collect()
    }

    /// This round's calls, as (liar, honest member).
    pub fn calls(&mut self, roster: &Roster) -> Vec<(Member, Member)> {
        let answer = self.attacks.answer_in(self.round);
        if answer == Attack::None || self.is_hiding() {
            return Vec::new();
        }
        let eclipses = self
            .attacks
            .has_any(&[Attack::Eclipse, Attack::EclipseJoin]);
        let mut calls = Vec::with_capacity(roster.active_liars.len() * CALLS_PER_ROUND);
        for liar in roster.active_liars.clone() {
            let caller = match answer {
                Attack::Peak => roster.active_liars.start,
                _ => liar,
            };
            for call in 0..CALLS_PER_ROUND {
                let target = match roster.victims.len() {
                    victims @ 1.. if eclipses => roster.victims[call % victims],
                    _ => roster.any_honest(&mut self.rng),
                };
                calls.push((caller, target));
            }
        }
        calls
    }

    /// An honest member that a caller reports as silent.
    pub fn accusation(&mut self, roster: &Roster) -> Option<Member> {
        let reports_anyone = self.makes(Attack::Oracle);
        match self.smeared(roster) {
            Some(victim) if !reports_anyone || self.rng.random() => Some(victim),
            _ => reports_anyone.then(|| roster.any_honest(&mut self.rng)),
        }
    }

    fn smeared(&self, roster: &Roster) -> Option<Member> {
        let victim = roster.victims.first().copied();
        victim.filter(|_| self.makes(Attack::Smear))
    }
}
