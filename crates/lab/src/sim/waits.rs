//! Times how long members wait for something: to be known, to know everyone, or to be missed.

use crate::attack::Member;

#[derive(Default)]
pub struct Waits {
    /// Those still waiting, with the round in which they began.
    waiting: Vec<(Member, u32)>,
    finished: Vec<u32>,
}

impl Waits {
    pub fn begin(&mut self, member: Member, round: u32) {
        self.waiting.push((member, round));
    }

    pub fn cancel(&mut self, member: Member) {
        self.waiting.retain(|&(other, _)| other != member);
    }

    /// Ends the waits that are over at the end of `round`.
    pub fn check(&mut self, round: u32, is_over: impl Fn(Member) -> bool) {
        let over = self
            .waiting
            .extract_if(.., |&mut (member, _)| is_over(member));
        self.finished
            .extend(over.map(|(_, began)| round + 1 - began));
    }

    /// Every wait in a run of so many rounds, the shortest first. One that never ended counts with
    /// the time that it has lasted.
    pub fn lengths(&self, rounds: u32) -> Vec<u32> {
        let unfinished = self.waiting.iter().map(|&(_, began)| rounds - began);
        let mut lengths: Vec<_> = self.finished.iter().copied().chain(unfinished).collect();
        lengths.sort_unstable();
        lengths
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_that_never_ends_counts_with_its_length_so_far() {
        let mut waits = Waits::default();
        (1..=3).for_each(|member| waits.begin(member, 10));
        waits.check(12, |member| member == 1);
        waits.cancel(2);
        assert_eq!(waits.lengths(50), [3, 40]);
    }
}
