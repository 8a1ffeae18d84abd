//! Doing less when there is too much to do.
//!
//! Handshakes are the costliest thing that a node does, and an overloaded cluster would make more of
//! them: late answers fail probes, each failure makes every holder dial, and the dials make answers
//! later still. Two brakes keep that from starting. A node whose own rounds begin late, or
//! whose seed was slow, probes little and waits longer. And during a mass join it opens no link that
//! can wait, since its successor changes every round, and every spare link would bring each
//! newcomer's record once more.

/// Admissions in one round that make a mass join.
const MASS_JOIN_ADMISSIONS: u32 = 5;
/// The most rounds in a row that a mass join can put links off, and with them the watch on a peer.
const MAX_MASS_JOIN_ROUNDS: u32 = 8;
/// An overloaded node's room for probes is halved this many times, which leaves two or three.
const OVERLOAD_HALVINGS: u32 = 4;
/// Punctual rounds that undo one halving.
const ROUNDS_PER_HALVING: u32 = 3;

#[derive(Default)]
pub(super) struct Load {
    /// Punctual rounds until the room for probes is whole again.
    rounds_to_recover: u32,
    admissions: u32,
    /// Rounds in a row, before this one, that saw a mass join.
    mass_join_rounds: u32,
}

impl Load {
    pub fn note_overload(&mut self) {
        self.rounds_to_recover = OVERLOAD_HALVINGS * ROUNDS_PER_HALVING;
    }

    pub fn begin_round(&mut self) {
        self.rounds_to_recover = self.rounds_to_recover.saturating_sub(1);
        self.mass_join_rounds = if std::mem::take(&mut self.admissions) >= MASS_JOIN_ADMISSIONS {
            self.mass_join_rounds.saturating_add(1)
        } else {
            0
        };
    }

    pub fn note_admission(&mut self) {
        self.admissions = self.admissions.saturating_add(1);
    }

    pub fn is_overloaded(&self) -> bool {
        self.rounds_to_recover > 0
    }

    /// The part of `room` that the node can afford now.
    pub fn affordable(&self, room: usize) -> usize {
        room >> self.rounds_to_recover.div_ceil(ROUNDS_PER_HALVING)
    }

    /// Whether a mass join is under way, and links that can wait should.
    pub fn is_mass_join(&self) -> bool {
        (self.mass_join_rounds > 0 || self.admissions >= MASS_JOIN_ADMISSIONS)
            && self.mass_join_rounds <= MAX_MASS_JOIN_ROUNDS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_round_cuts_the_room_at_once_and_punctual_ones_restore_it_by_steps() {
        let mut load = Load::default();
        let rooms = Vec::from_iter((0..14).map(|round| {
            load.begin_round();
            if round == 1 {
                load.note_overload();
            }
            load.affordable(32)
        }));
        assert_eq!(rooms, [32, 2, 2, 2, 4, 4, 4, 8, 8, 8, 16, 16, 16, 32]);
    }

    #[test]
    fn endless_joins_put_links_off_for_only_a_few_rounds() {
        let mut load = Load::default();
        let put_off = (0..100).filter(|_| {
            (0..MASS_JOIN_ADMISSIONS).for_each(|_| load.note_admission());
            load.begin_round();
            load.is_mass_join()
        });
        assert_eq!(put_off.count(), MAX_MASS_JOIN_ROUNDS as usize);
    }
}
