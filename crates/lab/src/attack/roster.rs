//! Who lies, who is alive, and who is being picked on.

use rand::seq::index;
use rand::{Rng, RngExt};

/// A member's number, in order of joining.
pub type Member = u32;

pub struct Roster {
    /// Members below this number lie. They never fail.
    pub liars: Member,
    pub honest: Vec<Member>,
    pub dead: Vec<Member>,
    /// Honest members that an attack singles out. Churn spares them.
    pub victims: Vec<Member>,
}

impl Roster {
    pub fn new(members: Member, liars: Member) -> Self {
        Self {
            liars,
            honest: (liars..members).collect(),
            dead: Vec::new(),
            victims: Vec::new(),
        }
    }

    pub fn is_liar(&self, member: Member) -> bool {
        member < self.liars
    }

    pub fn live_count(&self) -> usize {
        self.liars as usize + self.honest.len()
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
        let member = (self.live_count() + self.dead.len()) as Member;
        self.honest.push(member);
        member
    }

    pub fn bury(&mut self, member: Member) {
        self.honest.retain(|&other| other != member);
        self.dead.push(member);
    }

    fn live_at(&self, position: usize) -> Member {
        self.honest
            .get(position)
            .copied()
            .unwrap_or_else(|| (position - self.honest.len()) as Member)
    }
}
