//! Who lies, who is alive, and who is being picked on.

use std::ops::Range;

use rand::seq::index;
use rand::{Rng, RngExt};

/// A member's number, in order of joining.
pub type Member = u32;

pub struct Roster {
    /// Members below this number lie. They never fail.
    pub liars: Member,
    /// The liars who are members now: all of them, unless they take turns.
    pub active_liars: Range<Member>,
    /// Liars below this number are seeds.
    pub lying_seeds: Member,
    /// Those that are down for a restart are among them.
    pub honest: Vec<Member>,
    pub dead: Vec<Member>,
    /// Honest members that an attack singles out. Churn spares them.
    pub victims: Vec<Member>,
}

impl Roster {
    pub fn new(members: Member, liars: Member) -> Self {
        Self {
            liars,
            active_liars: 0..liars,
            lying_seeds: 0,
            honest: (liars..members).collect(),
            dead: Vec::new(),
            victims: Vec::new(),
        }
    }

    pub fn is_liar(&self, member: Member) -> bool {
        member < self.liars
    }

    pub fn live_count(&self) -> usize {
        self.active_liars.len() + self.honest.len()
    }

    /// Goes round the active liars as `turn` counts up.
    pub fn liar_in_turn(&self, turn: u32) -> Member {
        self.active_liars.start + turn % self.active_liars.len() as u32
    }

    /// Goes round the live members as `turn` counts up.
    pub fn live_in_turn(&self, turn: u32) -> Member {
        self.live_at(turn as usize % self.live_count())
    }

    pub fn any_honest(&self, rng: &mut impl Rng) -> Member {
        self.honest[rng.random_range(0..self.honest.len())]
    }

    pub fn any_live(&self, rng: &mut impl Rng) -> Member {
        self.live_at(rng.random_range(0..self.live_count()))
    }

    /// Up to `count` distinct live members other than `except`, chosen uniformly.
    pub fn sample(
        &self,
        count: usize,
        except: Member,
        with_liars: bool,
        rng: &mut impl Rng,
    ) -> Vec<Member> {
        let pool = if with_liars {
            self.live_count()
        } else {
            self.honest.len()
        };
        let drawn = index::sample(rng, pool, (count + 1).min(pool)).into_iter();
        drawn
            .map(|position| self.live_at(position))
            .filter(|&member| member != except)
            .take(count)
            .collect()
    }

    /// Adds an honest member, and returns its number.
    pub fn enrol(&mut self) -> Member {
        let member = self.liars + (self.honest.len() + self.dead.len()) as Member;
        self.honest.push(member);
        member
    }

    pub fn note_death(&mut self, member: Member) {
        self.honest.retain(|&other| other != member);
        self.dead.push(member);
    }

    fn live_at(&self, position: usize) -> Member {
        self.honest
            .get(position)
            .copied()
            .unwrap_or_else(|| self.active_liars.start + (position - self.honest.len()) as Member)
    }
}
