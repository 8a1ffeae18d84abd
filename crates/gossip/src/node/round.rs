//! Takes the passing of time to each machine.

use std::time::Duration;

use super::Node;
use crate::event::Purpose;
use crate::{Now, bootstrap};

impl Node {
    /// When [`advance`](Self::advance) is next due, on the `elapsed` clock. Any call may move it.
    pub fn next_deadline(&self) -> Duration {
        // Nothing else comes due after a leave, and a deadline left behind would spin the driver.
        if self.has_left() {
            return self.next_round;
        }
        let others = [
            self.links.next_deadline(),
            self.detector.next_deadline(),
            self.dissemination.next_deadline(),
        ];
        let regular = self.next_round.min(self.bootstrap.next_deadline());
        others.into_iter().flatten().fold(regular, Duration::min)
    }

    /// Runs whatever has come due.
    pub fn advance(&mut self, now: Now) {
        let lateness = now.elapsed.saturating_sub(self.next_deadline());
        self.out.now = now;
        if self.has_left() {
            self.next_round = now.elapsed + self.interval;
            return;
        }
        if let Some(until) = self.detector.excuse_own_stall(lateness, now.elapsed) {
            self.links.extend_deadlines(until);
        }
        let has_renewed = |id: &_| {
            let record = self.peers.held(id);
            record.is_some_and(|record| record.certificate().not_after() > now.unix)
        };
        self.links.expire(has_renewed, &mut self.out);
        self.detector.advance(&mut self.out);
        self.run_events();
        self.start_rechecks();
        if now.elapsed >= self.bootstrap.next_deadline() {
            self.bootstrap.advance(self.join_situation(), &mut self.out);
            self.run_events();
        }
        if now.elapsed >= self.next_round {
            let lateness = now.elapsed - self.next_round;
            self.next_round += self.interval;
            // Rounds missed in a stall are skipped, not made up for.
            if self.next_round <= now.elapsed {
                self.next_round = now.elapsed + self.interval;
            }
            self.round(lateness);
        }
        self.settle();
    }

    fn round(&mut self, lateness: Duration) {
        self.out.counters.rounds += 1;
        let out = &mut self.out;
        self.detector.begin_round(lateness, out);
        self.own.round(self.dissemination.floods_refreshes(), out);
        self.peers.round(out);
        self.links.round(out.counters.rounds);
        // A peer that is down and keeps calling may be behind a port that has just been opened.
        for link in self.links.established() {
            self.peers.vouch_for(link.peer, out);
        }
        if self.dissemination.may_miss_returns(out.elapsed()) {
            self.peers.recheck_away(out);
        }
        self.detector.retry_suspects(self.peers.suspects(), out);
        self.run_events();

        self.watch_successor();
        self.watch_links();
        if self.detector.has_spare_time(self.out.counters.rounds) {
            let deadline = self.detector.handshake_deadline(self.out.elapsed());
            self.peers.check_addresses(deadline, &mut self.out);
            self.bootstrap.round(self.population(), &mut self.out);
            self.checkup.round(self.peers.population(), &mut self.out);
        }
        let (situation, missed) = (
            self.exchange_situation(),
            self.detector.take_missed_reports(),
        );
        self.dissemination.round(situation, missed, &mut self.out);
        self.run_events();
        self.prune_links();
    }

    fn join_situation(&self) -> bootstrap::Situation {
        bootstrap::Situation {
            syncing: (self.links.established()).any(|link| link.purpose == Purpose::Seed),
            alone: self.peers.live_count() == 0,
            depleted: self.peers.is_depleted() && self.dissemination.is_partial(),
            population: self.population(),
        }
    }
}
