//! What the liars do. The simulator, the rivals and the real lying nodes all ask this module.
//!
//! Members are numbers here, and the liars are the first ones.

mod roster;

use clap::ValueEnum;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
pub use roster::{Member, Roster};

/// The round in which sleepers wake.
pub const WAKE_ROUND: u32 = 500;
/// A pulse floods for this long in every `WAKE_ROUND` rounds. The rest outlasts the sketch's memory.
const PULSE_ROUNDS: u32 = 100;
/// Calls that each liar makes in a round.
pub const CALLS_PER_ROUND: usize = 10;
/// Records that the oracle signs in a round: twice as many as a node carries.
const SIGNINGS_PER_ROUND: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Attack {
    /// Answer like honest nodes, and make no extra calls
    None,
    /// Answer only with liars, each as rarely as can be, and make 10 calls a round
    Flood,
    /// Flood, with a quarter of each answer slanted
    FloodQuarter,
    /// Flood, with half of each answer slanted
    FloodHalf,
    /// One liar's id, repeated
    Peak,
    /// Hide until round 500, then flood
    Sleeper,
    /// Hide and flood, again and again
    Pulse,
    /// Flood, and every liar calls each victim every round
    Eclipse,
    /// Eclipse, against victims that join from honest seeds in round 500
    EclipseJoin,
    /// Replay one honest id in half of each answer, and report it dead
    Smear,
    /// See into every memory and send only liars that it lacks; push records, sign new ones to crowd
    /// out honest news, replay the dead, and report the living
    Oracle,
}

/// All the liars, acting as one.
pub struct Adversary {
    attack: Attack,
    pub round: u32,
    /// Where the cycle through the liars' ids stands, for each member that asks.
    cursors: Vec<u32>,
    rng: SmallRng,
}

impl Adversary {
    pub fn new(attack: Attack, seed: u64) -> Self {
        Self {
            attack,
            round: 0,
            cursors: Vec::new(),
            rng: SmallRng::seed_from_u64(seed),
        }
    }

    pub fn is_hiding(&self) -> bool {
        match self.attack {
            Attack::Sleeper => self.round < WAKE_ROUND,
            Attack::Pulse => self.round < WAKE_ROUND || self.round % WAKE_ROUND >= PULSE_ROUNDS,
            _ => false,
        }
    }

    /// Whether callers also push their records as news.
    pub fn pushes(&self) -> bool {
        self.attack == Attack::Oracle
    }

    /// The liars who sign a new record in this round.
    pub fn signers(&self, roster: &Roster) -> impl Iterator<Item = Member> + use<> {
        let count = if self.pushes() { SIGNINGS_PER_ROUND } else { 0 };
        let (first, liars) = (self.round * count, roster.liars);
        (first..first + count).map(move |turn| turn % liars)
    }

    /// A liar's answer to `asker`, of whose memory `holds` tells.
    pub fn reply(
        &mut self,
        roster: &Roster,
        asker: Member,
        count: usize,
        holds: impl Fn(Member) -> bool,
    ) -> Vec<Member> {
        let slanted = match self.attack {
            _ if self.is_hiding() => 0,
            Attack::None => return (0..count).map(|_| roster.any_live(&mut self.rng)).collect(),
            Attack::Peak => return vec![0; count],
            Attack::FloodQuarter => count / 4,
            Attack::FloodHalf | Attack::Smear => count / 2,
            Attack::Oracle if !roster.dead.is_empty() => count * 3 / 4,
            _ => count,
        };
        let mut reply: Vec<Member> = (0..slanted)
            .map(|_| self.next_liar(roster, asker, &holds))
            .collect();
        reply.resize_with(count, || match self.attack {
            Attack::Smear => roster.victims[0],
            Attack::Oracle => roster.dead[self.rng.random_range(0..roster.dead.len())],
            _ => roster.any_honest(&mut self.rng),
        });
        reply
    }

    /// This round's calls, as (liar, honest member).
    pub fn calls(&mut self, roster: &Roster) -> Vec<(Member, Member)> {
        if self.attack == Attack::None || self.is_hiding() {
            return Vec::new();
        }
        let mut calls = Vec::with_capacity(roster.liars as usize * CALLS_PER_ROUND);
        for liar in 0..roster.liars {
            for call in 0..CALLS_PER_ROUND {
                let target = match (self.attack, roster.victims.len()) {
                    (Attack::Eclipse | Attack::EclipseJoin, victims @ 1..) => {
                        roster.victims[call % victims]
                    }
                    _ => roster.any_honest(&mut self.rng),
                };
                calls.push((if self.attack == Attack::Peak { 0 } else { liar }, target));
            }
        }
        calls
    }

    /// An honest member that a caller reports as silent.
    pub fn accusation(&mut self, roster: &Roster) -> Option<Member> {
        match self.attack {
            Attack::Smear => roster.victims.first().copied(),
            Attack::Oracle => Some(roster.any_honest(&mut self.rng)),
            _ => None,
        }
    }

    fn next_liar(
        &mut self,
        roster: &Roster,
        asker: Member,
        holds: impl Fn(Member) -> bool,
    ) -> Member {
        while self.cursors.len() <= asker as usize {
            self.cursors.push(self.rng.random_range(0..roster.liars));
        }
        let cursor = &mut self.cursors[asker as usize];
        for _ in 0..roster.liars {
            *cursor = (*cursor + 1) % roster.liars;
            if self.attack != Attack::Oracle || !holds(*cursor) {
                break;
            }
        }
        *cursor
    }
}
